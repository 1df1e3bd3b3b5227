//! Takes a message through its bus up to its transports, for a caller that writes it there itself.

use std::sync::Arc;

use super::commit;
use super::pipeline::{Pass, Unit};
use crate::bus::outbound::routing;
use crate::bus::outbound::send::OutboundMessage;
use crate::bus::unit_of_work::origin::Origin;
use crate::bus::unit_of_work::scope::Waiting;
use crate::bus::{Reply, ResolvedBus};
use crate::message::{
    BusError, CausationChain, ErrorKind, Failure, MessageKind, MessageType, Payload, Phase, Stamps,
};

pub(crate) async fn collect(
    bus: &ResolvedBus,
    ty: &'static MessageType,
    payload: Payload,
    stamps: Stamps,
) -> Result<(Vec<OutboundMessage>, Reply, Arc<CausationChain>), Failure> {
    let refuse = |why: &str| {
        BusError::new(
            ErrorKind::Routing,
            format!("`{}` cannot be queued in your own transaction: {why}", ty.name()),
        )
    };
    let mut outer = Origin::current(&bus.app);
    outer.unit = None;
    let holder = outer.batch(&bus.app, ty)?;
    let envelope = Origin::inside(&holder.scope).admit(bus, ty, payload, stamps, false)?;
    let causation = Arc::clone(&envelope.causation);

    let pass = Pass::new(&bus.app, &envelope, Unit::Inside(&holder.scope));
    let plan = routing::plan(&bus.app, &pass.entry, &envelope.stamps)?;
    if ty.kind == MessageKind::Command && plan.runs_here() {
        return Err(refuse("it would be handled in this process; route it to a transport").into());
    }
    let early = pass.entry.handlers.iter().find(|handler| {
        ty.kind == MessageKind::Event && handler.options.phase != Phase::AfterCommit
    });
    if let Some(local) =
        early.or(plan.remaining(&pass.entry).first().filter(|_| ty.kind == MessageKind::Event))
    {
        return Err(refuse(&format!("`{}` would hear it in this process; give that a `transport`, or raise the event in a handler", local.name)).into());
    }
    let reply = pass.run(envelope).await?;

    let sends = commit::release(&holder.scope)?.into_iter().map(|waiting| match waiting {
        Waiting::Send(sending) => Some(sending),
        _ => None,
    });
    match (sends.collect(), holder.scope.stake.seal(false)?) {
        (Some(sends), None) => Ok((sends, reply, causation)),
        _ => Err(refuse("a middleware added work that needs a unit of its own").into()),
    }
}
