//! Turns a received packet into an envelope, and finds the handlers that it is for.

use std::cmp::Reverse;
use std::sync::Arc;

use crate::bus::{AppInner, Handler, IntendedReaders, unheard};
use crate::codec::{self, Limits, Packet, header};
use crate::message::causation::Received;
use crate::message::text::{MAX_NAME_BYTES, clip, printable};
use crate::message::{BusError, CausationChain, Envelope, ErrorKind, MessageKind, Phase};

/// The packets that replace one of an older version, or `None` if no upcaster takes it.
pub(super) fn upcast(
    app: &AppInner,
    packet: &Packet,
    limits: Limits,
) -> Result<Option<Vec<Packet>>, BusError> {
    app.upcasters.apply_to_packet(packet, |name| app.on_wire.get(name)?.wire(), limits)
}

/// Decodes a packet. A type or a bus that only another program knows is `ErrorKind::NoHandler`.
///
/// `forced_bus` takes the messages of its kind, in place of the bus that sent them.
pub(super) fn open(
    app: &AppInner,
    packet: &Packet,
    limits: Limits,
    received: Received,
    forced_bus: Option<usize>,
) -> Result<Envelope, BusError> {
    let unknown = |what: &str, name: &str| {
        let text = format!(
            "this program knows no {what} `{}`; deploy one that does, or give the old name as an `alias`",
            printable(&clip(name, MAX_NAME_BYTES))
        );
        BusError::new(ErrorKind::NoHandler, text)
    };
    let name = codec::message_name(packet)?;
    let ty = *app.on_wire.get(name).ok_or_else(|| unknown("message", name))?;
    let forced_bus = forced_bus.filter(|index| app.buses[*index].kind == ty.kind);
    let is_from_topic = ty.kind == MessageKind::Event
        && app.transport(&received.transport).is_some_and(|it| it.topic().is_some());
    let index = match (forced_bus, packet.header(header::BUS)) {
        (Some(forced), _) => forced,
        // Another service's buses say nothing about this one's. The wiring has one with all subscribers.
        (None, _) if is_from_topic => {
            let buses = app.buses.iter().enumerate().filter(|(_, bus)| bus.kind == ty.kind);
            let fullest = buses.min_by_key(|(_, bus)| {
                let subscribers = bus.entry(ty).in_phase(Phase::AfterCommit);
                Reverse(subscribers.filter(|it| it.hears_from(&received.transport, false)).count())
            });
            fullest.map_or(ty.kind as usize, |(index, _)| index)
        }
        (None, Some(bus)) => app.bus_named(bus, ty.kind).ok_or_else(|| unknown("bus", bus))?,
        (None, None) if ty.kind == MessageKind::Event => MessageKind::Event as usize,
        (None, None) => app.bus_for(ty),
    };
    let (payload, stamps) =
        codec::decode(packet, ty, |name| app.stamps.get(name).copied(), limits)?;
    let causation = Arc::new(CausationChain::received(ty.key, received));
    Ok(Envelope::new(ty, payload, stamps, causation, (index, app.buses[index].name)))
}

/// Fails if a worker could not pass a message from `queue` to a handler. It runs none.
#[cfg(feature = "console")]
pub(crate) fn check(
    app: &AppInner,
    queue: &crate::transport::Queue,
    packet: &Packet,
) -> Result<(), BusError> {
    let crate::transport::Settings { limits, serializer, .. } = &queue.settings;
    let packet = serializer
        .as_deref()
        .map_or_else(|| Ok(packet.clone()), |own| codec::undo_serializer(packet, own))?;
    for part in upcast(app, &packet, *limits)?.unwrap_or_else(|| vec![packet]) {
        let id = crate::message::MessageId::NIL;
        let received = Received {
            id,
            correlation_id: id,
            causation_id: None,
            transport: Arc::clone(&queue.name),
            attempt: 1,
            shutdown: Default::default(),
            lease_lost: Default::default(),
        };
        let envelope = open(app, &part, *limits, received, None)?;
        if handlers(app, &envelope, &part)?.is_empty() && envelope.kind() != MessageKind::Event {
            return Err(crate::bus::no_handler(&envelope));
        }
        lacking(app, &envelope, &part).map_or(Ok(()), Err)?;
    }
    Ok(())
}

/// The handlers that a received message is for.
pub(super) fn handlers(
    app: &AppInner,
    envelope: &Envelope,
    packet: &Packet,
) -> Result<Vec<Arc<Handler>>, BusError> {
    let entry = app.entry_of(envelope);
    if envelope.kind() != MessageKind::Event {
        return Ok(entry.handlers.clone());
    }
    let is_pinned = packet.header(header::AUDIENCE) == Some(header::PINNED);
    if entry.handlers.is_empty() && !is_pinned && app.policy.refuse_unheard_events {
        return Err(unheard(envelope));
    }
    let transport = envelope.transport().unwrap_or_default();
    // Another service's subscriber may share its name with one of the sender's, and still has to run.
    let is_pinned_here = is_pinned
        && IntendedReaders::for_others(app, transport, packet)
            .is_none_or(|sender| entry.handlers.iter().all(|one| sender.is_known_to_sender(one)));
    let subscribers = entry.in_phase(Phase::AfterCommit);
    Ok(subscribers.filter(|one| one.hears_from(transport, is_pinned_here)).cloned().collect())
}

/// The error for an event that was queued for more subscribers than this program has. Subscribers
/// are counted and not named, so that renaming one strands no message.
pub(super) fn lacking(app: &AppInner, envelope: &Envelope, packet: &Packet) -> Option<BusError> {
    let expected: usize = packet.header(header::SUBSCRIBERS)?.parse().ok()?;
    let transport = envelope.transport()?;
    let known = app.entry_of(envelope).pinned_to(transport);
    (known < expected && IntendedReaders::for_others(app, transport, packet).is_none()).then(|| {
        let text = format!(
            "`{}` was queued for {expected} subscribers with `transport = {transport:?}`, and this program has {known}; deploy one that has all",
            envelope.name()
        );
        BusError::new(ErrorKind::NoHandler, text)
    })
}
