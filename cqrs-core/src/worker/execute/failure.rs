//! Ends a failed attempt: records its errors, and retries the message or gives it up.

use std::sync::Arc;
use std::time::Duration;

use super::attempt::{Attempt, Interrupted};
use super::error::AttemptError;
use super::failure_handler;
use super::slots::Slot;
use crate::codec::{History, Packet};
use crate::message::markers::{self, RetryAdvice};
use crate::message::text::{clip, printable};
use crate::telemetry::spans;
use crate::transport::{Outgoing, Verdict};
use crate::worker::events::{AttemptInfo, FailureCause, MessageFailed, MessageRetried};
use crate::worker::report::AttemptOutcome;
use crate::worker::{FailedAttempt, LOG};

/// Records the errors, and then schedules a retry or gives the message up. The message is retried if any
/// handler has a retry left, after the longest of their delays.
pub(crate) async fn retry_or_store(
    mut attempt: Attempt<'_>,
    mut errors: Vec<AttemptError>,
    slot: &Slot,
) -> Result<AttemptOutcome, Interrupted> {
    let context = attempt.context;
    let info = attempt.info();
    let deferrals: Vec<_> = errors.extract_if(.., |error| error.deferral().is_some()).collect();
    let mut wait = deferrals.iter().filter_map(AttemptError::deferral).max();
    let is_deferred = errors.is_empty() && wait.is_some();
    if !is_deferred {
        attempt.history.attempts = info.attempt;
        // Another subscriber has failed, and that attempt must not count against these.
        for deferral in &deferrals {
            count_failures(&mut attempt.history, deferral);
        }
    }
    wait = wait.max(attempt.has_untried.then_some(Duration::ZERO));

    let mut causes = Vec::new();
    for attempt_error in errors {
        let delay = record_error(&mut attempt, &info, &attempt_error);
        wait = wait.max(delay);
        causes.push(FailureCause {
            handler: attempt_error.handler.map(|handler| Arc::clone(&handler.name)),
            error: attempt_error.error,
            will_retry: delay.is_some(),
        });
    }
    if wait.is_some() && !is_deferred && is_too_large_to_retry(&attempt) {
        wait = None;
        causes.iter_mut().for_each(|cause| cause.will_retry = false);
    }

    let outcome = match wait {
        Some(delay) => {
            attempt.end_run().await;
            let headers = attempt.history.headers(&attempt.message.packet);
            attempt.message.settle(Verdict::Retry { headers, delay });
            if is_deferred {
                return Ok(AttemptOutcome::Deferred);
            }
            AttemptOutcome::Retried
        }
        None => match attempt.fail(slot).await? {
            None => failure_handler::begin(attempt).await?,
            Some(dismissal) => return attempt.dismiss(dismissal, slot).await,
        },
    };
    for cause in causes {
        context.emitter.emit(|| MessageFailed(info.clone(), cause)).await;
    }
    if let Some(delay) = wait {
        context.emitter.emit(|| MessageRetried(info, delay)).await;
    }
    Ok(outcome)
}

/// Whether the message with its new history exceeds the back end's size limit. A broker would move
/// such a retry to its own failure store, and so bypass the failure transport.
pub(super) fn is_too_large_to_retry(attempt: &Attempt<'_>) -> bool {
    let queue = attempt.queue();
    let packet = &attempt.message.packet;
    let copy = || {
        Outgoing::new(
            Packet::new(attempt.history.headers(packet), packet.body.clone()),
            Duration::ZERO,
        )
    };
    queue.settings.failure_transport.is_some() && queue.backend.check(&copy()).is_err()
}

/// How many of the message's failures count for the retry decision on this error. Neither a
/// `Recoverable` error nor an attempt by a program that does not know the message uses up a
/// handler's retries.
fn count_failures(history: &mut History, attempt_error: &AttemptError) -> u32 {
    let handler = attempt_error.handler.as_ref().map(|handler| &*handler.stored_name);
    match attempt_error.advice {
        Some(RetryAdvice::Always(_) | RetryAdvice::Defer(_)) => {
            let count =
                history.recoverable.entry(handler.unwrap_or_default().to_owned()).or_default();
            *count = count.saturating_add(1);
            history.failures()
        }
        _ if attempt_error.is_undeliverable => history.counted(handler),
        _ => history.counted(handler).saturating_sub(history.unknown),
    }
}

/// Decides on one error, and records it. Returns the delay before the retry, or `None` if the
/// handler has no retry left.
fn record_error(
    attempt: &mut Attempt<'_>,
    info: &AttemptInfo,
    attempt_error: &AttemptError,
) -> Option<Duration> {
    let mut policy = attempt.origin_queue().settings.retry_policy;
    if let Some(handler) = &attempt_error.handler {
        policy = policy.with(&handler.retry);
    }
    let failed = FailedAttempt {
        name: &info.name,
        handler: attempt_error.handler.as_ref().map(|handler| &*handler.name),
        error: &*attempt_error.error,
        failures: count_failures(&mut attempt.history, attempt_error).max(1),
        policy,
    };
    let delay = decide(attempt, &failed, attempt_error);
    if let Some(handler) = &attempt_error.handler
        && delay.is_none()
    {
        attempt.history.given_up.push(handler.stored_name.to_string());
    }
    record(attempt, info, attempt_error, delay);
    delay
}

/// Asks the transport's retry strategy.
pub(super) fn decide(
    attempt: &Attempt<'_>,
    failed: &FailedAttempt<'_>,
    attempt_error: &AttemptError,
) -> Option<Duration> {
    let strategy = attempt.context.strategies.get(&*attempt.origin_queue().name);
    failed.decide(attempt_error.advice, strategy.map(|own| &**own))
}

/// Adds one error to the history, the span and the log. `delay` is that before its retry.
pub(super) fn record(
    attempt: &mut Attempt<'_>,
    info: &AttemptInfo,
    attempt_error: &AttemptError,
    delay: Option<Duration>,
) {
    let queue = Arc::clone(attempt.origin_queue());
    let handler = attempt_error.handler.as_ref().map(|handler| &*handler.name);
    let causes = markers::causes(&*attempt_error.error);
    spans::fail(
        &attempt.telemetry.span,
        spans::error_kind(&*attempt_error.error),
        &causes.join(": "),
    );
    attempt.history.record(handler, &causes, queue.settings.max_error_size);
    tracing::warn!(
        target: LOG,
        name = %printable(&info.name),
        id = %info.id,
        transport = &*queue.name,
        handler,
        attempt = info.attempt,
        error = %printable(&clip(&causes.join(": "), queue.settings.max_error_size)),
        retry_in = delay.map(tracing::field::debug),
        "{}",
        if delay.is_some() { "failed, and will be retried" } else { "failed for good" }
    );
}
