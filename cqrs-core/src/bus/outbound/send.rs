//! Step 4 of a unit of work: writes its messages to their transports.

use std::sync::Arc;

use tokio::time::Instant;

use super::deduplication;
use crate::bus::dispatch::detached::Detached;
use crate::bus::dispatch::lifecycle_events;
use crate::bus::storage::{Level, Stake};
use crate::bus::unit_of_work::scope::Waiting;
use crate::bus::{AfterCommit, AppRef};
use crate::message::{BusError, CausationChain, MessageId, MessageType, Stamps};
use crate::telemetry::metrics;
use crate::transport::{DeduplicationKey, Outgoing, Queue};

/// One message for one transport.
#[derive(Clone)]
pub(crate) struct OutboundMessage {
    pub(crate) queue: Arc<Queue>,
    pub(crate) outgoing: Outgoing,
    pub(crate) ty: &'static MessageType,
    pub(crate) causation: Arc<CausationChain>,
    pub(crate) key: Option<DeduplicationKey>,
    /// When it is due, if that does not depend on how long its unit takes.
    pub(crate) until: Option<Instant>,
}

/// Published once a transport has durably taken a message.
#[derive(Clone, Debug, cqrs_macros::Event)]
pub struct MessageSent {
    name: &'static str,
    id: MessageId,
    transport: Arc<str>,
}

impl MessageSent {
    /// The message's name on the wire.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The message's id.
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// The transport in which it waits.
    pub fn transport(&self) -> &str {
        &self.transport
    }
}

/// Writes the messages among `ready`, in the transaction of `stake` if it has one, and then adds the rest to `after`.
///
/// Once begun, both happen even if this future is dropped.
pub(crate) async fn send(
    app: &AppRef,
    ready: Vec<Waiting>,
    stake: &Stake,
    after: &AfterCommit,
) -> Result<(), BusError> {
    let mut sends = Vec::new();
    let mut follow_ups = Vec::new();
    for waiting in ready {
        match waiting {
            Waiting::Send(sending) => sends.push(sending),
            follow_up => follow_ups.push(follow_up),
        }
    }
    let transaction = stake.seal(!sends.is_empty())?.or_else(|| behind_outbox(app, &sends));
    if sends.is_empty() && transaction.is_none() {
        after.add(follow_ups);
        return Ok(());
    }
    let app = app.clone();
    let sending = Detached::new(async move {
        match transaction {
            Some(level)
                if level.can_take_keys()
                    && app.shared_state.as_ref().is_some_and(|board| board.is_in_database()) =>
            {
                level.commit(&mut sends, true).await?
            }
            other => {
                let keys = deduplication::reserve(&app, &mut sends).await?;
                let written = match other {
                    Some(level) => level.commit(&mut sends, false).await,
                    None => write(&sends).await,
                };
                // A queue drops a tick that it has had, and nobody would free the key of that.
                let may_be_dropped = |one: &OutboundMessage| {
                    one.outgoing.tick.as_ref().is_some_and(|tick| tick.is_repeated)
                };
                deduplication::conclude(
                    &app,
                    keys,
                    written.is_ok() && !sends.iter().any(may_be_dropped),
                )
                .await;
                written?;
            }
        }

        sends.iter().for_each(|sent| metrics::SENT.count(sent.ty.name(), &sent.queue.name));
        let committed = AfterCommit::new(app.clone());
        if let Some(recorder) = &app.recorder {
            sends.iter().for_each(|sent| recorder.sent(sent));
        }
        if app.hears::<MessageSent>() {
            committed.add(sends.iter().map(|sent| announcement(&app, sent)));
        }
        committed.add(follow_ups);
        Ok::<AfterCommit, BusError>(committed)
    });
    after.add(sending.await?.take());
    Ok(())
}

/// A message with an ordering key must not overtake one that is still in the outbox.
fn behind_outbox(app: &AppRef, sends: &[OutboundMessage]) -> Option<Arc<dyn Level>> {
    let storage = app.database.as_ref()?;
    let could_overtake = |one: &OutboundMessage| {
        one.outgoing.packet.ordering_key().is_some() && storage.relays_to(&one.queue)
    };
    sends.iter().any(could_overtake).then(|| Arc::clone(storage).open_unit())
}

pub(crate) async fn write(sends: &[OutboundMessage]) -> Result<(), BusError> {
    for (queue, batch) in by_queue(sends) {
        queue.send(batch).await?;
    }
    Ok(())
}

/// One batch for each transport, each in its order.
pub(crate) fn by_queue(sends: &[OutboundMessage]) -> Vec<(Arc<Queue>, Vec<Outgoing>)> {
    let mut batches: Vec<(Arc<Queue>, Vec<Outgoing>)> = Vec::new();
    for OutboundMessage { queue, outgoing, until, .. } in sends {
        let delay = until.map_or(outgoing.delay, |until| until - Instant::now());
        let outgoing = Outgoing { delay, ..outgoing.clone() };
        match batches.iter_mut().find(|(known, _)| Arc::ptr_eq(known, queue)) {
            Some((_, batch)) => batch.push(outgoing),
            None => batches.push((Arc::clone(queue), vec![outgoing])),
        }
    }
    batches
}

fn announcement(app: &AppRef, sent: &OutboundMessage) -> Waiting {
    let event = MessageSent {
        name: sent.ty.name(),
        id: sent.causation.id(),
        transport: Arc::clone(&sent.queue.name),
    };
    // As a link in the message's chain, so that a subscriber which sends another cannot go on for ever.
    lifecycle_events::waiting(app, event, Stamps::new(), |subject| {
        CausationChain::new(subject, Some(Arc::clone(&sent.causation)))
    })
}
