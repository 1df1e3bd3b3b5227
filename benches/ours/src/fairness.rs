//! Commands with fairness keys. The contender's name, such as `fair-10`, says how many there are.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail};
use bench_harness::{Figures, Job, Order, Queue, run_queue};
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

/// How many messages the quiet key sends, one after the other.
const QUIET_MESSAGES: u64 = 20;

/// Set while the quiet key is timed: how long each handler of the other key takes.
static FLOOD_WORK: OnceLock<Duration> = OnceLock::new();

static QUIET_HAS_STARTED: Notify = Notify::const_new();

#[as_message(transport = "async", fairness_key = 0)]
#[derive(Serialize, Deserialize)]
struct Keyed(Option<u64>, Job);

#[command_handler]
async fn keyed(Keyed(key, job): Keyed) {
    match FLOOD_WORK.get() {
        None => bench_harness::handle(&job),
        Some(_) if key == Some(u64::MAX) => QUIET_HAS_STARTED.notify_one(),
        Some(time) if time.is_zero() => {}
        Some(time) => tokio::time::sleep(*time).await,
    }
}

#[derive(Clone)]
struct Ours {
    app: App,
    /// 0 for messages without a key.
    keys: u64,
}

impl Queue for Ours {
    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        let all = jobs.into_iter().map(|job| Keyed(job.number.checked_rem(self.keys), job));
        Ok(command_bus().dispatch_all(all).await.map(drop)?)
    }

    async fn work(self) -> Result<()> {
        Ok(self.app.worker().stop_when(bench_harness::finished()).run().await.map(drop)?)
    }
}

pub async fn run(order: &Order, keys: &str) -> Result<Figures> {
    let app =
        App::builder().only_modules([module_path!()]).transport("async", &order.dsn).install()?;
    let Some(millis) = order.step.strip_prefix("quiet-") else {
        return run_queue(Ours { app, keys: keys.parse()? }, order).await;
    };
    let work = Duration::from_millis(millis.parse()?);
    FLOOD_WORK.get_or_init(|| work);
    tokio::select! {
        report = app.worker().run() => bail!("the worker has stopped: {}", report?),
        figures = time_quiet_key(&app) => figures,
    }
}

/// From the send of each of a quiet key's messages to its handler, while a worker is busy with a backlog.
async fn time_quiet_key(app: &App) -> Result<Figures> {
    tokio::time::sleep(Duration::from_millis(500)).await;
    let mut waits: Vec<Duration> = Vec::new();
    for number in 0..QUIET_MESSAGES {
        bench_harness::idle().await;
        let started = Instant::now();
        command_bus().dispatch(Keyed(Some(u64::MAX), Job::small(number))).await?;
        QUIET_HAS_STARTED.notified().await;
        waits.push(started.elapsed());
    }
    if app.transport("async").context("`run` has added it")?.counts().await?.ready == 0 {
        bail!("the backlog was gone before the quiet key's last message");
    }
    Ok(bench_harness::percentiles(waits))
}
