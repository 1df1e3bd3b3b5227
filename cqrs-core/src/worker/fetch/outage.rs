//! Tracks outages of a back end: logs the start and the end of each once, and paces the retries.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::worker::LOG;

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The ways in which a worker uses a back end. Each is tracked separately, since reads can work
/// while writes fail.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Fetch,
    RenewOrSettle,
    /// Freeing a deduplication key in the state that workers share.
    SharedState,
}

pub(crate) struct OutageTracker {
    name: Arc<str>,
    /// For each [`Operation`], when it began to fail.
    since: Mutex<[Option<Instant>; 3]>,
}

impl OutageTracker {
    pub(crate) fn new(name: Arc<str>) -> Self {
        Self { name, since: Mutex::default() }
    }

    /// Notes a failure, and returns how long to wait. The waits double, since each is as long as
    /// the outage so far.
    pub(crate) fn record_failure(&self, operation: Operation, error: &dyn Display) -> Duration {
        let mut since = self.since.lock();
        if since.iter().all(Option::is_none) {
            tracing::error!(target: LOG, transport = &*self.name, %error, "the back end is away; waiting for it");
        }
        let so_far = since[operation as usize].get_or_insert_with(Instant::now).elapsed();
        so_far.clamp(SHORTEST_PAUSE, LONGEST_PAUSE).mul_f64(0.8 + 0.2 * fastrand::f64())
    }

    pub(crate) fn record_success(&self, operation: Operation) {
        let mut since = self.since.lock();
        if since[operation as usize].take().is_some() && since.iter().all(Option::is_none) {
            tracing::warn!(target: LOG, transport = &*self.name, "the back end is back");
        }
    }

    /// Whether the latest try of `operation` has failed.
    pub(crate) fn affects(&self, operation: Operation) -> bool {
        self.since.lock()[operation as usize].is_some()
    }
}
