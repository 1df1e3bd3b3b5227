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
use crate::worker::events::{Cause, MessageFailed, MessageRetried, Subject};
use crate::worker::report::Fate;
use crate::worker::{FailedAttempt, LOG};

/// How long a message that has failed for good waits while its failure transport is away.
const STORE_PAUSE: Duration = Duration::from_secs(1);

/// One handler's part in a failed attempt.
pub(crate) struct Fault {
    handler: Option<Arc<Handler>>,
    error: Arc<dyn Error + Send + Sync>,
    advice: Option<Advice>,
    /// Whether it is that this program cannot decode the message, or lacks its subscribers.
    is_unopened: bool,
}

impl Fault {
    fn new(handler: Option<&Arc<Handler>>, error: Arc<dyn Error + Send + Sync>) -> Self {
        Self {
            handler: handler.cloned(),
            advice: markers::advice(&*error),
            error,
            is_unopened: false,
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
    pub(crate) fn unopened(error: BusError) -> Self {
        Self {
            handler: None,
            advice: (error.kind() == ErrorKind::Codec).then_some(Advice::Never),
            error: Arc::new(error),
            is_unopened: true,
        }
    }

    pub(crate) fn split(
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
pub(crate) async fn conclude(
    mut attempt: Attempt<'_>,
    faults: Vec<Fault>,
) -> Result<Fate, Interrupted> {
    let (post, subject) = (attempt.post, attempt.subject());
    attempt.history.attempts = subject.attempt;
    let mut wait = attempt.has_untried.then_some(Duration::ZERO);
    let mut causes = Vec::new();
    for fault in faults {
        let delay = judge(&mut attempt, &subject, &fault);
        wait = wait.max(delay);
        causes.push(Cause {
            handler: fault.handler.map(|handler| Arc::clone(&handler.name)),
            error: fault.error,
            will_retry: delay.is_some(),
        });
    }

    if wait.is_some() && is_too_large_to_retry(&attempt) {
        wait = None;
        causes.iter_mut().for_each(|cause| cause.will_retry = false);
    }
    let fate = match wait {
        Some(delay) => {
            let headers = attempt.history.headers(&attempt.held.packet);
            attempt.held.settle(Verdict::Retry { headers, delay });
            Fate::Retried
        }
        None => store(attempt).await?,
    };
    for cause in causes {
        post.herald.tell(|| MessageFailed(subject.clone(), cause)).await;
    }
    if let Some(delay) = wait {
        post.herald.tell(|| MessageRetried(subject, delay)).await;
    }
    Ok(fate)
}

/// A broker would put such a message into its own store, and pass the failure transport by.
fn is_too_large_to_retry(attempt: &Attempt<'_>) -> bool {
    let (queue, packet) = (attempt.queue(), &attempt.held.packet);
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
fn count_failures(history: &mut History, fault: &Fault) -> u32 {
    let handler = fault.handler.as_ref().map(|handler| &*handler.stored_name);
    match fault.advice {
        Some(Advice::Always(_)) => {
            let count =
                history.recoverable.entry(handler.unwrap_or_default().to_owned()).or_default();
            *count = count.saturating_add(1);
            history.failures()
        }
        _ if fault.is_unopened => history.counted(handler),
        _ => history.counted(handler).saturating_sub(history.unknown),
    }
}

/// Adds one fault to the history and the log, and returns the wait before its next try.
fn judge(attempt: &mut Attempt<'_>, subject: &Subject, fault: &Fault) -> Option<Duration> {
    let queue = Arc::clone(attempt.home());
    let handler = fault.handler.as_ref().map(|handler| &*handler.name);
    let failed = FailedAttempt {
        name: &subject.name,
        handler,
        error: &*fault.error,
        failures: count_failures(&mut attempt.history, fault).max(1),
        backoff: fault
            .handler
            .iter()
            .fold(queue.settings.retry_policy, |backoff, handler| backoff.with(&handler.retry)),
    };
    let delay =
        failed.decide(fault.advice, attempt.post.strategies.get(&*queue.name).map(|own| &**own));

    let causes = markers::causes(&*fault.error);
    spans::fail(&attempt.meter.span, &causes.join(": "));
    attempt.history.record(handler, &causes, queue.settings.max_error_size);
    let given_up = fault.handler.iter().filter(|_| delay.is_none());
    attempt.history.given_up.extend(given_up.map(|handler| handler.stored_name.to_string()));
    tracing::warn!(
        target: LOG,
        name = %printable(&subject.name),
        id = %subject.id,
        transport = &*queue.name,
        handler,
        attempt = subject.attempt,
        error = %printable(&clip(&causes.join(": "), queue.settings.max_error_size)),
        retry_in = delay.map(tracing::field::debug),
        "{}",
        if delay.is_some() { "failed, and will be retried" } else { "failed for good" }
    );
    delay
}

/// Moves a message to its failure store. Until the store has it, it stays in its queue.
pub(crate) async fn store(attempt: Attempt<'_>) -> Result<Fate, Interrupted> {
    attempt.free_key(|_| true).await?;
    let Attempt { post, held, history, .. } = attempt;
    let queue = held.queue();
    let mut stored = history.clone();
    stored.forgive();
    stored.origin.get_or_insert_with(|| queue.name.to_string());
    let headers = stored.headers(&held.packet);

    let Some(other) = queue
        .settings
        .failure_transport
        .as_deref()
        .and_then(|name| post.app.transport(name)?.queue.as_ref())
    else {
        held.settle(Verdict::Fail { headers });
        return Ok(Fate::Failed);
    };
    let mut copy = held.packet.clone();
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
        held.settle(Verdict::Done);
        return Ok(Fate::Failed);
    };
    let (was_condemned, mut history) = (history.condemned, History { condemned: true, ..history });
    let delay = match error.kind() {
        TransportErrorKind::Permanent => {
            tracing::warn!(target: LOG, transport = &*queue.name, %error, "its failure transport cannot take a message, so it goes to the transport's own store");
            held.settle(Verdict::Fail { headers });
            return Ok(Fate::Failed);
        }
        TransportErrorKind::UnknownOutcome => {
            history.unknown_outcomes = history.unknown_outcomes.saturating_add(1);
            unknown_outcome_backoff(history.unknown_outcomes)
        }
        TransportErrorKind::Transient => STORE_PAUSE,
    };
    if !was_condemned {
        let error = other.send_failed(error);
        tracing::error!(target: LOG, transport = &*queue.name, %error, "a failed message stays in its queue until its failure transport is back");
    }
    let headers = history.headers(&held.packet);
    held.settle(Verdict::Retry { headers, delay });
    Ok(Fate::Released)
}
