//! Runs the `#[failure_handler]` of a message that has failed for good.
//!
//! The message first goes back to its queue, with that fact in its history. So no crash can make its
//! handlers run again, or skip the failure handler. Its next deliveries run only that, and once it has
//! succeeded or has no retry left, the message goes to its failure store.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::attempt::{Attempt, Interrupted};
use super::error::AttemptError;
use super::permits::Permits;
use super::slots::Slot;
use super::{dead_letter, failure, poison};
use crate::bus::delivery::{enlist_inbox, hold_while_blocking};
use crate::bus::{AfterCommit, Delivery, ExecutionControl, Frame, Handler, HandlerRun};
use crate::message::markers::RetryAdvice;
use crate::message::{BusError, Envelope, Failure, MessageKind, Payload};
use crate::transaction::{Inbox, InboxKey};
use crate::transport::Verdict;
use crate::worker::failed::{AttemptFailure, Facts, FailedInput, FailureHandlers};
use crate::worker::report::AttemptOutcome;
use crate::worker::{FailedAttempt, LOG};

impl Attempt<'_> {
    /// The failure handler for the message, found without decoding it.
    fn failure_handler(&self) -> Option<&Arc<Handler>> {
        let app = &self.context.app;
        let all = app.extensions.get::<FailureHandlers>()?;
        let name =
            self.telemetry.decoded.get().map_or_else(|| self.info().name, |it| (*it).to_owned());
        all.0.get(&app.on_wire.get(&*name)?.key.id)
    }

    /// Puts the message back, for an attempt of its failure handler after `failures` that have failed.
    fn put_back_for_failure_handler(mut self, failures: u32, delay: Duration) -> AttemptOutcome {
        self.history.failure_handler = Some(failures);
        let headers = self.history.headers(&self.message.packet);
        self.message.settle(Verdict::Retry { headers, delay });
        AttemptOutcome::Released
    }
}

/// Passes a message that has just failed for good to its failure handler, or else to its failure store.
pub(super) async fn begin(attempt: Attempt<'_>) -> Result<AttemptOutcome, Interrupted> {
    let may_be_readable = attempt.telemetry.decoded.get().is_some() || attempt.history.suspect;
    if !may_be_readable || attempt.failure_handler().is_none() {
        return dead_letter::store(attempt).await;
    }
    if failure::is_too_large_to_retry(&attempt) {
        tracing::error!(target: LOG, id = %attempt.info().id, "a message is too large for its queue to take it back, so its failure handler does not run");
        return dead_letter::store(attempt).await;
    }
    attempt.free_deduplication_key(|_| true).await?;
    Ok(attempt.put_back_for_failure_handler(0, Duration::ZERO))
}

/// One attempt of the failure handler, after `failures` that have failed.
pub(super) async fn run(
    mut attempt: Attempt<'_>,
    failures: u32,
    slot: &Slot,
    after: &AfterCommit,
) -> Result<AttemptOutcome, Interrupted> {
    let has_crashed = poison::crashed_in_isolation(&attempt.message, &attempt.history);
    let envelope = if has_crashed { None } else { attempt.reopen().ok() };
    // A deploy may have removed the function, or made the message unreadable.
    let handler = attempt.failure_handler().filter(|_| has_crashed || envelope.is_some());
    let Some(handler) = handler.cloned() else { return dead_letter::store(attempt).await };

    let handlers = [Arc::clone(&handler)];
    let mut errors = match envelope {
        None => vec![AttemptError::crash()],
        Some(envelope) => {
            attempt.wait_for_database(&handlers, slot).await?;
            let causation = Arc::clone(&envelope.parts.causation);
            let outcome = AssertUnwindSafe(call(&attempt, &handler, envelope, slot, after))
                .catch_unwind()
                .await;
            attempt.interruption = causation.interruption();
            match outcome.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into())) {
                Ok(()) => return dead_letter::store(attempt).await,
                Err(failure) => {
                    AttemptError::from_failure(failure, MessageKind::Command, &handlers)
                }
            }
        }
    };
    attempt.history.suspect = has_crashed;
    if attempt.is_excused(&errors) {
        attempt.put_back(&errors);
        return Err(Interrupted);
    }

    let error = AttemptError { handler: Some(Arc::clone(&handler)), ..errors.remove(0) };
    if let Some(RetryAdvice::Defer(delay)) = error.advice {
        attempt.put_back_for_failure_handler(failures, delay);
        return Ok(AttemptOutcome::Deferred);
    }
    let (info, failures) = (attempt.info(), failures.saturating_add(1));
    let policy = attempt.origin_queue().settings.retry_policy.with(&handler.retry);
    let failed = FailedAttempt {
        name: &info.name,
        handler: Some(&handler.name),
        error: &*error.error,
        failures,
        policy,
    };
    let delay = failure::decide(&attempt, &failed, &error);
    failure::record(&mut attempt, &info, &error, delay);
    let Some(delay) = delay else { return dead_letter::store(attempt).await };
    attempt.put_back_for_failure_handler(failures, delay);
    Ok(AttemptOutcome::Retried)
}

/// Runs the function in a unit of work of its own. In an app with a database, it takes effect once for
/// each time that the message fails for good.
async fn call(
    attempt: &Attempt<'_>,
    handler: &Arc<Handler>,
    mut envelope: Envelope,
    slot: &Slot,
    after: &AfterCommit,
) -> Result<(), Failure> {
    let (history, parts) = (&attempt.history, &mut *envelope.parts);
    slot.describe(parts.ty.name(), parts.causation.id());
    let errors =
        history.errors.iter().filter(|error| error.handler.as_deref() != Some(&handler.name));
    let mut earlier: Vec<AttemptFailure> = errors.cloned().map(AttemptFailure).collect();
    let last = earlier.pop().unwrap_or_default();
    let facts = Facts {
        id: parts.causation.id(),
        stamps: parts.stamps.clone(),
        attempts: history.attempts,
        earlier,
        last,
    };
    let input = Payload::Owned(Box::new(FailedInput(parts.payload.take().into_shared(), facts)));

    let permits = Permits::new(&attempt.context.batches, slot, &attempt.message);
    let permit = permits.acquire(handler).await;
    let frame = Frame::with_causation(
        &attempt.context.app,
        parts.ty,
        parts.stamps.clone(),
        Arc::clone(&parts.causation),
    )
    .pooled();
    hold_while_blocking(handler, &permit, &frame)?;
    let name = format!("{} after {}", handler.stored_name, history.attempts).into();
    let key = InboxKey::new(frame.causation(), &name, None);
    frame.set_delivery(|| Delivery::Keyed(Box::new(key.clone())))?;
    let inbox = enlist_inbox(&frame, |_| vec![key])?;
    let running = HandlerRun::new(handler, input, frame, Some(after));
    Inbox::unless_repeated(inbox.as_deref(), running)
        .await
        .map_or(Ok(()), |outcome| outcome.map(drop))
}
