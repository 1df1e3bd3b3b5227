//! The events that the buses publish about their own work, and how any built-in event is published.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::AfterCommit;
use crate::bus::unit_of_work::{Deferred, Effects};
use crate::bus::wiring::{AppInner, AppRef};
use crate::message::descriptor::TypeKey;
use crate::message::{
    CausationChain, Envelope, Event, MessageId, Payload, Stamps, SubscriberError,
};
use crate::transaction::OutboundMessage;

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

    /// The transport in which the message waits.
    pub fn transport(&self) -> &str {
        &self.transport
    }
}

/// Published when an after-commit subscriber, or a command of `dispatch_after_current`, fails.
///
/// The command that caused it has committed and returns `Ok`. The failure is also logged.
#[derive(Clone, Debug, cqrs_macros::Event)]
pub struct SubscriberFailed {
    pub(super) message: &'static str,
    pub(super) message_id: MessageId,
    pub(super) error: SubscriberError,
}

impl SubscriberFailed {
    /// The name of the event or command that was being handled.
    pub fn message_name(&self) -> &'static str {
        self.message
    }

    /// The id of that event or command.
    pub fn message_id(&self) -> MessageId {
        self.message_id
    }

    /// The name of the subscriber or handler, as in the debug listing.
    pub fn subscriber(&self) -> &str {
        self.error.subscriber()
    }

    /// The error of that subscriber or handler.
    pub fn error(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        self.error.error()
    }
}

/// A built-in event as a follow-up. `link` places it in a chain of causes.
pub(super) fn deferred<E: Event>(
    app: &AppInner,
    event: E,
    link: impl FnOnce(TypeKey) -> CausationChain,
) -> Deferred {
    let ty = E::__derived();
    let payload = Payload::Shared(Arc::new(event));
    let index = app.bus_for(ty);
    let bus = (index, app.buses[index].name);
    Deferred::new(Envelope::new(ty, payload, Stamps::new(), Arc::new(link(ty.key)), bus))
}

/// A [`MessageSent`] for each message, if anybody subscribes to that.
pub(super) fn messages_sent(app: &AppInner, sent: &[OutboundMessage]) -> Effects {
    let announce = |message: &OutboundMessage| {
        let event = MessageSent {
            name: message.ty.name(),
            id: message.causation.id(),
            transport: Arc::clone(&message.queue.name),
        };
        // It extends the message's chain, so that a subscriber which sends another cannot go on for ever.
        deferred(app, event, |subject| {
            CausationChain::new(subject, Some(Arc::clone(&message.causation)))
        })
    };
    let mut events = Effects::default();
    if app.has_subscribers::<MessageSent>() {
        sent.iter().for_each(|message| events.push(announce(message).into()));
    }
    events
}

/// Publishes an event of the worker whose stop signal is `shutdown`. Failures are only reported.
pub(crate) async fn from_worker<E: Event>(app: &AppRef, event: E, shutdown: &CancellationToken) {
    let event =
        deferred(app, event, |subject| CausationChain::in_worker(subject, shutdown.clone()));
    AfterCommit::with(app.clone(), Effects::one(event)).run().await;
}
