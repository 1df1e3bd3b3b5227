//! A sender and a worker that go as fast as they can, for minutes.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::queue::{BULK, SMALL};
use crate::tally::Tally;
use crate::{Figures, Job, Queue};

/// The sender waits while this many jobs do.
const BACKLOG: u64 = 10_000;
const MAX_PER_SECOND: u64 = 300_000;

/// Gives the rate in each tenth of the time.
pub(crate) async fn run(queue: impl Queue, seconds: u64) -> Result<Figures> {
    let tally: &'static Tally = Tally::expect(seconds * MAX_PER_SECOND);
    let sender = tokio::spawn(feed(queue.clone(), tally, Duration::from_secs(seconds) / 10));
    let ((), (sent, figures)) = tokio::try_join!(queue.work(), async { sender.await? })?;
    tally.check(sent)?;
    Ok(figures)
}

async fn feed(mut queue: impl Queue, tally: &Tally, period: Duration) -> Result<(u64, Figures)> {
    let handled = || tally.distinct.load(Ordering::Acquire);
    let pause = || tokio::time::sleep(Duration::from_millis(2));
    let (mut sent, mut figures): (u64, Figures) = Default::default();
    for part in 1..=10 {
        let (started, before) = (Instant::now(), handled());
        while started.elapsed() < period {
            if sent - handled() < BACKLOG {
                queue.send_all(Job::list(sent..sent + BULK, SMALL)).await?;
                sent += BULK;
            } else {
                pause().await;
            }
        }
        let rate = (handled() - before) as f64 / started.elapsed().as_secs_f64();
        figures.insert(format!("{part:02}"), rate);
    }
    let ended = Instant::now();
    while handled() < sent {
        ensure!(ended.elapsed() < Duration::from_secs(60), "the worker has stalled");
        pause().await;
    }
    tally.finish();
    Ok((sent, figures))
}
