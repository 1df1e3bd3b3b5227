//! Topics in units of work, with services that share one database.

use cqrs_core::workflows::{Flow, Wait, WorkflowState, workflow};

use super::*;

#[as_message(topic = "books")]
#[derive(Event, Serialize, Deserialize)]
struct Booked {
    number: i64,
}

#[as_message(topic = "books")]
#[derive(Event, Serialize, Deserialize)]
struct Audited {
    number: i64,
}

const TOPIC: &str = "books";

mod shop {
    use super::*;

    /// Fails for a negative number.
    pub struct Book(pub i64);

    #[command_handler]
    async fn book(Book(number): Book, tx: Tx<Db>, events: Events) -> anyhow::Result<()> {
        write(&tx, number).await?;
        events.raise(Booked { number });
        anyhow::ensure!(number >= 0, "rolled back");
        Ok(())
    }
}

mod reader {
    use super::*;

    /// Writes the number, plus its service's own.
    #[event_subscriber]
    async fn read(event: &Booked, tx: Tx<Db>, offset: &i64, events: Events) -> sqlx::Result<()> {
        events.raise(Audited { number: event.number });
        write(&tx, offset + event.number).await
    }
}

mod follower {
    use super::*;

    #[workflow(name = "follow", key = number)]
    async fn follow(_: Booked, _flow: Flow, audits: Wait<Audited>) -> anyhow::Result<()> {
        Ok(audits.next().await.map(drop)?)
    }
}

fn program(db: &TestDb, module: &str, dsn: &str) -> AppBuilder {
    let modules = [format!("{}::{module}", module_path!())];
    App::builder().only_modules(modules).database(db.pool.clone()).topic(TOPIC, dsn)
}

async fn reader(db: &TestDb, service: &str, offset: i64, dsn: &str) -> App {
    let app = program(db, "reader", dsn).service(service).provide(offset).build().unwrap();
    drain(&app).await;
    app
}

const OWN: &str = "doctrine://default";

async fn publishing_joins_the_transaction_directly_or_through_the_outbox() {
    let (db, other) = (TestDb::new().await, Database::new(KIND).await);
    for dsn in [OWN, &other.dsn("")] {
        db.execute("DELETE FROM effects").await;
        let shop = program(&db, "shop", dsn).build().unwrap();
        let billing = reader(&db, "billing", 100, dsn).await;
        shop.command_bus().dispatch(shop::Book(1)).await.unwrap();
        shop.command_bus().dispatch(shop::Book(-2)).await.unwrap_err();
        let mut own = db.pool.begin().await.unwrap();
        shop.event_bus().publish_in(&mut own, Booked { number: 3 }, ()).await.unwrap();
        own.commit().await.unwrap();
        let waiting = db.count("cqrs_outbox").await;
        assert!(waiting > 0 || dsn == OWN);

        // The publisher's worker has nothing to do but to relay.
        assert_eq!(drain(&shop).await.handled(), 0);
        drain(&billing).await;
        assert_eq!((db.effects().await, db.count("cqrs_outbox").await), (vec![1, 101, 103], 0));
    }
}

async fn a_repeated_event_has_its_effect_once_in_each_service() {
    let db = TestDb::new().await;
    let services = [reader(&db, "billing", 100, OWN).await, reader(&db, "stock", 200, OWN).await];
    let id = "0190a000-0000-7000-8000-000000000000";
    let headers = [("type", "Booked"), ("X-Cqrs-Id", id), ("X-Cqrs-Relayed", "1")];
    let headers = headers.map(|(name, value)| (name.to_owned(), value.to_owned())).into();
    let packet = cqrs_core::transport::Packet::new(headers, r#"{"number":1}"#);
    let event = cqrs_core::transport::Outgoing::new(packet, Duration::ZERO);
    services[0].transport(TOPIC).unwrap().send(&[event.clone(), event]).await.unwrap();
    for service in &services {
        drain(service).await;
    }
    assert_eq!(db.effects().await, [101, 201]);
}

async fn a_workflow_is_started_and_answered_through_its_subscription() {
    let db = TestDb::new().await;
    let follower = program(&db, "follower", OWN).service("follower").build().unwrap();
    drain(&follower).await;
    let auditor = reader(&db, "auditor", 100, OWN).await;
    let shop = program(&db, "shop", OWN).build().unwrap();
    shop.command_bus().dispatch(shop::Book(7)).await.unwrap();
    let state = async || {
        drain(&follower).await;
        follower.workflow("follow", 7).status().await.unwrap().state()
    };
    assert_eq!(state().await, WorkflowState::Running);
    drain(&auditor).await;
    assert_eq!(state().await, WorkflowState::Succeeded);
}

async fn a_program_that_leaves_a_topic_out_needs_none_of_its_tables() {
    let db = TestDb::new().await;
    let modules = [format!("{}::shop", module_path!())];
    let shop = App::builder().only_modules(modules).database(db.pool.clone()).build().unwrap();
    let refused = shop.command_bus().dispatch(shop::Book(1)).await.unwrap_err();
    assert_has(format!("{refused:#}"), &[r#"add `.topic("books", dsn)`"#]);
    assert!(sqlx::raw_sql("SELECT 1 FROM cqrs_topics").execute(&db.pool).await.is_err());
}

async fn a_service_without_a_topics_dsn_leaves_its_rows_in_a_shared_outbox_alone() {
    use crate::topics::services;

    let (db, other) = (TestDb::new().await, Database::new(KIND).await);
    let builder = || services::program("contracts").database(db.pool.clone());
    let shop = builder().topic(services::TOPIC, other.dsn("")).build().unwrap();
    drain(&shop).await;
    let mut own = db.pool.begin().await.unwrap();
    shop.event_bus().publish_in(&mut own, services::sold(1), ()).await.unwrap();
    own.commit().await.unwrap();

    drain(&builder().build().unwrap()).await;
    assert_eq!(db.count("cqrs_outbox").await, 1);
    drain(&shop).await;
    assert_eq!(db.count("cqrs_outbox").await, 0);
}

cases![
    a_service_without_a_topics_dsn_leaves_its_rows_in_a_shared_outbox_alone,
    publishing_joins_the_transaction_directly_or_through_the_outbox,
    a_repeated_event_has_its_effect_once_in_each_service,
    a_workflow_is_started_and_answered_through_its_subscription,
    a_program_that_leaves_a_topic_out_needs_none_of_its_tables,
];
