//! How many round trips and connections the toolkit needs, on PostgreSQL and MySQL.

use super::fixture::*;
use super::proxied::Proxied;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Fail;

#[command_handler(max_retries = 1, retry_delay = "1ms")]
fn fail(_: Fail) -> Result<(), &'static str> {
    Err("it fails")
}

async fn verdicts_are_written_in_bulk() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let app = way.app(builder!().transport("async", "doctrine://default")).0;
    app.command_bus().dispatch_all((0..1000).map(|_| Fail)).await.unwrap();
    way.proxy.delay(Duration::from_millis(10));
    let before = way.proxy.round_trips();
    let report = app.worker().concurrency(500).until_empty().run().await.unwrap();
    assert_eq!((report.retried(), report.failed()), (1000, 1000));
    let round_trips = way.proxy.round_trips() - before;
    assert!(round_trips < 1000, "2,000 verdicts took {round_trips} round trips");
}

#[as_message(transport = "async", deduplicate = number)]
#[derive(Serialize, Deserialize)]
struct Unique {
    number: u32,
}

#[command_handler]
fn unique(_: Unique) {}

struct SendMany(std::ops::Range<u32>);

#[command_handler]
async fn send_many(SendMany(numbers): SendMany, tx: Tx<Db>) -> anyhow::Result<()> {
    write(&tx, 1).await?;
    command_bus().dispatch_all(numbers.map(|number| Unique { number })).await?;
    Ok(())
}

async fn many_deduplication_keys_take_few_round_trips() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let (app, _) = way.app(builder!().transport("async", "doctrine://default"));
    let bus = app.command_bus();
    bus.dispatch(SendMany(0..1)).await.unwrap();
    let before = way.proxy.round_trips();
    bus.dispatch(SendMany(0..2000)).await.unwrap();
    let in_unit = way.proxy.round_trips() - before;
    bus.dispatch_all((1000..3000).map(|number| Unique { number })).await.unwrap();
    let outside = way.proxy.round_trips() - before - in_unit;
    assert!(in_unit < 100 && outside < 100, "{in_unit} and {outside} round trips");
    assert_eq!(db.count("cqrs_messages").await, 3000);
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Item(i64);

#[command_handler(batch_size = 200, batch_wait = "1h")]
async fn items(batch: Batch<Item>, tx: Tx<Db>) -> sqlx::Result<()> {
    write(&tx, batch.len() as i64).await
}

async fn a_batch_enters_the_inbox_in_few_round_trips() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let (app, _) = way.app(builder!().transport("async", "in-memory://"));
    app.command_bus().dispatch(SendMany(0..0)).await.unwrap();
    app.command_bus().dispatch_all((0..200).map(Item)).await.unwrap();
    let before = way.proxy.round_trips();
    drain(&app).await;
    let round_trips = way.proxy.round_trips() - before;
    assert_eq!(db.effects().await, [1, 200]);
    assert!(round_trips < 150, "{round_trips} round trips");
}

async fn fifty_transports_share_eight_connections() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    for dsn in ["doctrine://default", &way.dsn] {
        let names: Vec<_> = (0..50).map(|number| format!("t{number}")).collect();
        let builder = builder!().transport("async", "sync://");
        let (app, _) = way.app(names.iter().fold(builder, |all, name| all.transport(name, dsn)));
        for (number, name) in (0..).zip(&names) {
            app.command_bus().dispatch_with(Unique { number }, Via::new(name)).await.unwrap();
        }
        let worker = tokio::spawn(app.worker().transports(&names).signals([]).run());
        db.until_count("cqrs_messages", |count| count == 0).await;
        // A connection that has just been closed takes a moment to leave the proxy.
        soon(async || way.proxy.connections() <= 8).await;
        worker.abort();
        app.close().await;
    }
}

/// The app's pool and a DSN lead to one database, and neither can use the other's connections.
async fn two_logins_do_not_keep_closing_each_others_connections() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let names: Vec<_> = (0..20).map(|number| format!("t{number}")).collect();
    let dsns = ["doctrine://default", &way.dsn].into_iter().cycle();
    let builder = builder!().transport("async", "sync://");
    let builder = names.iter().zip(dsns).fold(builder, |all, (name, dsn)| all.transport(name, dsn));
    let (app, _) = way.app(builder);
    let worker = tokio::spawn(app.worker().transports(&names).signals([]).run());
    soon(async || way.proxy.round_trips() > 1500).await;
    let before = way.proxy.accepted();
    soon(async || way.proxy.round_trips() > 3000).await;
    let opened = way.proxy.accepted() - before;
    assert!(opened < 10, "{opened} new connections");
    worker.abort();
}

async fn the_last_of_fifty_transports_gets_its_turn_on_a_slow_link() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let names: Vec<_> = (0..50).map(|number| format!("t{number}")).collect();
    let builder = builder!().transport("async", "sync://");
    let builder = names.iter().fold(builder, |all, name| all.transport(name, "doctrine://default"));
    let (app, _) = way.app(builder);
    app.command_bus().dispatch_with(Unique { number: 1 }, Via::new("t49")).await.unwrap();
    for name in &names {
        app.transport(name).unwrap().set_up().await.unwrap();
    }
    way.proxy.delay(Duration::from_millis(15));
    let worker = app.worker().transports(&names).signals([]).limit(1);
    assert_eq!(worker.run().await.unwrap().handled(), 1);
}

cases![
    verdicts_are_written_in_bulk,
    many_deduplication_keys_take_few_round_trips,
    a_batch_enters_the_inbox_in_few_round_trips,
    fifty_transports_share_eight_connections,
    two_logins_do_not_keep_closing_each_others_connections,
    the_last_of_fifty_transports_gets_its_turn_on_a_slow_link,
];
