//! How a message from a transport enters a bus.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;

use super::batch::Gather;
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
///
/// `forced_bus` takes the messages of its kind, in place of the bus that sent them.
pub(crate) fn open(
    hub: &Hub,
    packet: &Packet,
    limits: Limits,
    received: Received,
    forced_bus: Option<usize>,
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
    let bus_index: usize = match (
        forced_bus.filter(|at| hub.buses[*at].kind == ty.kind),
        packet.header(header::BUS),
    ) {
        (Some(forced), _) => forced,
        (None, Some(bus)) => hub.bus_named(bus, ty.kind).ok_or_else(|| unknown("bus", bus))?,
        (None, None) if ty.kind == MessageKind::Event => MessageKind::Event as usize,
        (None, None) => hub.home_of(ty),
    };
    let (payload, stamps) =
        codec::decode(packet, ty, |name| hub.stamps.get(name).copied(), limits)?;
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

/// The handlers that a received message is for.
pub(crate) fn handlers(
    hub: &Hub,
    envelope: &Envelope,
    packet: &Packet,
) -> Result<Vec<Arc<Handler>>, BusError> {
    let entry = hub.buses[envelope.bus_index].entry(envelope.ty);
    if envelope.kind() != MessageKind::Event {
        return Ok(entry.handlers.clone());
    }
    let pinned: bool = packet.header(header::AUDIENCE) == Some(header::PINNED);
    let transport: &str = envelope.received_from().unwrap_or_default();
    let subscribers: Vec<Arc<Handler>> = entry
        .in_phase(Phase::AfterCommit)
        .filter(|s| s.hears_from(transport, pinned))
        .cloned()
        .collect();
    if subscribers.is_empty() && pinned {
        let text: String = format!(
            "`{}` was queued for a subscriber with `transport = {transport:?}`, and this program has none",
            envelope.name()
        );
        return Err(BusError::new(ErrorKind::NoHandler, text));
    }
    if entry.handlers.is_empty() && hub.policy.refuse_unheard_events {
        return Err(publish::unheard(envelope));
    }
    Ok(subscribers)
}

/// Handles a received message with `handlers`, and tells which subscribers succeeded.
pub(crate) async fn handle(
    app: &AppRef,
    envelope: Envelope,
    handlers: &[Arc<Handler>],
    gather: &dyn Gather,
    after: &AfterCommit,
) -> (Result<(), Failure>, Vec<Arc<str>>) {
    let mut pass: Pass<'_> = Pass::new(app, &envelope, Unit::Own(after));
    pass.gather = Some(gather);
    pass.audience.get_mut().remaining =
        (envelope.kind() == MessageKind::Event).then(|| handlers.to_vec());
    let outcome = AssertUnwindSafe(pass.run(envelope)).catch_unwind().await;
    let outcome = outcome.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()));
    (outcome.map(drop), pass.audience.into_inner().succeeded)
}
