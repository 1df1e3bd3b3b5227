//! What is tested on this database alone.

use super::each::*;

struct Checked;

#[command_handler]
async fn checked(_: Checked, tx: Tx<Db>) -> sqlx::Result<i64> {
    write(&tx, 5).await?;
    Ok(sqlx::query!("SELECT n FROM effects WHERE n > $1", 0_i64).fetch_one(&tx).await?.n)
}

async fn a_query_that_was_checked_at_compile_time_runs_in_the_transaction() {
    let site = Site::new().await;
    assert_eq!(site.app(builder!()).0.command_bus().dispatch(Checked).await.unwrap(), 5);
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Ping(u32);

#[command_handler]
fn ping(Ping(number): Ping, trace: &Trace) {
    trace.note(number);
}

async fn a_notification_wakes_a_worker_even_after_its_connection_broke() {
    let site = Site::new().await;
    let open = || {
        site.app(builder!().transport(
            "async",
            site.database.dsn("check_delayed_interval=1h&get_notify_timeout=1h"),
        ))
    };
    let ((worker, trace), (sender, _)) = (open(), open());
    tokio::spawn(worker.worker().signals([]).run());
    let listeners = "pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    for round in 0..2 {
        site.until_count(listeners, |count| count == 1).await;
        sender.command_bus().dispatch(Ping(round)).await.unwrap();
        trace.wait_for(&round.to_string()).await;
        site.execute(&format!("SELECT pg_terminate_backend(pid) FROM {listeners}")).await;
    }
    sender.command_bus().dispatch_with(Ping(2), Delay(Duration::from_secs(1))).await.unwrap();
    trace.wait_for("2").await;
}

async fn without_notifications_a_worker_polls() {
    let site = Site::new().await;
    let open =
        || {
            site.app(builder!().transport(
                "async",
                site.database.dsn("use_notify=false&statement-cache-capacity=0"),
            ))
        };
    let ((worker, trace), (sender, _)) = (open(), open());
    tokio::spawn(worker.worker().signals([]).run());
    for round in 0..3 {
        sender.command_bus().dispatch(Ping(round)).await.unwrap();
        trace.wait_for(&round.to_string()).await;
    }
    assert_eq!(
        site.count("pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'")
            .await,
        0
    );
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Slow;

#[command_handler]
async fn slow(_: Slow, tx: Tx<Db>, trace: &Trace) -> sqlx::Result<()> {
    write(&tx, 1).await?;
    trace.note("written");
    trace.wait_for("renewed").await;
    Ok(())
}

async fn a_renewal_does_not_fail_a_serializable_unit() {
    let site = Site::new().await;
    let pool = Pool::<Db>::connect(
        &site.database.dsn("options[default_transaction_isolation]=serializable"),
    )
    .await
    .unwrap();
    let (app, trace) = traced(
        builder!().database(pool).transport("async", "doctrine://default?redeliver_timeout=3s"),
    );
    app.command_bus().dispatch(Slow).await.unwrap();
    let worker = tokio::spawn(app.worker().until_empty().run());
    trace.wait_for("written").await;
    let lease = site.numbers("SELECT leased_until FROM cqrs_messages").await[0];
    site.until_count(&format!("cqrs_messages WHERE leased_until > {lease}"), |count| count == 1)
        .await;
    trace.note("renewed");
    assert_eq!((worker.await.unwrap().unwrap().retried(), site.effects().await), (0, vec![1]));
}

async fn a_tx_without_its_database_is_a_wiring_fault() {
    assert_has(
        faults(builder!()).concat(),
        &["checked` takes `Tx<Postgres>`", "add `.database(pool)`"],
    );
    let other = sqlx::SqlitePool::connect_lazy("sqlite::memory:").unwrap();
    assert_has(faults(builder!().database(other)).concat(), &["the app's database is `Sqlite`"]);
}

cases![
    a_renewal_does_not_fail_a_serializable_unit,
    a_query_that_was_checked_at_compile_time_runs_in_the_transaction,
    a_notification_wakes_a_worker_even_after_its_connection_broke,
    without_notifications_a_worker_polls,
    a_tx_without_its_database_is_a_wiring_fault
];
