//! What `/health` and `/health/live` say about each thing that can stall in a worker.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use cqrs_core::transport::TransportError;
use sqlx::Sqlite;

use crate::db::sqlite::fixture::{TestDb, write};
use crate::support::CallOutcome::{Fails, Hangs, Works};
use crate::support::*;

/// Runs a worker that serves `/health`. That sets the global metrics recorder, so use `in_own_process`.
fn watch(app: &App) -> Http {
    let (listener, http) = Http::listener();
    let worker = app.worker().signals([]).serve_metrics(listener);
    tokio::spawn(worker.stuck_after(Duration::from_millis(500)).run());
    http
}

/// Waits until `/health` fails with a line that has all of `parts`. Returns whether `/health/live` has it too.
async fn until_reported(http: &Http, parts: &[&str]) -> bool {
    let has_line = async |path| {
        let answer = http.get(path).await;
        let is_it = |line: &str| parts.iter().chain(&["since 20"]).all(|part| line.contains(part));
        answer.status == 503 && answer.text.lines().any(is_it)
    };
    soon(async || has_line("/health").await).await;
    has_line("/health/live").await
}

async fn until_healthy(http: &Http) {
    soon(async || http.get("/health").await.status == 200).await;
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Hang;

#[command_handler]
async fn hang(_: Hang, trace: &Trace) {
    trace.wait_for("go").await;
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Again;

#[command_handler]
async fn again(_: Again, trace: &Trace) -> anyhow::Result<()> {
    trace.note("again");
    Ok(command_bus().dispatch_with(Again, Delay(Duration::from_millis(10))).await?)
}

struct Order;

#[command_handler]
async fn order(_: Order, tx: Tx<Sqlite>) -> anyhow::Result<()> {
    write(&tx, 1).await?;
    Ok(command_bus().dispatch(Hang).await?)
}

#[tokio::test]
async fn one_hung_handler_among_others_needs_a_restart_and_the_log_and_the_dashboard_name_it() {
    if !in_own_process() {
        return;
    }
    let logs = Logs::capture();
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!().transport("async", "in-memory://"));
    app.command_bus().dispatch(Again).await.unwrap();
    let id = app.command_bus().dispatch_tracked(Hang, ()).await.unwrap().id();
    let http = watch(&app);
    let hung = format!("stuck: message `Hang` {id} has been running");
    assert!(until_reported(&http, &[&hung]).await);
    assert_eq!(logs.lines().iter().filter(|line| line.contains(&hung)).count(), 1);
    let dashboard = Http::serve(cqrs_core::dashboard::Dashboard::new(&app).router()).await;
    soon(async || dashboard.get("/api/overview").await.text.contains(&hung)).await;
    trace.note("go");
    until_healthy(&http).await;
}

#[tokio::test]
async fn an_outbox_whose_transport_is_away_needs_no_restart() {
    if !in_own_process() {
        return;
    }
    let is_away = Arc::new(AtomicBool::new(true));
    let refuses = Arc::clone(&is_away);
    let transport = HookedTransport::new(move |call| match call {
        Call::Send(_) if refuses.load(SeqCst) => Fails(TransportError::new("the broker is full")),
        _ => Works,
    });
    let db = TestDb::new().await;
    let (app, trace) = db.app(transport.add_to(builder!(), "async", ""));
    trace.note("go");
    app.command_bus().dispatch(Order).await.unwrap();
    let http = watch(&app);
    let parts = ["blocked", "outbox for transport `async`", "the broker is full"];
    assert!(!until_reported(&http, &parts).await);
    assert_eq!(http.get("/health/live").await.status, 200);
    is_away.store(false, SeqCst);
    until_healthy(&http).await;
}

#[tokio::test]
async fn renewals_that_fail_need_no_restart_and_a_call_that_hangs_does() {
    if !in_own_process() {
        return;
    }
    let hangs = Arc::new(AtomicBool::new(false));
    let is_hanging = Arc::clone(&hangs);
    let transport = HookedTransport::new(move |call| match call {
        Call::Renew if is_hanging.load(SeqCst) => Hangs,
        Call::Renew => Fails(TransportError::new("the server is read-only")),
        _ => Works,
    });
    let db = TestDb::new().await;
    let (app, _) = db.app(transport.add_to(builder!(), "async", "redeliver_timeout=1s"));
    app.command_bus().dispatch(Hang).await.unwrap();
    let http = watch(&app);
    let parts = ["leases on transport `async` could not be renewed", "the server is read-only"];
    assert!(!until_reported(&http, &parts).await);
    hangs.store(true, SeqCst);
    assert!(
        until_reported(&http, &["renew the leases on transport `async` has not returned"]).await
    );
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Opened;

#[projection(name = "doors")]
async fn doors(_: &Stored<Opened>, trace: &Trace) -> Result<(), &'static str> {
    if trace.count("hang") == 0 {
        return Err("a secret");
    }
    trace.wait_for("go").await;
    Ok(())
}

#[tokio::test]
async fn a_projection_that_fails_needs_no_restart_and_one_that_hangs_does() {
    if !in_own_process() {
        return;
    }
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!().transport("async", "in-memory://"));
    app.event_store().projections().await.unwrap();
    db.execute("INSERT INTO cqrs_events (aggregate, stream_id, version, name, payload) VALUES ('door', '1', 1, 'Opened', 'null')").await;
    let http = watch(&app);
    assert!(
        !until_reported(&http, &["projection `doors` has been stuck", "next event fails"]).await
    );
    assert!(!http.get("/health").await.text.contains("secret"));
    trace.note("hang");
    assert!(until_reported(&http, &["a batch of projection `doors` has been running"]).await);
    trace.note("go");
    until_healthy(&http).await;
}

#[tokio::test]
async fn the_lock_of_a_frozen_process_on_sqlite_is_named() {
    if !in_own_process() {
        return;
    }
    let (db, file) = (TestDb::new().await, QueueFile::new());
    let (app, trace) = db.app(builder!().transport("async", file.dsn("busy_timeout=20ms")));
    app.command_bus().dispatch(Again).await.unwrap();
    let http = watch(&app);
    trace.wait_for("again").await;
    let mut frozen = file.connect().await;
    sqlx::raw_sql("BEGIN IMMEDIATE").execute(&mut frozen).await.unwrap();
    assert!(!until_reported(&http, &["transport `async`", "database is locked"]).await);
}
