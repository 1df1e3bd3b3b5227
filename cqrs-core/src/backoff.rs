//! Exponential backoff: how long to wait before the next try of anything that has failed.

use std::time::Duration;

/// Delays that grow by a factor with each failure, up to a maximum.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff {
    initial: Duration,
    max: Duration,
    multiplier: f64,
    jitter: f64,
}

impl Backoff {
    /// Delays that double from `initial` to `max`, without jitter.
    pub(crate) const fn new(initial: Duration, max: Duration) -> Self {
        Self { initial, max, multiplier: 2.0, jitter: 0.0 }
    }

    pub(crate) const fn with_multiplier(self, multiplier: f64) -> Self {
        Self { multiplier, ..self }
    }

    /// Spreads each delay by this fraction, from 0 to 1, in both directions.
    pub(crate) const fn with_jitter(self, jitter: f64) -> Self {
        Self { jitter, ..self }
    }

    /// The delay after `failures` failures in a row, counted from 1.
    pub(crate) fn delay(&self, failures: u32) -> Duration {
        let max = self.max.as_secs_f64();
        let growth = self.multiplier.powf(f64::from(failures.saturating_sub(1))).min(f64::MAX);
        let base = (self.initial.as_secs_f64() * growth).min(max);
        // Drawn below the maximum and not cut off at it, so that delays at the maximum stay spread out.
        let (low, high) = (base * (1.0 - self.jitter), (base * (1.0 + self.jitter)).min(max));
        Duration::from_secs_f64(low + (high - low) * fastrand::f64())
    }

    /// The delays after the first failure, the second, and so on.
    pub(crate) fn delays(self) -> impl Iterator<Item = Duration> {
        (1..=u32::MAX).map(move |failures| self.delay(failures))
    }
}
