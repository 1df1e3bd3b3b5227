//! Commands with ordering keys. The contender's name, such as `keys-100`, says how many there are.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use bench_harness::{Job, Queue};
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

/// How many messages wait behind the stuck key.
const STUCK: u64 = 100_000;

/// 0 for messages without a key.
static KEYS: OnceLock<u64> = OnceLock::new();

/// How many of each key's messages have been handled.
static HANDLED: LazyLock<Vec<AtomicU64>> =
    LazyLock::new(|| (0..keys()).map(|_| AtomicU64::new(0)).collect());

fn keys() -> u64 {
    KEYS.get().copied().unwrap_or_default()
}

#[as_message(transport = "async", ordering_key = 0)]
#[derive(Serialize, Deserialize)]
struct Keyed(Option<u64>, Job);

#[command_handler]
async fn keyed(Keyed(key, job): Keyed) -> Result<(), Recoverable> {
    match key {
        Some(u64::MAX) => return Err(Recoverable::new("stuck").after(Duration::from_secs(3600))),
        // One that is out of turn does not count, so its run fails.
        Some(key)
            if HANDLED[key as usize].fetch_add(1, Ordering::AcqRel) != job.number / keys() => {}
        _ => bench_harness::handle(&job),
    }
    Ok(())
}

#[derive(Clone)]
pub struct Ours {
    app: App,
    is_behind_stuck_key: bool,
}

impl Ours {
    /// `rest` is the number of keys, and `-stuck` to send all of a stuck key's messages first.
    pub fn open(dsn: &str, rest: &str) -> Result<Self> {
        let count = rest.trim_end_matches("-stuck");
        ensure!(KEYS.set(count.parse()?).is_ok(), "a process is one contender");
        let app =
            App::builder().only_modules([module_path!()]).transport("async", dsn).install()?;
        Ok(Self { app, is_behind_stuck_key: count != rest })
    }
}

impl Queue for Ours {
    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        if std::mem::take(&mut self.is_behind_stuck_key) {
            for _ in 0..STUCK / jobs.len() as u64 {
                command_bus()
                    .dispatch_all(jobs.iter().map(|job| Keyed(Some(u64::MAX), job.clone())))
                    .await?;
            }
        }
        let all = jobs.into_iter().map(|job| Keyed(job.number.checked_rem(keys()), job));
        Ok(command_bus().dispatch_all(all).await.map(drop)?)
    }

    async fn work(self) -> Result<()> {
        Ok(self.app.worker().stop_when(bench_harness::finished()).run().await.map(drop)?)
    }
}
