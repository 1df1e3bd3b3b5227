//! Sends a command or a query in an envelope, and routes or handles it behind the middleware.

use std::pin::pin;
use std::sync::Arc;

use super::pipeline::Pipeline;
use super::{AfterCommit, Answer, commit};
use crate::bus::domain_events::{defer, no_handler, transports};
use crate::bus::outbound::routing::Route;
use crate::bus::unit_of_work::{Effect, Frame, Nesting, NewMessage, Origin, Parent, Role};
use crate::bus::wiring::{AppInner, AppRef, Input, Outcome, Place, Reply, ResolvedBus, emplace};
use crate::future::boxed;
use crate::message::trace_context::Caller;
use crate::message::{AnyBox, BusError, Envelope, Failure, MessageKind, MessageType, Payload};
use crate::transaction::OutboundMessage;

/// When a command that a handler sends is to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum When {
    /// Inline, or after the commit if the app has `sequential_commands`.
    Now,
    /// Inline, even with `sequential_commands`.
    Inline,
    /// After the commit of the sender's unit of work.
    AfterCurrent,
}

/// Whether `sequential_commands` defers such a message when a handler sends it.
#[inline]
pub(super) fn is_sequential(app: &AppInner, ty: &MessageType) -> bool {
    app.policy.sequential_commands && ty.kind == MessageKind::Command && ty.returns_nothing()
}

/// Builds in `place` the future of a [`send`] whose caller wants only the handler's output.
#[inline(never)]
pub(super) fn start_nested(bus: ResolvedBus, message: NewMessage, place: Place<'_, '_>) {
    emplace(place, boxed(|| async move { Ok(send(&bus, message, When::Now).await?.0.output) }));
}

pub(crate) async fn send(bus: &ResolvedBus, message: NewMessage, when: When) -> Answer {
    let (origin, parent) = Origin::current(&bus.app);
    let is_deferred = parent.is_some()
        && match when {
            When::Now => is_sequential(&bus.app, message.ty),
            When::Inline => false,
            When::AfterCurrent => true,
        };
    let envelope = origin.envelope(&bus.app, bus.index, message, is_deferred)?;
    let causation = Arc::clone(&envelope.causation);
    let reply = match &parent {
        Some(parent) if is_deferred => send_later(&bus.app, envelope, parent)?,
        Some(parent) => send_nested(&bus.app, envelope, parent, &origin).await?,
        None => {
            let mut frame = Frame::of(&bus.app, &envelope, None);
            frame.role = Role::Outside;
            frame
                .run(boxed(|| send_outermost(bus.app.clone(), envelope, |reply| reply)).as_mut())
                .await?
        }
    };
    Ok((reply, causation))
}

/// Runs the message's pipeline, and then its unit's follow-ups. It is polled in the middleware's frame.
pub(super) async fn send_outermost<T>(
    app: AppRef,
    envelope: Envelope,
    keep: impl Fn(Reply) -> T,
) -> Result<T, Failure> {
    let mut after = AfterCommit::new(&app);
    let entry = app.buses[envelope.bus_index].entry(envelope.ty);
    let outcome = Pipeline::outermost(&app, &entry, &after).start(envelope).await.map(keep);
    if after.has_work() {
        after.run().await;
    }
    outcome
}

async fn send_nested(
    app: &AppRef,
    envelope: Envelope,
    parent: &Parent,
    origin: &Origin,
) -> Outcome {
    let entry = app.buses[envelope.bus_index].entry(envelope.ty);
    let pipeline = Pipeline::nested(app, &entry, &envelope, parent, origin.role.is_read_only());
    let reply = pipeline.run(envelope).await?;
    let messages = pipeline.take_progress().messages;
    if !messages.is_empty() {
        parent.add(messages.into_iter().map(Effect::from))?;
    }
    Ok(reply)
}

fn send_later(app: &AppInner, envelope: Envelope, parent: &Parent) -> Result<Reply, BusError> {
    let output = envelope.ty.placeholder();
    let command = defer(app, envelope)?;
    let transports = transports(app, &command)?;
    parent.add([Effect::Deferred(command)])?;
    Ok(Reply { transports, output })
}

/// Sends all commands in one unit of work. `replies` has those that succeeded, even after a failure.
pub(crate) async fn send_all(
    bus: &ResolvedBus,
    ty: &'static MessageType,
    commands: Vec<AnyBox>,
    caller: Option<Caller>,
    replies: &mut Vec<Reply>,
) -> Result<(), Failure> {
    let (sender, outer) = Origin::current(&bus.app);
    let is_deferred = outer.is_some() && is_sequential(&bus.app, ty);
    let (origin, group) = sender.open_group(&bus.app, ty, outer.as_ref())?;
    let parent = group.as_parent(Nesting::Savepoint);
    for command in commands {
        let message = NewMessage { caller, ..NewMessage::new(ty, Payload::Owned(command)) };
        let envelope = origin.envelope(&bus.app, bus.index, message, is_deferred)?;
        replies.push(match is_deferred {
            true => send_later(&bus.app, envelope, &parent)?,
            false => send_nested(&bus.app, envelope, &parent, &origin).await?,
        });
    }
    if group.is_root() { commit::finish(group, None, &[]).await } else { Ok(group.release()?) }
}

/// The end of the pipeline for a command that has a route: queues it, or handles it, or both.
pub(super) async fn route(pipeline: &Pipeline<'_>, envelope: Envelope) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    let route = Route::find(app, entry, &envelope.stamps)?;
    let messages = route.encode(app, entry, &envelope)?;
    let transports = route.queue_names();
    if route.runs_here() {
        let reply = boxed(|| handle(pipeline, envelope, messages)).await?;
        return Ok(Reply { transports, ..reply });
    }
    envelope.causation.set_committing(pipeline.after_commit().is_some());
    pipeline.queue(messages).await?;
    Ok(Reply { transports, output: envelope.ty.placeholder() })
}

/// Runs the handler of a command or a query. The packets of a command that is also queued are
/// committed with its handler.
pub(super) async fn handle(
    pipeline: &Pipeline<'_>,
    mut envelope: Envelope,
    packets: Vec<OutboundMessage>,
) -> Outcome {
    let handler = pipeline.entry.handlers.first().ok_or_else(|| no_handler(&envelope))?;
    let mut frame = pipeline.frame(&envelope);
    if !packets.is_empty() {
        frame.scope().add(packets.into_iter().map(Effect::from))?;
    }
    let (input, place) = (Input::Payload(&mut envelope.payload), pin!(None));
    let output = pipeline.call(handler, input, &mut frame, place).await?;
    // Middleware that is still at work must not be timed out, now that the unit has committed.
    frame.causation().set_committing(pipeline.after_commit().is_some());
    Ok(Reply { transports: Box::default(), output })
}
