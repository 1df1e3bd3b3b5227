//! Tracks outages of a back end: logs the start and the end of each once, and paces the retries.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::stall::Stall;
use crate::worker::LOG;

const INITIAL_DELAY: Duration = Duration::from_millis(50);
const BACKOFF: Backoff = Backoff::new(INITIAL_DELAY, Duration::from_secs(5)).with_jitter(0.2);

const FORGET_JOBS_AFTER: Duration = Duration::from_secs(30);

/// The ways in which a worker uses a back end. Each is tracked separately, since reads can work
/// while writes fail.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Fetch,
    Renew,
    Settle,
    /// Freeing a deduplication key in the state that workers share.
    SharedState,
    /// Reading or ending the record of a job.
    Jobs,
}

pub(crate) struct OutageTracker {
    name: Arc<str>,
    /// For each [`Operation`], its outage if its latest try has failed.
    outages: Mutex<[Option<Outage>; 5]>,
}

struct Outage {
    /// By the runtime's clock, which a test may have paused.
    since: Instant,
    failed_at: Instant,
    stall: Stall,
}

impl OutageTracker {
    pub(crate) fn new(name: Arc<str>) -> Self {
        Self { name, outages: Mutex::default() }
    }

    /// Records a failure, and returns the delay before the next try.
    pub(crate) fn record_failure(&self, operation: Operation, error: &dyn Display) -> Duration {
        let name = &*self.name;
        let mut outages = self.outages.lock();
        if outages.iter().all(Option::is_none) {
            tracing::error!(target: LOG, transport = name, %error, "the back end is away; waiting for it");
        }
        let outage = outages[operation as usize].get_or_insert_with(|| {
            let what = match operation {
                Operation::Fetch => format!("transport `{name}` has been away"),
                Operation::Renew => {
                    format!("the leases on transport `{name}` could not be renewed")
                }
                Operation::Settle => format!("messages of transport `{name}` could not be settled"),
                Operation::SharedState => {
                    format!("deduplication keys of transport `{name}` could not be freed")
                }
                Operation::Jobs => {
                    format!("the jobs of transport `{name}` have waited for their records")
                }
            };
            Outage {
                since: Instant::now(),
                failed_at: Instant::now(),
                stall: Stall::blocked(what, "", std::time::Instant::now()),
            }
        });
        outage.failed_at = Instant::now();
        outage.stall.detail = error.to_string();
        BACKOFF.delay(backoff_step(outage.since.elapsed()))
    }

    pub(crate) fn record_success(&self, operation: Operation) {
        let mut outages = self.outages.lock();
        if outages[operation as usize].take().is_some() && outages.iter().all(Option::is_none) {
            tracing::warn!(target: LOG, transport = &*self.name, "the back end is back");
        }
    }

    /// Whether the latest try of `operation` has failed.
    pub(crate) fn affects(&self, operation: Operation) -> bool {
        self.outages.lock()[operation as usize].is_some()
    }

    pub(crate) fn stall(&self, operation: Operation) -> Option<Stall> {
        // A job that has gone back to its queue may never return to this worker.
        let is_over = |outage: &mut Outage| outage.failed_at.elapsed() > FORGET_JOBS_AFTER;
        self.outages.lock()[Operation::Jobs as usize].take_if(is_over);
        Some(self.outages.lock()[operation as usize].as_ref()?.stall.clone())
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
