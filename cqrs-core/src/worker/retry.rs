//! Decides whether a failure is tried again, and when.

use std::time::Duration;

use crate::message::markers::Advice;
use crate::transport::{Settings, units};

/// The wait after the `failures`-th failure, or `None` if that was the last attempt.
pub(super) fn delay(
    settings: &Settings,
    failures: u32,
    advice: Option<Advice>,
) -> Option<Duration> {
    match advice {
        Some(Advice::Never) => None,
        Some(Advice::Always(Some(delay))) => Some(delay.min(units::LONGEST)),
        None if failures > settings.max_retries => None,
        _ => Some(backoff(settings, failures)),
    }
}

fn backoff(settings: &Settings, failures: u32) -> Duration {
    let ceiling: f64 = settings.retry_max_delay.as_secs_f64();
    let growth: f64 =
        settings.retry_multiplier.powf(f64::from(failures.saturating_sub(1))).min(f64::MAX);
    let plain: f64 = (settings.retry_delay.as_secs_f64() * growth).min(ceiling);
    // Drawn below the ceiling, not cut at it, so that messages at the ceiling stay spread out.
    let (least, most): (f64, f64) = (
        plain * (1.0 - settings.retry_jitter),
        (plain * (1.0 + settings.retry_jitter)).min(ceiling),
    );
    Duration::from_secs_f64(least + (most - least) * fastrand::f64())
}
