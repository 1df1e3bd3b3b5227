//! The way of a command or a query.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::BoxFuture;

use super::commit;
use super::pipeline::{Pass, Unit};
use crate::bus::handler::adapter::Handler;
use crate::bus::outbound::routing::{self, Plan};
use crate::bus::storage::Stake;
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::origin::Origin;
use crate::bus::unit_of_work::scope::{Role, Waiting};
use crate::bus::wiring::app_inner::Entry;
use crate::bus::{AfterCommit, Outcome, Reply, ResolvedBus};
use crate::message::{
    AnyBox, BusError, CausationChain, Envelope, ErrorKind, Failure, MessageKind, MessageType,
    Payload, Stamps,
};

/// When a command that a handler sends is to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum When {
    /// Unless the app's commands are sequential.
    Now,
    /// Even then.
    AtOnce,
    AfterCurrent,
}

/// A reply, with the means to tell the message's id.
pub(crate) type Answer = Result<(Reply, Arc<CausationChain>), Failure>;

pub(crate) fn send(
    bus: ResolvedBus,
    ty: &'static MessageType,
    message: AnyBox,
    stamps: Stamps,
    when: When,
) -> BoxFuture<'static, Answer> {
    Box::pin(async move {
        let origin = Origin::current(&bus.app);
        let waits = origin.unit.is_some()
            && (when == When::AfterCurrent || (when == When::Now && is_sequential(&bus, ty)));
        send_from(&origin, &bus, ty, message, stamps, waits).await
    })
}

fn is_sequential(bus: &ResolvedBus, ty: &MessageType) -> bool {
    bus.app.policy.sequential_commands && ty.kind == MessageKind::Command && ty.returns_nothing()
}

async fn send_from(
    origin: &Origin,
    bus: &ResolvedBus,
    ty: &'static MessageType,
    message: AnyBox,
    stamps: Stamps,
    waits: bool,
) -> Answer {
    let envelope = origin.admit(bus, ty, Payload::Owned(message), stamps, waits)?;
    let causation = Arc::clone(&envelope.causation);
    let reply = match &origin.unit {
        Some(scope) if waits => {
            let reply = promise(bus, &envelope)?;
            scope.add([Waiting::Command(envelope)])?;
            reply
        }
        Some(scope) => {
            let mut pass = Pass::new(&bus.app, &envelope, Unit::Inside(scope));
            pass.stake = origin.stake().unwrap_or_default();
            pass.run(envelope).await?
        }
        None => in_own_unit(bus, envelope).await?,
    };
    Ok((reply, causation))
}

/// Boxed, so that nested dispatches keep no room for it on the stack.
fn in_own_unit(bus: &ResolvedBus, envelope: Envelope) -> BoxFuture<'_, Outcome> {
    Box::pin(async move {
        let after = AfterCommit::new(bus.app.clone());
        let outcome = Pass::new(&bus.app, &envelope, Unit::Own(&after)).run(envelope).await;
        after.run().await;
        outcome
    })
}

/// Checks what can be checked of a command that will run later.
pub(crate) fn promise(bus: &ResolvedBus, envelope: &Envelope) -> Result<Reply, BusError> {
    let entry = bus.bus().entry(envelope.ty);
    let plan = routing::plan(&bus.app, &entry, &envelope.stamps)?;
    if plan.runs_here() {
        sole_handler(&entry, envelope)?;
    }
    Ok(Reply { transports: plan.names(), output: envelope.ty.placeholder() })
}

/// Sends all commands in one unit of work, and adds each reply as it comes.
pub(crate) async fn send_all(
    bus: ResolvedBus,
    ty: &'static MessageType,
    messages: Vec<AnyBox>,
    replies: &mut Vec<Reply>,
) -> Result<(), Failure> {
    let outer = Origin::current(&bus.app);
    let waits = outer.unit.is_some() && is_sequential(&bus, ty);
    let batch = outer.batch(&bus.app, ty)?;
    let origin = Origin::inside(&batch.scope);
    for message in messages {
        replies.push(send_from(&origin, &bus, ty, message, Stamps::new(), waits).await?.0);
    }
    match &outer.unit {
        Some(scope) => scope.add(commit::release(&batch.scope)?)?,
        None => finish(batch).await?,
    }
    Ok(())
}

/// Commits the unit that `frame` opened, and runs its follow-ups.
pub(crate) fn finish(frame: Frame) -> BoxFuture<'static, Result<(), Failure>> {
    Box::pin(async move {
        let after = AfterCommit::new(frame.scope.app.clone());
        commit::commit(&frame, &after).await?;
        after.run().await;
        Ok(())
    })
}

/// Behind the middleware: queues the message, or handles it, or both.
pub(crate) async fn arrive(pass: &Pass<'_>, envelope: Envelope) -> Outcome {
    let plan = match envelope.transport() {
        Some(_) => Plan::default(),
        None => routing::plan(pass.app, &pass.entry, &envelope.stamps)?,
    };
    let sends = plan.encode(pass.app, &envelope)?;
    let mut reply = Reply { transports: plan.names(), output: envelope.ty.placeholder() };

    if plan.runs_here() {
        let handler = sole_handler(&pass.entry, &envelope)?;
        let frame = pass.frame(Role::of(envelope.kind()), &envelope);
        frame.scope.add(sends)?;
        reply.output = pass.call(handler, envelope.payload, frame).await?;
    } else if let Unit::Own(after) = pass.unit {
        envelope.causation.committing.store(true, Ordering::Relaxed);
        Box::pin(crate::bus::outbound::send::send(pass.app, sends, &Stake::default(), after))
            .await?;
    } else {
        pass.stage(sends);
    }
    Ok(reply)
}

fn sole_handler<'a>(entry: &'a Entry, envelope: &Envelope) -> Result<&'a Arc<Handler>, BusError> {
    entry.handlers.first().ok_or_else(|| {
        BusError::new(
            ErrorKind::NoHandler,
            format!(
                "the bus `{}` has no handler for `{}`; check `only_modules` and the handler's `bus`, and \
                 if the handler is in a crate that the program never names, add `use that_crate as _;`",
                envelope.bus(),
                envelope.name()
            ),
        )
    })
}
