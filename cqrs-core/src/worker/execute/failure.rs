//! What becomes of an attempt that has failed.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use super::attempt::{Attempt, Interrupted};
use crate::bus::Handler;
use crate::codec::{History, Packet, header};
use crate::message::markers::{self, Advice};
use crate::message::text::{clip, printable};
use crate::message::{BusError, DispatchError, ErrorKind, Failure, MessageKind};
use crate::telemetry::spans;
use crate::transport::{Outgoing, TransportErrorKind, Verdict, unknown_outcome_backoff};
use crate::worker::events::{AttemptInfo, FailureCause, MessageFailed, MessageRetried};
use crate::worker::report::AttemptOutcome;
use crate::worker::{FailedAttempt, LOG};

/// How long a message that has failed for good waits while its failure transport is away.
const STORE_RETRY_DELAY: Duration = Duration::from_secs(1);

/// One handler's part in a failed attempt.
pub(crate) struct AttemptError {
    handler: Option<Arc<Handler>>,
    error: Arc<dyn Error + Send + Sync>,
    advice: Option<Advice>,
    /// Whether it is that this program cannot decode the message, or lacks its subscribers.
    is_undeliverable: bool,
}

impl AttemptError {
    fn new(handler: Option<&Arc<Handler>>, error: Arc<dyn Error + Send + Sync>) -> Self {
        Self {
            handler: handler.cloned(),
            advice: markers::advice(&*error),
            error,
            is_undeliverable: false,
        }
    }

    pub(crate) fn has_handler(&self) -> bool {
        self.handler.is_some()
    }

    pub(crate) fn crash() -> Self {
        let text = "the process died, or lost its lease, while this message ran alone";
        Self::new(None, Arc::new(BusError::new(ErrorKind::Crashed, text)))
    }

    /// A type that is unknown here may be known to a newer worker, so only bad bytes are final.
    pub(crate) fn undeliverable(error: BusError) -> Self {
        Self {
            handler: None,
            advice: (error.kind() == ErrorKind::Codec).then_some(Advice::Never),
            error: Arc::new(error),
            is_undeliverable: true,
        }
    }

    pub(crate) fn from_failure(
        failure: Failure,
        kind: MessageKind,
        handlers: &[Arc<Handler>],
    ) -> Vec<Self> {
        let sole = handlers.first().filter(|_| kind != MessageKind::Event);
        match failure {
            DispatchError::Subscribers(failed) if kind == MessageKind::Event => failed
                .into_iter()
                .map(|one| {
                    Self::new(
                        handlers.iter().find(|handler| *handler.name == *one.subscriber()),
                        one.into_error(),
                    )
                })
                .collect(),
            DispatchError::Invalid(_) => {
                vec![Self { advice: Some(Advice::Never), ..Self::new(sole, Arc::new(failure)) }]
            }
            other => vec![Self::new(sole, other.into_cause().into())],
        }
    }
}

/// Records the faults, and then retries the message or stores it.
pub(crate) async fn retry_or_store(
    mut attempt: Attempt<'_>,
    errors: Vec<AttemptError>,
) -> Result<AttemptOutcome, Interrupted> {
    let (context, info) = (attempt.context, attempt.info());
    attempt.history.attempts = info.attempt;
    let mut wait = attempt.has_untried.then_some(Duration::ZERO);
    let mut causes = Vec::new();
    for fault in errors {
        let delay = record_error(&mut attempt, &info, &fault);
        wait = wait.max(delay);
        causes.push(FailureCause {
            handler: fault.handler.map(|handler| Arc::clone(&handler.name)),
            error: fault.error,
            will_retry: delay.is_some(),
        });
    }

    if wait.is_some() && is_too_large_to_retry(&attempt) {
        wait = None;
        causes.iter_mut().for_each(|cause| cause.will_retry = false);
    }
    let outcome = match wait {
        Some(delay) => {
            let headers = attempt.history.headers(&attempt.message.packet);
            attempt.message.settle(Verdict::Retry { headers, delay });
            AttemptOutcome::Retried
        }
        None => store(attempt).await?,
    };
    for cause in causes {
        context.emitter.emit(|| MessageFailed(info.clone(), cause)).await;
    }
    if let Some(delay) = wait {
        context.emitter.emit(|| MessageRetried(info, delay)).await;
    }
    Ok(outcome)
}

/// A broker would put such a message into its own store, and pass the failure transport by.
fn is_too_large_to_retry(attempt: &Attempt<'_>) -> bool {
    let (queue, packet) = (attempt.queue(), &attempt.message.packet);
    let copy = || {
        Outgoing::new(
            Packet::new(attempt.history.headers(packet), packet.body.clone()),
            Duration::ZERO,
        )
    };
    queue.settings.failure_transport.is_some() && queue.backend.check(&copy()).is_err()
}

/// How often the message has failed, as far as this fault's retries go. Neither a `Recoverable`
/// error, nor an attempt by a program that does not know the message, uses up a handler's retries.
fn count_failures(history: &mut History, fault: &AttemptError) -> u32 {
    let handler = fault.handler.as_ref().map(|handler| &*handler.stored_name);
    match fault.advice {
        Some(Advice::Always(_)) => {
            let count =
                history.recoverable.entry(handler.unwrap_or_default().to_owned()).or_default();
            *count = count.saturating_add(1);
            history.failures()
        }
        _ if fault.is_undeliverable => history.counted(handler),
        _ => history.counted(handler).saturating_sub(history.unknown),
    }
}

/// Adds one fault to the history and the log, and returns the wait before its next try.
fn record_error(
    attempt: &mut Attempt<'_>,
    info: &AttemptInfo,
    fault: &AttemptError,
) -> Option<Duration> {
    let queue = Arc::clone(attempt.origin_queue());
    let handler = fault.handler.as_ref().map(|handler| &*handler.name);
    let failed = FailedAttempt {
        name: &info.name,
        handler,
        error: &*fault.error,
        failures: count_failures(&mut attempt.history, fault).max(1),
        backoff: fault
            .handler
            .iter()
            .fold(queue.settings.retry_policy, |backoff, handler| backoff.with(&handler.retry)),
    };
    let delay =
        failed.decide(fault.advice, attempt.context.strategies.get(&*queue.name).map(|own| &**own));

    let causes = markers::causes(&*fault.error);
    spans::fail(&attempt.telemetry.span, &causes.join(": "));
    attempt.history.record(handler, &causes, queue.settings.max_error_size);
    let given_up = fault.handler.iter().filter(|_| delay.is_none());
    attempt.history.given_up.extend(given_up.map(|handler| handler.stored_name.to_string()));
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
    delay
}

/// Moves a message to its failure store. Until the store has it, it stays in its queue.
pub(crate) async fn store(attempt: Attempt<'_>) -> Result<AttemptOutcome, Interrupted> {
    attempt.free_deduplication_key(|_| true).await?;
    let Attempt { context, message, history, .. } = attempt;
    let queue = message.queue();
    let mut stored = history.clone();
    stored.forgive();
    stored.origin.get_or_insert_with(|| queue.name.to_string());
    let headers = stored.headers(&message.packet);

    let Some(other) = queue
        .settings
        .failure_transport
        .as_deref()
        .and_then(|name| context.app.transport(name)?.queue.as_ref())
    else {
        message.settle(Verdict::Fail { headers });
        return Ok(AttemptOutcome::Failed);
    };
    let mut copy = message.packet.clone();
    stored.ordering_key = copy.headers.remove(header::ORDERING_KEY).or(stored.ordering_key);
    if stored.origin.as_deref() == Some(&queue.name) {
        stored.reader =
            copy.headers.get(header::QUEUE).or(queue.settings.readers().first()).cloned();
    }
    copy.headers = stored.headers(&copy);
    let copy = Outgoing::new(copy, Duration::ZERO);
    let sent = match other.backend.check(&copy) {
        Ok(()) => other.write(vec![copy]).await,
        Err(error) => Err(error.with_kind(TransportErrorKind::Permanent)),
    };
    let Err(error) = sent else {
        message.settle(Verdict::Done);
        return Ok(AttemptOutcome::Failed);
    };
    let (was_condemned, mut history) = (history.condemned, History { condemned: true, ..history });
    let delay = match error.kind() {
        TransportErrorKind::Permanent => {
            tracing::warn!(target: LOG, transport = &*queue.name, %error, "its failure transport cannot take a message, so it goes to the transport's own store");
            message.settle(Verdict::Fail { headers });
            return Ok(AttemptOutcome::Failed);
        }
        TransportErrorKind::UnknownOutcome => {
            history.unknown_outcomes = history.unknown_outcomes.saturating_add(1);
            unknown_outcome_backoff(history.unknown_outcomes)
        }
        TransportErrorKind::Transient => STORE_RETRY_DELAY,
    };
    if !was_condemned {
        let error = other.send_failed(error);
        tracing::error!(target: LOG, transport = &*queue.name, %error, "a failed message stays in its queue until its failure transport is back");
    }
    let headers = history.headers(&message.packet);
    message.settle(Verdict::Retry { headers, delay });
    Ok(AttemptOutcome::Released)
}
