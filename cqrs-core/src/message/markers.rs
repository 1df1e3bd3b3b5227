//! The errors [`Recoverable`], [`Unrecoverable`] and [`Defer`], with which a handler tells a worker
//! whether to retry, and the functions that search an error's chain of causes.

use std::error::Error;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::{BoxError, BusError};

/// How many causes of an error are followed. This guards against an error that is its own source.
const MAX_CHAIN_LENGTH: usize = 64;

/// A longer delay would overflow the clocks that it is added to.
const MAX_DEFERRAL: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// What an error says about retrying.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetryAdvice {
    /// Do not retry.
    Never,
    /// Retry even past `max_retries`, after this delay or else after the usual backoff.
    Always(Option<Duration>),
    /// Run again after this delay. Nothing has failed.
    Defer(Duration),
}

/// Holds a marker's advice, and is returned as the marker's `source()`.
///
/// Wrappers such as `#[error(transparent)]` hide the marker itself from a downcast, but they
/// forward its source, so the tag can still be found.
#[derive(Debug)]
struct Tag {
    advice: RetryAdvice,
    error: BoxError,
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.advice {
            RetryAdvice::Never => "a retry cannot help",
            RetryAdvice::Always(_) => "a retry can help",
            RetryAdvice::Defer(_) => "it is to run again later",
        })
    }
}

impl Error for Tag {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.error.source()
    }
}

/// A permanent error: a worker moves the message straight to the failure store (dead-letter queue),
/// without a retry.
///
/// The marker is still recognised behind `?`, anyhow's `context`, `#[error(transparent)]` and a
/// nested dispatch.
#[derive(Debug)]
pub struct Unrecoverable(Tag);

impl Unrecoverable {
    /// Marks `error` as permanent.
    pub fn new(error: impl Into<BoxError>) -> Self {
        Self(Tag { advice: RetryAdvice::Never, error: error.into() })
    }

    /// Returns the wrapped error.
    pub fn inner(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.0.error
    }
}

/// A transient error: a worker retries the message even past `max_retries`.
///
/// The marker is still recognised behind `?`, anyhow's `context`, `#[error(transparent)]` and a
/// nested dispatch.
#[derive(Debug)]
pub struct Recoverable(Tag);

impl Recoverable {
    /// Marks `error` as transient.
    pub fn new(error: impl Into<BoxError>) -> Self {
        Self(Tag { advice: RetryAdvice::Always(None), error: error.into() })
    }

    /// Retries after `delay`, in place of the usual backoff.
    #[must_use]
    pub fn after(mut self, delay: Duration) -> Self {
        self.0.advice = RetryAdvice::Always(Some(delay));
        self
    }

    /// Returns the wrapped error.
    pub fn inner(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.0.error
    }
}

/// Not a failure: a worker puts the message back, and runs it again later.
///
/// It counts as no attempt, and logs no warning. Like any error, it rolls the unit of work back. It is
/// still recognised behind `?`, anyhow's `context`, `#[error(transparent)]` and a nested dispatch.
#[derive(Debug)]
#[doc(alias("snooze", "reschedule"))]
pub struct Defer(Tag);

impl Defer {
    /// Runs the message again after `delay`.
    pub fn after(delay: Duration) -> Self {
        let delay = delay.min(MAX_DEFERRAL);
        Self(Tag {
            advice: RetryAdvice::Defer(delay),
            error: format!("deferred for {delay:?}").into(),
        })
    }
}

macro_rules! marker {
    ($name:ident) => {
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.error.fmt(f)
            }
        }

        impl Error for $name {
            fn source(&self) -> Option<&(dyn Error + 'static)> {
                Some(&self.0)
            }
        }
    };
}

marker!(Unrecoverable);
marker!(Recoverable);
marker!(Defer);

/// Iterates over an error and its causes.
pub(super) fn chain<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source()).take(MAX_CHAIN_LENGTH)
}

/// Returns the advice of the outermost marker in the chain of `error`.
pub(crate) fn advice(error: &(dyn Error + 'static)) -> Option<RetryAdvice> {
    catch_unwind(AssertUnwindSafe(|| {
        chain(error).find_map(|link| Some(link.downcast_ref::<Tag>()?.advice))
    }))
    .ok()?
}

/// Returns the text of `error` and of each of its causes. Panics are caught, because a user's
/// `Display` may panic on untrusted data.
pub(crate) fn causes(error: &(dyn Error + 'static)) -> Vec<String> {
    let texts = || chain(error).filter(|link| !link.is::<Tag>()).map(ToString::to_string).collect();
    catch_unwind(AssertUnwindSafe(texts)).unwrap_or_else(|panic| {
        vec![format!("an error that cannot be shown: {}", BusError::panicked(&*panic))]
    })
}
