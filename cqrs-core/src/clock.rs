//! An app's wall clock. Tests replace it, or move it, to control `DelayUntil`, schedules and jobs.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

/// Times are stored in Lua and JSON numbers, which are exact only up to this.
const MAX_MILLIS: u128 = 1 << 53;

/// The end of the year 9999, after which RFC 3339 has no spelling.
const LAST_PRINTABLE_MILLIS: i64 = 253_402_300_799_000;

#[derive(Clone)]
pub(crate) struct Clock {
    read: Arc<dyn Fn() -> SystemTime + Send + Sync>,
    /// Only a test app has them.
    offsets: Option<Arc<Mutex<Offsets>>>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Offsets {
    /// How far the test has put the clock forward.
    pub(crate) advanced: Duration,
    /// How much time its queues have skipped besides, in order to be drained. Schedules do not see it,
    /// or there would always be another tick to drain.
    pub(crate) skipped: Duration,
}

impl Default for Clock {
    fn default() -> Self {
        Self::new(SystemTime::now)
    }
}

impl Clock {
    pub(crate) fn new(read: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        Self { read: Arc::new(read), offsets: None }
    }

    /// The clock of a test app: `given`, or else one that stands still. It can be moved.
    pub(crate) fn for_tests(given: Option<Self>) -> Self {
        let now = SystemTime::now();
        Self { offsets: Some(Arc::default()), ..given.unwrap_or_else(|| Self::new(move || now)) }
    }

    pub(crate) fn offsets(&self) -> Offsets {
        self.offsets.as_ref().map(|offsets| *offsets.lock()).unwrap_or_default()
    }

    pub(crate) fn shift(&self, change: impl FnOnce(&mut Offsets)) {
        if let Some(offsets) = &self.offsets {
            change(&mut offsets.lock());
        }
    }

    pub(crate) fn now(&self) -> SystemTime {
        (self.read)() + self.offsets().advanced
    }

    /// Milliseconds since 1970.
    pub(crate) fn millis(&self) -> i64 {
        self.now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |time| time.as_millis().min(MAX_MILLIS) as i64)
    }

    /// Like [`millis`](Self::millis), as queued messages see it.
    pub(crate) fn queue_millis(&self) -> i64 {
        later(self.millis(), self.offsets().skipped)
    }
}

/// The time that lies `wait` after `now`, in milliseconds.
pub(crate) fn later(now: i64, wait: Duration) -> i64 {
    now.saturating_add(wait.as_millis().try_into().unwrap_or(i64::MAX))
}

/// How long it is from `now` until `time`, both in milliseconds.
pub(crate) fn time_left(time: i64, now: i64) -> Duration {
    Duration::from_millis(time.saturating_sub(now).max(0).unsigned_abs())
}

/// The time of a stored number of milliseconds since 1970.
pub(crate) fn system_time(millis: i64) -> SystemTime {
    UNIX_EPOCH + time_left(millis.min(LAST_PRINTABLE_MILLIS), 0)
}
