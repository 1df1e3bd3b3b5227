//! What the handlers have seen.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use tokio::sync::SetOnce;

use crate::Job;

pub(crate) static TALLY: OnceLock<Tally> = OnceLock::new();

pub(crate) struct Tally {
    seen: Vec<AtomicBool>,
    pub(crate) distinct: AtomicU64,
    repeats: AtomicU64,
    /// For the jobs that tell when they were sent: their numbers, and how long they took.
    pub(crate) waits: Mutex<Vec<(u64, Duration)>>,
    finished_at: SetOnce<Instant>,
}

impl Tally {
    /// For the jobs numbered below `count`.
    pub(crate) fn expect(count: u64) -> &'static Self {
        TALLY.get_or_init(|| Self {
            seen: (0..count).map(|_| AtomicBool::new(false)).collect(),
            distinct: AtomicU64::new(0),
            repeats: AtomicU64::new(0),
            waits: Mutex::default(),
            finished_at: SetOnce::new(),
        })
    }

    pub(crate) fn finish(&self) {
        let _ = self.finished_at.set(Instant::now());
    }

    /// When the last job was handled. Fails unless each below `count` was, and only once.
    pub(crate) fn check(&self, count: u64) -> Result<Instant> {
        let missing =
            self.seen[..count as usize].iter().filter(|seen| !seen.load(Ordering::Acquire)).count();
        let repeats = self.repeats.load(Ordering::Acquire);
        ensure!(missing == 0, "{missing} of {count} messages were not handled");
        ensure!(repeats == 0, "{repeats} of {count} messages were handled again");
        self.finished_at.get().copied().context("the worker stopped early")
    }
}

fn tally() -> &'static Tally {
    TALLY.get().expect("handlers run only in a step that expects them")
}

/// The body of every handler.
pub fn handle(job: &Job) {
    if job.sent_at > 0 {
        let wait = Duration::from_micros(micros().saturating_sub(job.sent_at));
        tally().waits.lock().expect("nothing panics under it").push((job.number, wait));
    }
    note(job.number);
}

/// Counts the job with this number as handled.
pub fn note(number: u64) {
    let tally = tally();
    if tally.seen[number as usize].swap(true, Ordering::AcqRel) {
        tally.repeats.fetch_add(1, Ordering::AcqRel);
    } else if tally.distinct.fetch_add(1, Ordering::AcqRel) + 1 == tally.seen.len() as u64 {
        tally.finish();
    }
}

/// Ends when all jobs have been handled.
pub async fn finished() {
    tally().finished_at.wait().await;
}

/// A clock that processes share.
pub(crate) fn micros() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}
