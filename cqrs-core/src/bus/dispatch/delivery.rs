//! How a message from a transport enters a bus.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::pipeline::{Pass, Unit};
use super::{publish, subscribers};
use crate::bus::handler::adapter::Handler;
use crate::bus::handler::batch::Member;
use crate::bus::outbound::intended_readers::Intended;
use crate::bus::storage::Acknowledgement;
use crate::bus::{AfterCommit, AppInner, AppRef};
use crate::codec::{self, Limits, Packet, header};
use crate::message::causation::Received;
use crate::message::text::{clip, printable};
use crate::message::{BusError, CausationChain, Envelope, ErrorKind, Failure, MessageKind, Phase};

/// What the worker adds to a pass.
pub(crate) struct WorkerDelivery<'a> {
    pub(crate) control: &'a dyn ExecutionControl,
    pub(crate) acknowledgement: Option<Arc<Acknowledgement>>,
}

/// What the worker wants held for as long as a handler runs.
pub(crate) type Permit = Option<Arc<dyn Any + Send + Sync>>;

/// Decides when a delivery's handlers run.
pub(crate) trait ExecutionControl: Sync {
    /// Waits until `handler` may start.
    fn turn<'a>(&'a self, handler: &'a Handler) -> BoxFuture<'a, Permit>;

    /// Adds `member` to a batch, and waits for its outcome. The batch's follow-ups may go to `after`.
    fn join<'a>(
        &'a self,
        handler: &'a Arc<Handler>,
        member: Member,
        after: &'a AfterCommit,
    ) -> BoxFuture<'a, Result<(), Failure>>;
}

/// The messages that replace a packet of an older version, or `None` if no upcaster takes it.
pub(crate) fn upcast(
    app: &AppInner,
    packet: &Packet,
    limits: Limits,
) -> Result<Option<Vec<Packet>>, BusError> {
    app.upcasters.apply_to_packet(packet, |name| app.on_wire.get(name)?.wire(), limits)
}

/// Decodes a packet. A type or a bus that only another program knows is `ErrorKind::NoHandler`.
///
/// `forced_bus` takes the messages of its kind, in place of the bus that sent them.
pub(crate) fn open(
    app: &AppInner,
    packet: &Packet,
    limits: Limits,
    received: Received,
    forced_bus: Option<usize>,
) -> Result<Envelope, BusError> {
    let unknown = |what: &str, name: &str| {
        let text = format!(
            "this program knows no {what} `{}`; deploy one that does, or give the old name as an `alias`",
            printable(&clip(name, 200))
        );
        BusError::new(ErrorKind::NoHandler, text)
    };
    let name = codec::name(packet)?;
    let ty = app.on_wire.get(name).ok_or_else(|| unknown("message", name))?;
    let bus_index = match (
        forced_bus.filter(|at| app.buses[*at].kind == ty.kind),
        packet.header(header::BUS),
    ) {
        (Some(forced), _) => forced,
        (None, Some(bus)) => app.bus_named(bus, ty.kind).ok_or_else(|| unknown("bus", bus))?,
        (None, None) if ty.kind == MessageKind::Event => MessageKind::Event as usize,
        (None, None) => app.home_of(ty),
    };
    let (payload, stamps) =
        codec::decode(packet, ty, |name| app.stamps.get(name).copied(), limits)?;
    Ok(Envelope {
        ty,
        payload,
        stamps,
        causation: Arc::new(CausationChain::received(ty.key, received)),
        bus: Arc::clone(&app.buses[bus_index].name),
        bus_index,
        phase: None,
    })
}

/// The handlers that a received message is for.
pub(crate) fn handlers(
    app: &AppInner,
    envelope: &Envelope,
    packet: &Packet,
) -> Result<Vec<Arc<Handler>>, BusError> {
    let entry = app.buses[envelope.bus_index].entry(envelope.ty);
    if envelope.kind() != MessageKind::Event {
        return Ok(entry.handlers.clone());
    }
    let pinned = packet.header(header::AUDIENCE) == Some(header::PINNED);
    let transport = envelope.transport().unwrap_or_default();
    // Another service's subscriber may share its name with one of the sender's, and still has to run.
    let is_pinned_here = pinned
        && Intended::for_others(app, transport, packet)
            .is_none_or(|sender| entry.handlers.iter().all(|one| sender.is_known_to_sender(one)));
    let subscribers: Vec<Arc<Handler>> = entry
        .in_phase(Phase::AfterCommit)
        .filter(|s| s.hears_from(transport, is_pinned_here))
        .cloned()
        .collect();
    if entry.handlers.is_empty() && !pinned && app.policy.refuse_unheard_events {
        return Err(publish::unheard(envelope));
    }
    Ok(subscribers)
}

/// The error for an event that was queued for more subscribers than this program has. They are
/// counted and not named, so that renaming one strands nothing.
pub(crate) fn lacking(app: &AppInner, envelope: &Envelope, packet: &Packet) -> Option<BusError> {
    let expected: usize = packet.header(header::SUBSCRIBERS)?.parse().ok()?;
    let transport = envelope.transport()?;
    let known = app.buses[envelope.bus_index].entry(envelope.ty).pinned_to(transport);
    (known < expected && Intended::for_others(app, transport, packet).is_none()).then(|| {
        let text = format!(
            "`{}` was queued for {expected} subscribers with `transport = {transport:?}`, and this program has {known}; deploy one that has all",
            envelope.name()
        );
        BusError::new(ErrorKind::NoHandler, text)
    })
}

/// Handles a received message with `handlers`, and returns the stored names of the subscribers that succeeded.
pub(crate) async fn handle(
    app: &AppRef,
    envelope: Envelope,
    handlers: &[Arc<Handler>],
    delivery: &WorkerDelivery<'_>,
    after: &AfterCommit,
) -> (Result<(), Failure>, Vec<Arc<str>>) {
    let mut pass = Pass::new(app, &envelope, Unit::Own(after));
    pass.delivery = Some(delivery);
    pass.audience.get_mut().remaining =
        (envelope.kind() == MessageKind::Event).then(|| handlers.to_vec());
    let outcome = AssertUnwindSafe(pass.run(envelope)).catch_unwind().await;
    let outcome = outcome.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()));
    let mut audience = pass.audience.into_inner();
    (
        outcome.map(drop).map_err(|failure| subscribers::cut_off(&mut audience, failure)),
        audience.succeeded,
    )
}
