//! The steps on a queue.

use std::ops::Range;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::tally::{Tally, micros};
use crate::{Figures, Order, flow, peak_memory, rate};

/// With this much text, a job is about 160 bytes of JSON.
pub(crate) const SMALL: usize = 120;
const LARGE: usize = 1_000_000;

pub(crate) const BULK: u64 = 1000;
const CALLERS: u64 = 32;

/// The first jobs of a latency run meet cold connections, and do not count.
pub const WARM_UP: u64 = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub number: u64,
    /// In microseconds since 1970, or 0.
    pub sent_at: u64,
    pub text: String,
}

impl Job {
    fn new(number: u64, size: usize) -> Self {
        Self { number, sent_at: 0, text: "x".repeat(size) }
    }

    pub fn small(number: u64) -> Self {
        Self::new(number, SMALL)
    }

    pub(crate) fn list(numbers: Range<u64>, size: usize) -> Vec<Self> {
        numbers.map(|number| Self::new(number, size)).collect()
    }
}

/// A queue that is set up and connected.
pub trait Queue: Clone + Send + 'static {
    fn send_all(&mut self, jobs: Vec<Job>) -> impl Future<Output = Result<()>> + Send;

    fn send(&mut self, job: Job) -> impl Future<Output = Result<()>> + Send {
        self.send_all(vec![job])
    }

    /// Gives each job to [`handle`](crate::handle), until [`finished`](crate::finished).
    fn work(self) -> impl Future<Output = Result<()>>;
}

pub async fn run_queue(queue: impl Queue, order: &Order) -> Result<Figures> {
    let (count, started) = (order.count, Instant::now());
    match order.step.as_str() {
        "send" => send_each(queue, count, 1).await?,
        "send-32" => send_each(queue, count, CALLERS).await?,
        "send-all" => send_in_bulk(queue, count, BULK, SMALL).await?,
        "send-large" => send_in_bulk(queue, count, 10, LARGE).await?,
        "trickle" => trickle(queue, count).await?,
        "drain" => return drain(queue, count).await,
        "latency" => return latency(queue, order).await,
        "flow" => return flow::run(queue, count).await,
        other => bail!("a queue has no step `{other}`"),
    }
    Ok(rate(count, started.elapsed()))
}

async fn send_each(queue: impl Queue, count: u64, callers: u64) -> Result<()> {
    let mut tasks: JoinSet<Result<()>> = JoinSet::new();
    for first in 0..callers {
        let mut queue = queue.clone();
        tasks.spawn(async move {
            for number in (first..count).step_by(callers as usize) {
                queue.send(Job::new(number, SMALL)).await?;
            }
            Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect()
}

async fn send_in_bulk(mut queue: impl Queue, count: u64, bulk: u64, size: usize) -> Result<()> {
    for first in (0..count).step_by(bulk as usize) {
        queue.send_all(Job::list(first..count.min(first + bulk), size)).await?;
    }
    Ok(())
}

/// The pause between two sends whose latency is measured.
pub async fn idle() {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(4..9))).await;
}

/// Sends each job once the queue has been idle for a while.
async fn trickle(mut queue: impl Queue, count: u64) -> Result<()> {
    tokio::time::sleep(Duration::from_millis(300)).await;
    for number in 0..count {
        idle().await;
        queue.send(Job { sent_at: micros(), ..Job::new(number, SMALL) }).await?;
    }
    Ok(())
}

/// The time runs from the worker's start to its last handler.
async fn drain(queue: impl Queue, count: u64) -> Result<Figures> {
    let (tally, started) = (Tally::expect(count), Instant::now());
    queue.work().await?;
    let mut figures = rate(count, tally.check(count)? - started);
    figures.extend([peak_memory()?]);
    Ok(figures)
}

/// The sender is another process. On SQLite it is this one, since no other can wake a worker there.
async fn latency(queue: impl Queue, order: &Order) -> Result<Figures> {
    let (tally, own) = (Tally::expect(order.count), queue.clone());
    let sender = async {
        if order.dsn.starts_with("sqlite") {
            return tokio::spawn(trickle(own, order.count)).await?;
        }
        let mut child = Command::new(std::env::current_exe()?);
        child.args([&order.name, &order.dsn, "trickle", &order.count.to_string()]);
        let status = child.stdout(Stdio::null()).kill_on_drop(true).status().await?;
        ensure!(status.success(), "the sender failed");
        Ok(())
    };
    tokio::try_join!(queue.work(), sender)?;
    tally.check(order.count)?;
    let all = tally.waits.lock().expect("nothing panics under it");
    Ok(percentiles(
        all.iter().filter(|(number, _)| *number >= WARM_UP).map(|(_, wait)| *wait).collect(),
    ))
}

/// In milliseconds.
pub fn percentiles(mut waits: Vec<Duration>) -> Figures {
    waits.sort_unstable();
    let millis = |percent: usize| waits[(waits.len() - 1) * percent / 100].as_secs_f64() * 1e3;
    [("median", 50), ("p99", 99), ("longest", 100)]
        .map(|(name, percent)| (name.to_owned(), millis(percent)))
        .into()
}
