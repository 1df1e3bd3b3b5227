//! Publishes the built-in events: those of the buses, and those of the worker.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::AfterCommit;
use crate::bus::unit_of_work::{Deferred, Effects};
use crate::bus::wiring::{AppInner, AppRef};
use crate::message::descriptor::TypeKey;
use crate::message::{CausationChain, Envelope, Event, MessageSent, Payload, Stamps};
use crate::transaction::OutboundMessage;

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
