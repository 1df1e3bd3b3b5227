//! One delivery, from its bytes to its verdict.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::keeper::Held;
use super::report::Fate;
use super::{LOG, retry};
use crate::bus::{AfterCommit, AppRef, deliver};
use crate::codec::{self, History, Packet, header};
use crate::message::lineage::Received;
use crate::message::markers::{self, Advice};
use crate::message::text::{clip, printable};
use crate::message::{BusError, DispatchError, ErrorKind, Failure};
use crate::transport::{Outgoing, Queue, Settings, Verdict};

/// One crash is as likely a deploy or a kill as the message's fault.
const CRASHES_BEFORE_SUSPICION: u32 = 2;

/// How long a message that has failed for good waits while its failure transport is away.
const STORE_PAUSE: Duration = Duration::from_secs(1);

/// What all of a worker's attempts share.
pub(super) struct Post {
    pub(super) app: AppRef,
    pub(super) shutdown: CancellationToken,
}

/// One handler's part in a failed attempt.
struct Fault {
    handler: Option<String>,
    causes: Vec<String>,
    advice: Option<Advice>,
}

impl Fault {
    fn new(handler: Option<&str>, error: &(dyn std::error::Error + 'static)) -> Self {
        Self {
            handler: handler.map(str::to_owned),
            causes: markers::causes(error),
            advice: markers::advice(error),
        }
    }
}

/// How many crashes it takes before the next one happens while the message runs alone.
fn crashes_in_company(history: &History) -> u32 {
    if history.suspect { 0 } else { CRASHES_BEFORE_SUSPICION }
}

pub(super) fn must_run_alone(held: &Held) -> bool {
    let history: History = History::of(&held.packet);
    held.crashes == crashes_in_company(&history) && !history.condemned
}

pub(super) async fn run(post: &Post, mut held: Held) -> Fate {
    let mut history: History = History::of(&held.packet);
    if history.condemned {
        return store(&post.app, held, history).await;
    }
    let after: AfterCommit = AfterCommit::new(post.app.clone());
    history.suspect = held.crashes > crashes_in_company(&history);
    let faults: Vec<Fault> = if history.suspect {
        let cause: &str = "the process died, or lost its lease, while this message ran alone";
        vec![Fault { handler: None, causes: vec![cause.to_owned()], advice: None }]
    } else {
        handle(post, &mut held, &mut history, &after).await
    };

    let fate: Fate = if faults.is_empty() && history.given_up.is_empty() {
        held.settle(Verdict::Done);
        Fate::Handled
    } else {
        fail(&post.app, held, history, faults).await
    };
    after.run().await;
    fate
}

async fn handle(
    post: &Post,
    held: &mut Held,
    history: &mut History,
    after: &AfterCommit,
) -> Vec<Fault> {
    let queue: Arc<Queue> = Arc::clone(held.queue());
    let ids = codec::identify(&mut held.packet);
    let received: Received = Received {
        id: ids.id,
        correlation_id: ids.correlation,
        causation_id: ids.causation,
        transport: history.origin.as_deref().map_or_else(|| Arc::clone(&queue.name), Arc::from),
        attempt: history.attempts.saturating_add(1),
        shutdown: post.shutdown.clone(),
    };
    // In a failure transport, a message is still held to the limits that it was sent under.
    let home: &Queue = post
        .app
        .transport(&received.transport)
        .and_then(|origin| origin.queue.as_deref())
        .unwrap_or(&queue);
    let envelope = match deliver::open(&post.app, &held.packet, home.settings.limits, received) {
        Ok(envelope) => envelope,
        Err(error) => return vec![unopened(&error)],
    };
    let handler: Option<Arc<str>> = deliver::sole_handler(&post.app, &envelope);
    let skipped: Vec<&str> =
        history.done.iter().chain(&history.given_up).map(String::as_str).collect();
    let (outcome, succeeded) =
        deliver::handle(&post.app, envelope, &held.packet, &skipped, after).await;
    history.done.extend(succeeded.iter().map(ToString::to_string));
    outcome.err().map(|failure| split(failure, handler.as_deref())).unwrap_or_default()
}

/// A type that is unknown here may be known to a newer worker, so only bad bytes are final.
fn unopened(error: &BusError) -> Fault {
    Fault {
        advice: (error.kind() == ErrorKind::Codec).then_some(Advice::Never),
        ..Fault::new(None, error)
    }
}

fn split(failure: Failure, handler: Option<&str>) -> Vec<Fault> {
    match failure {
        DispatchError::Subscribers(failed) if handler.is_none() => {
            failed.iter().map(|one| Fault::new(Some(one.subscriber()), one.error())).collect()
        }
        DispatchError::Invalid(_) => {
            vec![Fault { advice: Some(Advice::Never), ..Fault::new(handler, &failure) }]
        }
        other => vec![Fault::new(handler, &*other.into_cause())],
    }
}

async fn fail(app: &AppRef, held: Held, mut history: History, faults: Vec<Fault>) -> Fate {
    let settings: &Settings = &held.queue().settings;
    history.attempts = history.attempts.saturating_add(1);
    let mut wait: Option<Duration> = None;
    for fault in &faults {
        history.record(fault.handler.as_deref(), &fault.causes, settings.max_error_size);
        let delay: Option<Duration> = retry::delay(settings, history.counted(), fault.advice);
        if delay.is_none() {
            history.given_up.extend(fault.handler.clone());
        }
        wait = wait.max(delay);
        tracing::warn!(
            target: LOG,
            name = %printable(&clip(held.packet.header(header::TYPE).unwrap_or("?"), 200)),
            id = held.packet.header(header::ID).map(printable),
            transport = &*held.queue().name,
            handler = fault.handler,
            attempt = history.attempts,
            error = %printable(&clip(&fault.causes.join(": "), settings.max_error_size)),
            retry_in = delay.map(tracing::field::debug),
            "{}",
            if delay.is_some() { "failed, and will be retried" } else { "failed for good" }
        );
    }
    match wait {
        Some(delay) => {
            let headers = history.headers(&held.packet);
            held.settle(Verdict::Retry { headers, delay });
            Fate::Retried
        }
        None => store(app, held, history).await,
    }
}

/// Moves a message to its failure store. Until the store has it, it stays in its queue.
async fn store(app: &AppRef, held: Held, history: History) -> Fate {
    let queue: &Queue = held.queue();
    let mut stored: History = history.clone();
    stored.forgive();
    stored.origin.get_or_insert_with(|| queue.name.to_string());
    let headers = stored.headers(&held.packet);

    let Some(other) = queue
        .settings
        .failure_transport
        .as_deref()
        .and_then(|name| app.transport(name)?.queue.as_ref())
    else {
        held.settle(Verdict::Fail { headers });
        return Fate::Failed;
    };
    let packet: Packet = Packet { headers, body: held.packet.body.clone() };
    match other.send(vec![Outgoing { packet, delay: Duration::ZERO }]).await {
        Ok(()) => {
            held.settle(Verdict::Done);
            Fate::Failed
        }
        Err(error) => {
            if !history.condemned {
                tracing::error!(target: LOG, transport = &*queue.name, %error, "a failed message stays in its queue until its failure transport is back");
            }
            let headers = History { condemned: true, ..history }.headers(&held.packet);
            held.settle(Verdict::Retry { headers, delay: STORE_PAUSE });
            Fate::Retried
        }
    }
}
