//! Decides whether a failed tick is tried again, and when.

use std::time::Duration;

use super::Schedule;
use super::progress::Claim;
use crate::LOG;
use crate::backoff::Backoff;
use crate::message::markers::{self, RetryAdvice};
use crate::message::text::{clip, printable};
use crate::message::{DispatchError, ErrorKind, Failure};
use crate::transport::{RetryPolicy, TransportError, TransportErrorKind, unknown_outcome_backoff};

/// The delays between tries while a transport or the database is unreachable.
const OUTAGE_BACKOFF: Backoff =
    Backoff::new(Duration::from_secs(1), Duration::from_secs(10)).with_jitter(0.1);

/// Longer errors are clipped before they are stored.
const MAX_ERROR_SIZE: usize = 1000;

/// What is stored about a failed attempt at a tick.
pub(super) struct FailedTick {
    pub(super) error: String,
    /// The claim with its new counts, and the delay before the retry. `None` gives the tick up.
    pub(super) retry: Option<(Claim, Duration)>,
}

impl Schedule {
    /// Logs a failure, and decides on the retry. An outage is retried for as long as it lasts.
    /// `is_interrupted` says that the database has failed the tick's transaction.
    pub(super) fn plan_retry(
        &self,
        claim: Claim,
        failure: Failure,
        is_interrupted: bool,
    ) -> FailedTick {
        let send_error = match &failure {
            DispatchError::Bus(error) => error.inner().and_then(|it| it.downcast_ref()),
            _ => None,
        };
        let send_error = send_error.map(TransportError::kind);
        // A failure counts only once it is stored in the shared state. If that state is in the
        // database, a database error that gets counted cannot have been an outage.
        let is_outage = is_interrupted
            || match failure.kind() {
                Some(ErrorKind::Database) => !self.shared_state.is_in_database(),
                kind => {
                    kind == Some(ErrorKind::Transport)
                        && send_error != Some(TransportErrorKind::Permanent)
                }
            };
        let cause = failure.into_cause();
        let policy = RetryPolicy::default();
        let advice = markers::advice(&*cause).filter(|_| !is_interrupted);
        let is_excused =
            is_outage || matches!(advice, Some(RetryAdvice::Always(_) | RetryAdvice::Defer(_)));
        let next = Claim {
            failures: claim.failures.saturating_add(1),
            excused: claim.excused.saturating_add(is_excused.into()),
            ..claim
        };
        let counted = next.failures.saturating_sub(next.excused);
        let wait = match advice {
            Some(RetryAdvice::Never) => None,
            Some(RetryAdvice::Defer(wait)) => Some(wait),
            Some(RetryAdvice::Always(wait)) => {
                Some(wait.unwrap_or_else(|| policy.delay(next.failures)))
            }
            None if is_outage && send_error == Some(TransportErrorKind::UnknownOutcome) => {
                Some(unknown_outcome_backoff(next.failures))
            }
            None if is_outage => Some(OUTAGE_BACKOFF.delay(next.failures)),
            None => (counted <= policy.max_retries).then(|| policy.delay(counted)),
        };
        let error = clip(&markers::causes(&*cause).join(": "), MAX_ERROR_SIZE);
        let schedule = self.name();
        let shown = printable(&error);
        match wait {
            _ if matches!(advice, Some(RetryAdvice::Defer(_))) => {}
            Some(wait) => {
                tracing::warn!(target: LOG, schedule, error = %shown, retry_in = ?wait, "a tick failed, and will be retried")
            }
            None => {
                tracing::error!(target: LOG, schedule, error = %shown, "a tick failed for good")
            }
        }
        FailedTick { error, retry: wait.map(|wait| (next, wait)) }
    }
}
