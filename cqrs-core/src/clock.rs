//! An app's wall clock. Tests replace it to control `DelayUntil` and schedules.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

/// Times are stored in Lua and JSON numbers, which are exact only up to this.
const MAX_MILLIS: u128 = 1 << 53;

#[derive(Clone)]
pub(crate) struct Clock(pub(crate) Arc<dyn Fn() -> SystemTime + Send + Sync>);

impl Default for Clock {
    fn default() -> Self {
        Self(Arc::new(SystemTime::now))
    }
}

impl Clock {
    pub(crate) fn stopped() -> Self {
        let now = SystemTime::now();
        Self(Arc::new(move || now))
    }

    pub(crate) fn now(&self) -> SystemTime {
        (self.0)()
    }

    /// Milliseconds since 1970.
    pub(crate) fn millis(&self) -> i64 {
        self.now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |time| time.as_millis().min(MAX_MILLIS) as i64)
    }
}
