//! What only PostgreSQL has or shows: `LISTEN` and `NOTIFY`, schemas, the toolkit's connections, and
//! `query!`.

use super::fixture::*;

struct Checked;

#[command_handler]
async fn checked(_: Checked, tx: Tx<Db>) -> sqlx::Result<i64> {
    write(&tx, 5).await?;
    Ok(sqlx::query!("SELECT n FROM effects WHERE n > $1", 0_i64).fetch_one(&tx).await?.n)
}

async fn a_query_that_was_checked_at_compile_time_runs_in_the_transaction() {
    let db = TestDb::new().await;
    assert_eq!(db.app(builder!()).0.command_bus().dispatch(Checked).await.unwrap(), 5);
}

async fn units_that_start_together_share_one_check_of_the_tables() {
    let mut connections = Vec::new();
    for units in [1, 32] {
        let db = TestDb::new().await;
        let pool = sqlx::postgres::PgPoolOptions::new().max_connections(1);
        let pool = pool.connect(&db.database.dsn("application_name=app")).await.unwrap();
        let (app, _) = traced(builder!().database(pool));
        let all = (0..units).map(|_| app.command_bus().dispatch(Checked));
        futures_util::future::try_join_all(all).await.unwrap();
        let own =
            "pg_stat_activity WHERE datname = current_database() AND application_name = 'app'";
        connections.push(db.count(own).await);
    }
    assert!(connections[0] > 1 && connections[1] == connections[0], "{connections:?}");
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Ping(u32);

#[command_handler]
fn ping(Ping(number): Ping, trace: &Trace) {
    trace.note(number);
}

async fn a_notification_wakes_a_worker_even_after_its_connection_broke() {
    let db = TestDb::new().await;
    let open =
        || {
            db.app(builder!().transport(
                "async",
                db.database.dsn("check_delayed_interval=1h&get_notify_timeout=1h"),
            ))
        };
    let ((worker, trace), (sender, _)) = (open(), open());
    tokio::spawn(worker.worker().signals([]).run());
    let listeners = "pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    for round in 0..2 {
        db.until_count(listeners, |count| count == 1).await;
        sender.command_bus().dispatch(Ping(round)).await.unwrap();
        trace.wait_for(&round.to_string()).await;
        db.execute(&format!("SELECT pg_terminate_backend(pid) FROM {listeners}")).await;
    }
    sender.command_bus().dispatch_with(Ping(2), Delay(Duration::from_secs(1))).await.unwrap();
    trace.wait_for("2").await;
}

async fn without_notifications_a_worker_polls() {
    let db = TestDb::new().await;
    let open = || {
        db.app(
            builder!()
                .transport("async", db.database.dsn("use_notify=false&statement-cache-capacity=0")),
        )
    };
    let ((worker, trace), (sender, _)) = (open(), open());
    tokio::spawn(worker.worker().signals([]).run());
    for round in 0..3 {
        sender.command_bus().dispatch(Ping(round)).await.unwrap();
        trace.wait_for(&round.to_string()).await;
    }
    assert_eq!(
        db.count("pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'")
            .await,
        0
    );
}

async fn a_busy_worker_finds_a_row_that_commits_behind_its_cursor() {
    let db = TestDb::new().await;
    let dsn = db.database.dsn("check_delayed_interval=1h&get_notify_timeout=1h");
    let (app, trace) = db.app(builder!().transport("async", dsn));
    app.command_bus().dispatch_all((0..3000).map(Ping)).await.unwrap();
    let mut late = db.pool.begin().await.unwrap();
    let copy = "INSERT INTO cqrs_messages (queue, due_at, headers, body)
                SELECT queue, 1, headers, '9999' FROM cqrs_messages LIMIT 1;
                NOTIFY cqrs_cqrs_messages, 'async'";
    sqlx::raw_sql(copy).execute(&mut *late).await.unwrap();
    tokio::spawn(app.worker().signals([]).run());
    trace.until(|lines| lines.len() == 3000).await;
    late.commit().await.unwrap();
    trace.wait_for("9999").await;
}

struct Impatient;

#[command_handler]
async fn impatient(_: Impatient, tx: Tx<Db>) -> sqlx::Result<()> {
    write(&tx, 1).await?;
    tokio::time::timeout(Duration::from_millis(200), command_bus().dispatch(FailsLate))
        .await
        .unwrap_err();
    write(&tx, 2).await
}

struct FailsLate;

#[command_handler]
async fn fails_late(_: FailsLate, tx: Tx<Db>) -> sqlx::Result<()> {
    sqlx::raw_sql("SELECT pg_sleep(1); SELECT 1 / 0").execute(&tx).await.map(drop)
}

async fn the_late_error_of_a_dropped_command_does_not_reach_the_outer_one() {
    let db = TestDb::new().await;
    db.app(builder!()).0.command_bus().dispatch(Impatient).await.unwrap();
    assert_eq!(db.effects().await, [1, 2]);
}

async fn a_dsn_with_the_pools_address_and_another_schema_is_refused() {
    let db = TestDb::new().await;
    db.execute("CREATE SCHEMA shop").await;
    let options = sqlx::postgres::PgPoolOptions::new().after_connect(|connection, _| {
        Box::pin(async {
            sqlx::raw_sql("SET search_path = shop").execute(connection).await.map(drop)
        })
    });
    let builder = builder!().database(options.connect(&db.database.dsn("")).await.unwrap());
    let (app, _) = traced(builder.transport("async", db.database.dsn("")));
    assert_has(app.command_bus().dispatch(Checked).await.unwrap_err(), &["and another schema"]);
}

async fn a_tx_without_its_database_is_a_wiring_fault() {
    assert_has(
        faults(builder!()).concat(),
        &["checked` takes `Tx<Postgres>`", "add `.database(pool)`"],
    );
    let other = sqlx::SqlitePool::connect_lazy("sqlite::memory:").unwrap();
    assert_has(faults(builder!().database(other)).concat(), &["the app's database is `Sqlite`"]);
}

async fn close_ends_all_of_the_toolkits_connections() {
    let database = Database::new("postgres").await;
    let proxy = Proxy::new(
        database.dsn("").rsplit(':').next().unwrap().split('/').next().unwrap().parse().unwrap(),
        None,
    );
    let options = database.dsn("").parse::<sqlx::postgres::PgConnectOptions>().unwrap();
    // A worker that has just stopped leaves its table clean-up running. Each round interrupts that at another step.
    for _ in 0..10 {
        let pool = sqlx::PgPool::connect_lazy_with(options.clone().port(proxy.port));
        let (app, _) = traced(builder!().database(pool.clone()).transport("async", "in-memory://"));
        drain(&app).await;
        assert!(proxy.is_in_use());
        tokio::join!(app.close(), pool.close());
        soon(async || !proxy.is_in_use()).await;
    }
}

cases![
    units_that_start_together_share_one_check_of_the_tables,
    close_ends_all_of_the_toolkits_connections,
    the_late_error_of_a_dropped_command_does_not_reach_the_outer_one,
    a_dsn_with_the_pools_address_and_another_schema_is_refused,
    a_query_that_was_checked_at_compile_time_runs_in_the_transaction,
    a_notification_wakes_a_worker_even_after_its_connection_broke,
    without_notifications_a_worker_polls,
    a_busy_worker_finds_a_row_that_commits_behind_its_cursor,
    a_tx_without_its_database_is_a_wiring_fault
];
