//! The handlers of the script's steps, and apps on one database that stand for several processes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

pub use cqrs_core::jobs::{Job, JobState};
use tokio::task::JoinHandle;

use super::{Db, Duration, TestDb, write};
use crate::support::*;
pub use crate::workflows::script::{Next, *};

async fn step(
    n: i64,
    how: How,
    context: Context,
    tx: Tx<Db>,
    trace: &Trace,
) -> anyhow::Result<String> {
    trace.note(format!("start {n}"));
    trace.note(format!("id {n} {}", context.message_id()));
    if how == Held {
        trace.wait_for(&format!("go {n}")).await;
    }
    write(&tx, n).await?;
    match how {
        Failing if trace.count("fixed") == 0 => anyhow::bail!("the bank is shut"),
        Flaky if context.attempt() == 1 => anyhow::bail!("the line is busy"),
        Large => Ok("1".repeat(1 << 20)),
        _ => Ok(n.to_string()),
    }
}

#[command_handler(declared, max_retries = 1, retry_delay = "1ms")]
async fn here(
    Write(n, how): Write,
    context: Context,
    tx: Tx<Db>,
    trace: &Trace,
) -> anyhow::Result<String> {
    step(n, how, context, tx, trace).await
}

#[command_handler(declared, max_retries = 1, retry_delay = "1ms")]
async fn there(
    WriteThere(n, how): WriteThere,
    context: Context,
    tx: Tx<Db>,
    trace: &Trace,
) -> anyhow::Result<String> {
    step(n, how, context, tx, trace).await
}

pub struct Cluster {
    pub db: TestDb,
    pub trace: Trace,
    /// How far the apps' clock is ahead, in milliseconds.
    ahead: Arc<AtomicU64>,
}

impl Cluster {
    pub async fn new() -> (Self, App) {
        let cluster =
            Self { db: TestDb::new().await, trace: Trace::default(), ahead: Arc::default() };
        let app = cluster.builder(MODULE).build().unwrap();
        (cluster, app)
    }

    /// `module` has the workflows.
    pub fn builder(&self, module: &str) -> AppBuilder {
        let ahead = Arc::clone(&self.ahead);
        App::builder()
            .only_modules([module_path!(), module])
            .transport("async", "doctrine://default?poll_interval=50ms")
            .workflow_options(TransportOptions::new().set("poll_interval", "50ms"))
            .clock(move || SystemTime::now() + Duration::from_millis(ahead.load(Ordering::Relaxed)))
            .database(self.db.pool.clone())
            .provide(self.trace.clone())
    }

    pub fn advance(&self, millis: u64) {
        self.ahead.fetch_add(millis, Ordering::Relaxed);
    }

    /// Runs a worker with a short lease until a step has noted `line`, and then drops it as a kill would.
    pub async fn die_at(&self, line: &str) {
        let options = TransportOptions::new().redeliver_timeout(Duration::from_secs(1));
        let worker = work(&self.builder(MODULE).workflow_options(options).build().unwrap());
        self.trace.wait_for(line).await;
        worker.kill().await;
    }

    /// The numbers of the steps that have begun, in order.
    pub fn starts(&self) -> Vec<i64> {
        self.trace
            .lines()
            .iter()
            .filter_map(|line| line.strip_prefix("start ")?.parse().ok())
            .collect()
    }
}

pub struct RunningWorker(JoinHandle<()>);

pub fn work(app: &App) -> RunningWorker {
    let worker = app.worker().signals([]);
    RunningWorker(tokio::spawn(async { _ = worker.run().await.unwrap() }))
}

impl RunningWorker {
    pub async fn kill(mut self) {
        self.0.abort();
        assert!((&mut self.0).await.unwrap_err().is_cancelled());
    }
}

impl Drop for RunningWorker {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub async fn start(app: &App, key: u64, ops: impl Into<Vec<Op>>) -> Job<Script> {
    app.command_bus().start(Script { key, ops: ops.into() }).await.unwrap()
}

pub async fn answer(app: &App, key: u64, number: i64) {
    app.event_bus().publish(Answered { key, number }).await.unwrap();
}

pub async fn state(app: &App, key: u64) -> WorkflowState {
    app.workflow("script", key).status().await.unwrap().state()
}

pub async fn reason(app: &App, key: u64) -> String {
    app.workflow("script", key).status().await.unwrap().reason().unwrap_or_default().to_owned()
}

pub async fn until_state(app: &App, key: u64, wanted: WorkflowState) {
    soon(async || app.workflow("script", key).status().await.is_ok_and(|it| it.state() == wanted))
        .await;
}
