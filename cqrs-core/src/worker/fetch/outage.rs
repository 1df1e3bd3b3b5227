//! Tracks outages of a back end: logs the start and the end of each once, and paces the retries.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::worker::LOG;

const INITIAL_DELAY: Duration = Duration::from_millis(50);
const BACKOFF: Backoff = Backoff::new(INITIAL_DELAY, Duration::from_secs(5)).with_jitter(0.2);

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

    /// Records a failure, and returns the delay before the next try.
    pub(crate) fn record_failure(&self, operation: Operation, error: &dyn Display) -> Duration {
        let mut since = self.since.lock();
        if since.iter().all(Option::is_none) {
            tracing::error!(target: LOG, transport = &*self.name, %error, "the back end is away; waiting for it");
        }
        let so_far = since[operation as usize].get_or_insert_with(Instant::now).elapsed();
        BACKOFF.delay(backoff_step(so_far))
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

/// The step of [`BACKOFF`] whose delay is closest to the length of the outage so far.
///
/// Failures are not counted, since many messages can fail on one outage at the same moment, and
/// would then reach the longest delay at once.
fn backoff_step(outage: Duration) -> u32 {
    let doublings = outage.max(INITIAL_DELAY).div_duration_f64(INITIAL_DELAY).log2().round();
    1 + doublings as u32
}
