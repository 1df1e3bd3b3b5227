//! The SQL transport on each database: conformance, creating the tables, their names and their format
//! version.

use cqrs_core::transport::conformance::{Suite, open};

use super::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Ping;

#[command_handler]
fn ping(_: Ping) {}

async fn the_transport_conforms() {
    let _slow = test_timeout::slow_step();
    let database = Database::new(KIND).await;
    let dsn = database.dsn("");
    let report =
        Suite::new(move |queue| open(&dsn, queue)).can(abilities_but(&[])).run().await.unwrap();
    assert!(report.skipped().eq(["server_restart"]));
}

async fn processes_that_start_together_all_find_their_tables() {
    let db = TestDb::new().await;
    let shop = db.shop("doctrine://default");
    let all: Vec<_> =
        (1..=8).map(|number| shop.start(&format!("dispatch Order {number}"))).collect();
    all.into_iter()
        .map(ChildProcess::wait)
        .for_each(|ended| assert_eq!(ended.code, Some(0), "{ended:?}"));
    assert_eq!(shop.counts(), [8, 0, 0, 0]);
}

async fn without_auto_setup_the_command_or_its_sql_makes_the_tables() {
    for prints in [false, true] {
        let db = TestDb::new().await;
        let shop = db.shop("doctrine://default?auto_setup=false");
        assert_has(
            shop.run("dispatch Order 1").err,
            &["has not been set up", "run `setup-transports`"],
        );
        for _ in 0..2 {
            match prints {
                true => db.execute(&shop.ok("setup-transports --print")).await,
                false => {
                    assert_has(shop.ok("messenger:setup-transports"), &["Set up transport `async`"])
                }
            }
        }
        shop.ok("dispatch Order 1");
        shop.ok("consume --until-empty");
        assert_eq!(db.effects().await, [-1, 1]);
    }
}

async fn a_newer_format_and_a_foreign_table_are_refused_and_left_alone() {
    let db = TestDb::new().await;
    let send = async |options: &str| {
        let app = builder!().transport("async", db.database.dsn(options)).build().unwrap();
        app.command_bus().dispatch(Ping).await
    };
    assert_has(send("table_name=effects").await.unwrap_err(), &["is not one of ours"]);
    send("").await.unwrap();
    db.execute("UPDATE cqrs_formats SET version = 2").await;
    assert_has(send("").await.unwrap_err(), &["has format 2", "upgrade cqrs-core"]);
    assert_eq!(
        (db.count("cqrs_messages").await, db.count("cqrs_formats WHERE version = 1").await),
        (1, 0)
    );
}

async fn table_and_queue_names_are_quoted_or_refused() {
    let db = TestDb::new().await;
    let with = |option, name: &str| {
        let options = TransportOptions::new().set(option, name);
        builder!()
            .database(db.pool.clone())
            .transport("async", "doctrine://default")
            .transport_options("async", options)
    };
    let hostile = "a'\"`\\; DROP TABLE effects; -- ?$1@now ž";
    assert_has(faults(with("table_name", hostile)).concat(), &["is not a table name"]);
    let names = [
        ("queue_name", hostile),
        ("queue_name", "A"),
        ("queue_name", "a"),
        ("queue_name", "a "),
        ("table_name", "Order"),
    ];
    let apps = names.map(|(option, name)| with(option, name).build().unwrap());
    for app in &apps {
        app.command_bus().dispatch(Ping).await.unwrap();
    }
    for app in &apps {
        assert_eq!(drain(app).await.handled(), 1);
    }
    assert_eq!(db.count("effects").await, 0);
}

async fn doctrine_names_the_apps_pools() {
    let (main, other) = (TestDb::new().await, TestDb::new().await);
    let with =
        |dsn| builder!().named_database("queues", other.pool.clone()).transport("async", dsn);
    main.app(with("doctrine://queues")).0.command_bus().dispatch(Ping).await.unwrap();
    assert_eq!(other.count("cqrs_messages").await, 1);
    assert_has(faults(with("doctrine://queus")).concat(), &["did you mean `queues`"]);
    assert_has(faults(with("doctrine://default")).concat(), &["add `.database(pool)`"]);
}

cases![
    the_transport_conforms,
    processes_that_start_together_all_find_their_tables,
    without_auto_setup_the_command_or_its_sql_makes_the_tables,
    a_newer_format_and_a_foreign_table_are_refused_and_left_alone,
    table_and_queue_names_are_quoted_or_refused,
    doctrine_names_the_apps_pools,
];
