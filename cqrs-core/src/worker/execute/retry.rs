//! Retry strategies, which decide whether a failed message is tried again, and after what delay.

use std::collections::HashMap;
use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use crate::message::markers::RetryAdvice;
use crate::transport::{RetryPolicy, units};

/// Decides about retries for one transport. A closure with the same signature is a strategy too.
///
/// ```
/// use std::time::Duration;
/// use cqrs_core::{App, FailedAttempt};
///
/// let by_table = |failed: &FailedAttempt<'_>| {
///     let minutes = [1, 5, 30].get(failed.failures() as usize - 1)?;
///     Some(Duration::from_secs(60 * minutes))
/// };
/// App::builder().transport("async", "in-memory://").retry_strategy("async", by_table).build()?;
/// # Ok::<(), cqrs_core::BuildError>(())
/// ```
///
/// A strategy is not asked about an [`Unrecoverable`](crate::Unrecoverable) error, and cannot end the retries
/// of a [`Recoverable`](crate::Recoverable) one.
pub trait RetryStrategy: Send + Sync + 'static {
    /// The wait before the next attempt, or `None` to move the message to its failure store.
    fn delay(&self, failed: &FailedAttempt<'_>) -> Option<Duration>;
}

impl<F: Fn(&FailedAttempt<'_>) -> Option<Duration> + Send + Sync + 'static> RetryStrategy for F {
    fn delay(&self, failed: &FailedAttempt<'_>) -> Option<Duration> {
        self(failed)
    }
}

/// The app's retry strategies, by the names of their transports.
pub(crate) type RetryStrategies = HashMap<String, Arc<dyn RetryStrategy>>;

/// What a [`RetryStrategy`] decides about.
#[derive(Debug)]
pub struct FailedAttempt<'a> {
    pub(crate) name: &'a str,
    pub(crate) handler: Option<&'a str>,
    pub(crate) error: &'a (dyn Error + Send + Sync + 'static),
    pub(crate) failures: u32,
    pub(crate) policy: RetryPolicy,
}

impl FailedAttempt<'_> {
    /// The message's name on the wire.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The handler, unless the message failed before it reached one.
    pub fn handler(&self) -> Option<&str> {
        self.handler
    }

    /// The error with which the attempt failed.
    pub fn error(&self) -> &(dyn Error + Send + Sync + 'static) {
        self.error
    }

    /// How often the message has failed since it was sent or last replayed: at least once.
    ///
    /// For an ordinary error, this leaves out the attempts that ended in a [`Recoverable`](crate::Recoverable)
    /// one, and those of workers that did not know the message.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// What the options of the transport and the handler would decide.
    pub fn default_delay(&self) -> Option<Duration> {
        (self.failures <= self.policy.max_retries).then(|| self.policy.delay(self.failures))
    }

    /// The wait before the next attempt, or `None` if this was the last.
    pub(crate) fn decide(
        &self,
        advice: Option<RetryAdvice>,
        strategy: Option<&dyn RetryStrategy>,
    ) -> Option<Duration> {
        // If the strategy panics, fall back to the default, so that the message keeps its retries.
        let usual = || {
            strategy
                .and_then(|own| catch_unwind(AssertUnwindSafe(|| own.delay(self))).ok())
                .unwrap_or_else(|| self.default_delay())
        };
        let delay = match advice {
            Some(RetryAdvice::Never) => return None,
            Some(RetryAdvice::Defer(after)) => after,
            Some(RetryAdvice::Always(after)) => {
                after.or_else(usual).unwrap_or_else(|| self.policy.delay(self.failures))
            }
            None => usual()?,
        };
        Some(delay.min(units::MAX_DURATION))
    }
}
