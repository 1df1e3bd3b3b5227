//! How a message from a transport enters a bus.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;

use super::handler::Handler;
use super::pass::{Pass, Unit};
use super::{AfterCommit, AppRef, Hub, publish};
use crate::codec::{self, Limits, Packet, header};
use crate::message::lineage::Received;
use crate::message::text::{clip, printable};
use crate::message::{
    BusError, Envelope, ErrorKind, Failure, Lineage, MessageKind, MessageType, Phase,
};

/// Decodes a packet. A type or a bus that only another program knows is `ErrorKind::NoHandler`.
pub(crate) fn open(
    hub: &Hub,
    packet: &Packet,
    limits: Limits,
    received: Received,
) -> Result<Envelope, BusError> {
    let unknown = |what: &str, name: &str| {
        let text: String = format!(
            "this program knows no {what} `{}`; deploy one that does, or give the old name as an `alias`",
            printable(&clip(name, 200))
        );
        BusError::new(ErrorKind::NoHandler, text)
    };
    let name: &str = packet.header(header::TYPE).ok_or_else(|| {
        BusError::new(ErrorKind::Codec, "the message has no `type` header to say what it is")
    })?;
    let ty: &'static MessageType = hub.on_wire.get(name).ok_or_else(|| unknown("message", name))?;
    let bus_index: usize = match packet.header(header::BUS) {
        Some(bus) => hub.bus_named(bus, ty.kind).ok_or_else(|| unknown("bus", bus))?,
        None => hub.home_of(ty),
    };
    // A user's `Deserialize` may panic on data from outside.
    let decode = AssertUnwindSafe(|| {
        codec::decode(packet, ty, |name| hub.stamps.get(name).copied(), limits)
    });
    let (payload, stamps) = std::panic::catch_unwind(decode).unwrap_or_else(|panic| {
        Err(BusError::caused(
            ErrorKind::Codec,
            format!("cannot decode `{}`", ty.name()),
            BusError::panicked(&*panic),
        ))
    })?;
    Ok(Envelope {
        ty,
        payload,
        stamps,
        lineage: Arc::new(Lineage::received(ty.key, received)),
        bus: Arc::clone(&hub.buses[bus_index].name),
        bus_index,
        phase: None,
    })
}

/// The name of a command's handler.
pub(crate) fn sole_handler(hub: &Hub, envelope: &Envelope) -> Option<Arc<str>> {
    let entry = hub.buses[envelope.bus_index].entry(envelope.ty);
    entry
        .handlers
        .first()
        .filter(|_| envelope.kind() != MessageKind::Event)
        .map(|handler| Arc::clone(&handler.name))
}

/// Handles a received message without the subscribers in `skipped`, and tells which succeeded.
pub(crate) async fn handle(
    app: &AppRef,
    envelope: Envelope,
    packet: &Packet,
    skipped: &[&str],
    after: &AfterCommit,
) -> (Result<(), Failure>, Vec<Arc<str>>) {
    let mut pass: Pass<'_> = Pass::new(app, &envelope, Unit::Own(after));
    if envelope.kind() == MessageKind::Event {
        let pinned: bool = packet.header(header::AUDIENCE) == Some(header::PINNED);
        let transport: &str = envelope.received_from().unwrap_or_default();
        let mut subscribers: Vec<Arc<Handler>> = pass
            .entry
            .in_phase(Phase::AfterCommit)
            .filter(|s| s.hears_from(transport, pinned))
            .cloned()
            .collect();
        if subscribers.is_empty() && pinned {
            let text: String = format!(
                "`{}` was queued for a subscriber with `transport = \"{transport}\"`, and this program has none",
                envelope.name()
            );
            return (Err(BusError::new(ErrorKind::NoHandler, text).into()), Vec::new());
        }
        if pass.entry.handlers.is_empty() && app.policy.refuse_unheard_events {
            return (Err(publish::unheard(&envelope).into()), Vec::new());
        }
        subscribers.retain(|subscriber| !skipped.contains(&&*subscriber.name));
        pass.audience.get_mut().remaining = Some(subscribers);
    }
    let outcome = AssertUnwindSafe(pass.run(envelope)).catch_unwind().await;
    let outcome = outcome.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()));
    (outcome.map(drop), pass.audience.into_inner().succeeded)
}
