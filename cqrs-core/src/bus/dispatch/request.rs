//! Sends a command or a query in an envelope, and routes or handles it behind the middleware.

use super::pipeline::Pipeline;
use super::{AfterCommit, Answer, HandlerRun, commit, job};
use crate::bus::domain_events::{defer_to, no_handler};
use crate::bus::outbound::routing::Route;
use crate::bus::unit_of_work::{Effect, Nesting, Origin, Parent};
use crate::bus::wiring::{AppInner, AppRef, BusRef, ResolvedBus};
use crate::future::PooledFuture;
use crate::message::trace_context::Caller;
use crate::message::{
    BusError, Envelope, Failure, MessageKind, MessageType, NewMessage, Outcome, Payload, Reply,
    Stamps,
};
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
    app.policy.sequential_commands
        && ty.kind == MessageKind::Command
        && ty.returns_nothing()
        && ty.result.is_none()
}

pub(crate) async fn send(bus: ResolvedBus, mut message: NewMessage, when: When) -> Answer {
    if when == When::AfterCurrent {
        job::forgo_result(message.ty, &mut message.stamps);
    }
    let (origin, parent) = Origin::current(&bus.app);
    let is_deferred = parent.is_some()
        && (when == When::AfterCurrent
            || (when == When::Now && is_sequential(&bus.app, message.ty)));
    let envelope = origin.envelope(&bus.app, bus.index, message, is_deferred)?;
    let causation = envelope.parts.causation.clone();
    let outcome = match parent {
        Some(parent) => PooledFuture::new(|| async move {
            send_nested(envelope, &parent, &origin, is_deferred).await
        }),
        None => PooledFuture::new(|| send_outermost(bus.app, envelope)),
    };
    Ok((outcome.await?, causation))
}

/// [`send`], for a caller that only wants the reply.
#[inline(never)]
pub(crate) fn send_now(bus: BusRef, message: NewMessage) -> PooledFuture {
    PooledFuture::new(|| async move { Ok(send(bus.resolve()?, message, When::Now).await?.0) })
}

/// [`send_now`], through a bus that has stamps to add, or does not exist yet.
#[inline(never)]
pub(crate) fn send_indirectly(bus: &BusRef, message: NewMessage) -> PooledFuture {
    send_now(bus.for_dispatch(), NewMessage { stamps: bus.stamps(message.stamps), ..message })
}

/// Runs the message's pipeline, and then its unit's follow-ups.
#[inline(always)]
pub(super) fn send_outermost(app: AppRef, envelope: Envelope) -> impl Future<Output = Outcome> {
    let mut after = AfterCommit::new(app);
    async move {
        let outcome =
            Pipeline::outermost(after.app.entry_of(&envelope), &after).run(envelope).await;
        if after.has_work() {
            after.run_for(None).await;
        }
        outcome
    }
}

async fn send_nested(
    envelope: Envelope,
    parent: &Parent,
    origin: &Origin,
    is_deferred: bool,
) -> Outcome {
    if is_deferred {
        return Ok(defer_to(parent, envelope)?);
    }
    let pipeline = Pipeline::nested(&envelope, parent, origin.role.is_read_only());
    let reply = pipeline.run(envelope).await?;
    let messages = pipeline.take_progress().messages;
    if !messages.is_empty() {
        parent.add(messages.into_iter().map(Effect::from))?;
    }
    Ok(reply)
}

/// Sends all commands in one unit of work. `replies` has those that succeeded, even after a failure.
pub(crate) async fn send_all(
    bus: &ResolvedBus,
    ty: &'static MessageType,
    commands: Vec<Payload>,
    stamps: Stamps,
    caller: Option<Caller>,
    replies: &mut Vec<Reply>,
) -> Result<(), Failure> {
    let (sender, outer) = Origin::current(&bus.app);
    let is_deferred = outer.is_some() && is_sequential(&bus.app, ty);
    let (origin, group) = sender.open_group(&bus.app, ty, outer.as_ref())?;
    let parent = group.as_parent(Nesting::Savepoint);
    for command in commands {
        let message = NewMessage { ty, payload: command, stamps: stamps.clone(), caller };
        let envelope = origin.envelope(&bus.app, bus.index, message, is_deferred)?;
        replies.push(send_nested(envelope, &parent, &origin, is_deferred).await?);
    }
    commit::close(group).await
}

/// The end of the pipeline for a command that has a route: queues it, or handles it, or both.
pub(super) async fn route(pipeline: &Pipeline<'_>, envelope: Envelope) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    let route = Route::find(app, entry, &envelope.parts.stamps)?;
    if entry.starts_workflow {
        return Box::pin(job::start_workflow(pipeline, envelope)).await;
    }
    if !route.runs_here() && job::is_awaited(&envelope) {
        return Box::pin(job::start_and_wait(pipeline, route, envelope)).await;
    }
    let messages = route.encode(app, entry, &envelope)?;
    let transports = route.queue_names();
    if route.runs_here() {
        return Ok(handle(pipeline, envelope, messages)?.await?.with_transports(transports));
    }
    envelope.parts.causation.set_committing(pipeline.after.is_some());
    pipeline.queue(messages).await?;
    Ok(envelope.parts.ty.placeholder().with_transports(transports))
}

/// Starts the handler of a command or a query. The packets of a command that is also queued are
/// committed with its handler.
#[inline(always)]
pub(super) fn handle<'a>(
    pipeline: &'a Pipeline<'a>,
    mut envelope: Envelope,
    packets: impl IntoIterator<Item = OutboundMessage, IntoIter: ExactSizeIterator>,
) -> Result<HandlerRun<'a>, BusError> {
    let handler = pipeline.entry.handlers.first().ok_or_else(|| no_handler(&envelope))?;
    let frame = pipeline.handler_frame(&envelope);
    let packets = packets.into_iter().map(Effect::from);
    if packets.len() > 0 {
        frame.scope().add(packets)?;
    }
    let stage = pipeline.call(handler, &mut envelope.parts.payload, &frame);
    Ok(HandlerRun { stage, frame, after: pipeline.after })
}
