//! A database that is away, read-only or silent, on PostgreSQL and MySQL.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sqlx::pool::PoolOptions;

use super::fixture::*;
use super::proxied::Proxied;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Record(i64);

/// Its error keeps nothing of the cause.
#[command_handler(max_retries = 0)]
async fn record(Record(number): Record, tx: Tx<Db>, trace: &Trace) -> Result<(), &'static str> {
    write(&tx, number).await.map_err(|_| trace.note("error")).map_err(|()| "it did not work")
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Note;

#[command_handler]
fn note(_: Note, trace: &Trace) {
    trace.note("noted");
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct RecordOnConnection;

/// Waits with the driver's connection in hand, on which the toolkit sees no statement.
#[command_handler(max_retries = 0)]
async fn record_on_connection(
    _: RecordOnConnection,
    tx: Tx<Db>,
    trace: &Trace,
) -> anyhow::Result<()> {
    let mut connection = tx.connection().await?;
    trace.note("lent");
    trace.wait_for("cut").await;
    let insert = sqlx::query("INSERT INTO effects VALUES (0)").execute(&mut *connection).await;
    Ok(insert.map(drop).inspect_err(|_| trace.note("error"))?)
}

async fn a_lent_connection_that_breaks_fails_no_message() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let builder = builder!().transport("async", "in-memory://");
    let (app, trace) = traced(builder.database(Pool::<Db>::connect_lazy(&way.dsn).unwrap()));
    app.command_bus().dispatch(RecordOnConnection).await.unwrap();
    tokio::spawn(app.worker().signals([]).run());
    trace.wait_for("lent").await;
    way.proxy.refuse(true);
    trace.note("cut");
    trace.wait_for("error").await;
    way.proxy.refuse(false);
    until_recorded(&app, &db, 1).await;
}

async fn failed(app: &App) -> u64 {
    app.transport("async").unwrap().counts().await.unwrap().failed
}

/// Waits for that many effects, and fails as soon as a message has failed for good.
async fn until_recorded(app: &App, db: &TestDb, count: i64) {
    soon(async || db.count("effects").await >= count || failed(app).await > 0).await;
    assert_eq!((failed(app).await, db.effects().await), (0, (0..count).collect()));
}

async fn no_message_fails_while_the_database_is_away_and_other_transports_go_on() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let pool = PoolOptions::<Db>::new().acquire_timeout(Duration::from_secs(2));
    let builder = builder!().transport("async", "in-memory://").transport("other", "in-memory://");
    let (app, trace) = traced(builder.database(pool.connect_lazy(&way.dsn).unwrap()));
    let bus = app.command_bus();
    bus.dispatch(Record(0)).await.unwrap();
    tokio::spawn(app.worker().transports(["async", "other"]).signals([]).run());
    until_recorded(&app, &db, 1).await;

    way.proxy.refuse(true);
    bus.dispatch_all((1..200).map(Record)).await.unwrap();
    trace.wait_for("error").await;
    bus.dispatch_with(Note, Via::new("other")).await.unwrap();
    trace.wait_for("noted").await;
    assert!(trace.count("error") <= 64, "the worker goes on trying: {}", trace.count("error"));
    way.proxy.refuse(false);
    until_recorded(&app, &db, 200).await;
}

async fn connections_to_a_server_that_has_turned_read_only_are_replaced() {
    let db = TestDb::new().await;
    drain(&db.app(builder!().transport("async", "in-memory://")).0).await;
    let is_old_server = Arc::new(AtomicBool::new(true));
    let is_old = Arc::clone(&is_old_server);
    let pool = PoolOptions::<Db>::new().after_connect(move |connection, _| {
        let setting = match (is_old.load(SeqCst), KIND) {
            (false, _) => "SELECT 1",
            (true, "postgres") => "SET default_transaction_read_only = on",
            (true, _) => "SET SESSION TRANSACTION READ ONLY",
        };
        Box::pin(async move { sqlx::raw_sql(setting).execute(connection).await.map(drop) })
    });
    let pool = pool.connect_lazy(&db.database.dsn("")).unwrap();
    drop(futures_util::future::try_join_all((0..10).map(|_| pool.acquire())).await.unwrap());
    let (app, trace) = traced(builder!().transport("async", "in-memory://").database(pool));
    app.command_bus().dispatch_all((0..100).map(Record)).await.unwrap();
    tokio::spawn(app.worker().signals([]).run());
    trace.wait_for("error").await;
    is_old_server.store(false, SeqCst);
    until_recorded(&app, &db, 100).await;
}

async fn a_worker_and_a_sender_replace_connections_that_have_gone_silent() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let (app, _) =
        way.app(builder!().transport("async", "doctrine://default?redeliver_timeout=6s"));
    let (sender, _) = way.app(builder!().transport("async", &way.dsn));
    let direct = db.app(builder!().transport("async", "doctrine://default")).0;
    sender.command_bus().dispatch_all((0..300).map(Record)).await.unwrap();
    tokio::spawn(app.worker().signals([]).run());
    db.until_count("effects", |count| count >= 50).await;
    way.proxy.silence();
    sender.command_bus().dispatch_all((300..400).map(Record)).await.unwrap();
    until_recorded(&direct, &db, 400).await;
}

async fn a_commit_whose_answer_is_lost_takes_effect_once() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let (app, _) = way.app(builder!().transport("async", "in-memory://"));
    let bus = app.command_bus();
    bus.dispatch(Execute("INSERT INTO effects VALUES (0)")).await.unwrap();
    way.proxy.silence_after("COMMIT");
    let error = bus.dispatch(Execute("INSERT INTO effects VALUES (1)")).await.unwrap_err();
    assert_has(error, &["may or may not have happened"]);

    app.command_bus().dispatch(Lose(2)).await.unwrap();
    *LOSING.lock().unwrap() = Some(way.proxy);
    assert_eq!((drain(&app).await.failed(), db.effects().await), (0, vec![0, 1, 2]));
    LOSING.lock().unwrap().take();
}

static LOSING: std::sync::Mutex<Option<Proxy>> = std::sync::Mutex::new(None);

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Lose(i64);

#[command_handler(max_retries = 0)]
async fn lose(Lose(number): Lose, tx: Tx<Db>) -> sqlx::Result<()> {
    write(&tx, number).await?;
    LOSING.lock().unwrap().iter().for_each(|proxy| proxy.silence_after("COMMIT"));
    Ok(())
}

struct Execute(&'static str);

#[command_handler]
async fn execute(Execute(statement): Execute, tx: Tx<Db>) -> sqlx::Result<()> {
    sqlx::raw_sql(statement).execute(&tx).await.map(drop)
}

async fn a_users_statement_may_take_long_unless_its_connection_is_dead() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let bus = way.app(builder!().transport("async", "in-memory://")).0.command_bus();
    let slow = if KIND == "postgres" { "SELECT pg_sleep(13)" } else { "SELECT SLEEP(13)" };
    way.proxy.silence_after("VALUES (7)");
    let (slow, lost) = tokio::join!(
        bus.dispatch(Execute(slow)),
        bus.dispatch(Execute("INSERT INTO effects VALUES (7)"))
    );
    slow.unwrap();
    assert_has(lost.unwrap_err(), &["the connection is dead"]);
    // The abandoned transaction would keep its lock on the table.
    db.execute("DROP TABLE effects").await;
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Disconnect;

#[command_handler(max_retries = 0, retry_delay = "1ms", retry_max_delay = "1ms")]
async fn disconnect(_: Disconnect, tx: Tx<Db>) -> sqlx::Result<()> {
    let own = match KIND {
        "postgres" => "SELECT pg_terminate_backend(pg_backend_pid())",
        _ => "KILL CONNECTION_ID()",
    };
    sqlx::raw_sql(own).execute(&tx).await?;
    write(&tx, 1).await
}

async fn a_message_that_always_breaks_its_own_connection_fails_in_the_end() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!().transport("async", "in-memory://"));
    app.command_bus().dispatch(Disconnect).await.unwrap();
    assert_eq!(drain(&app).await.failed(), 1);
}

async fn a_silent_database_fails_health_but_not_liveness_and_does_not_delay_a_stop() {
    let db = TestDb::new().await;
    let way = Proxied::new(&db);
    let shop = Shop::ledger(&way.dsn).with("CQRS_TRANSPORT", "doctrine://default");
    shop.ok("dispatch Record 1");
    let worker = shop.start("consume --serve-metrics 0 --stuck-after 1s");
    let http = Http::of(&worker);
    db.until_count("effects", |count| count == 1).await;
    way.freeze();
    soon(async || http.get("/health").await.text.contains("the database has been away")).await;
    assert_eq!(
        (http.get("/health").await.status, http.get("/health/live").await.status),
        (503, 200)
    );
    worker.signal(Signal::TERM);
    assert!(worker.wait().code.is_some());
}

cases![
    a_lent_connection_that_breaks_fails_no_message,
    no_message_fails_while_the_database_is_away_and_other_transports_go_on,
    connections_to_a_server_that_has_turned_read_only_are_replaced,
    a_worker_and_a_sender_replace_connections_that_have_gone_silent,
    a_commit_whose_answer_is_lost_takes_effect_once,
    a_users_statement_may_take_long_unless_its_connection_is_dead,
    a_message_that_always_breaks_its_own_connection_fails_in_the_end,
    a_silent_database_fails_health_but_not_liveness_and_does_not_delay_a_stop,
];
