//! One pass of a message through its bus: the middleware, and then routing and the handlers.

use std::any::Any;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::delivery::WorkerDelivery;
use super::{AfterCommit, commit, conclude, conflict_retry, request, subscribers};
use crate::bus::unit_of_work::{Frame, Nesting, Parent, Ready, Role, ScopeGuard, Subscribers};
use crate::bus::wiring::{AppRef, Entry, Handler, HandlerResult, Input, Next, Outcome, Place};
use crate::future::boxed;
use crate::message::{BusError, DispatchError, Envelope, Failure, MessageKind, SubscriberError};
use crate::telemetry::Step;
use crate::transaction::OutboundMessage;

pub(crate) struct Pipeline<'a> {
    pub(super) app: &'a AppRef,
    pub(super) entry: &'a Entry,
    placement: Placement<'a>,
    /// The after-commit subscribers to run, if routing or a worker has chosen them.
    pub(super) subscribers: Option<&'a [Arc<Handler>]>,
    pub(super) delivery: Option<&'a WorkerDelivery<'a>>,
    progress: Mutex<Option<Box<Progress>>>,
}

/// The unit of work in which a pipeline runs its handlers.
enum Placement<'a> {
    /// Each handler opens a unit of its own, whose follow-ups go to this queue.
    Outermost(&'a AfterCommit),
    /// The handlers join the sender's unit.
    Nested(Box<Nested>),
}

struct Nested {
    parent: Parent,
    /// Holds what the handlers did until the middleware has returned, and all subscribers have run.
    scope: Option<ScopeGuard>,
    middleware_role: Role,
}

/// What the end of a pipeline leaves for its caller. Middleware can neither change nor cancel it.
#[derive(Default)]
pub(super) struct Progress {
    /// In a nested pipeline, the message's own packets. They join the unit if the pipeline succeeds.
    pub(super) messages: Vec<OutboundMessage>,
    /// In a nested pipeline, the subscribers that routing has left to run after the commit.
    pub(super) subscribers: Option<Subscribers>,
    pub(super) failed: Vec<SubscriberError>,
    /// The first panic of a subscriber.
    pub(super) panic: Option<Box<dyn Any + Send>>,
}

impl<'a> Pipeline<'a> {
    #[inline]
    fn new(app: &'a AppRef, entry: &'a Entry, placement: Placement<'a>) -> Self {
        Self {
            app,
            entry,
            placement,
            subscribers: None,
            delivery: None,
            progress: Mutex::default(),
        }
    }

    #[inline]
    pub(super) fn outermost(app: &'a AppRef, entry: &'a Entry, after: &'a AfterCommit) -> Self {
        Self::new(app, entry, Placement::Outermost(after))
    }

    /// Middleware around a read-only sender's query may still write, but outside that sender's unit.
    pub(super) fn nested(
        app: &'a AppRef,
        entry: &'a Entry,
        envelope: &Envelope,
        parent: &Parent,
        is_sender_read_only: bool,
    ) -> Self {
        let has_middleware = !app.buses[envelope.bus_index].chain_for(entry.ty).is_empty();
        let scope = (has_middleware || envelope.kind() == MessageKind::Event)
            .then(|| ScopeGuard::open(app, entry.ty, Some(parent)));
        // Middleware may hide a handler's failure, and then only that handler's writes roll back.
        let nesting = if has_middleware { Nesting::Savepoint } else { Nesting::SharedSavepoint };
        let parent = scope.as_ref().map_or_else(|| parent.clone(), |it| it.as_parent(nesting));
        let middleware_role = if is_sender_read_only { Role::Outside } else { Role::Middleware };
        Self::new(
            app,
            entry,
            Placement::Nested(Box::new(Nested { parent, scope, middleware_role })),
        )
    }

    /// The queue for follow-ups, unless the pipeline is nested in a unit of work.
    #[inline]
    pub(super) fn after_commit(&self) -> Option<&'a AfterCommit> {
        match self.placement {
            Placement::Outermost(after) => Some(after),
            Placement::Nested(_) => None,
        }
    }

    pub(super) fn progress(&self) -> MappedMutexGuard<'_, Progress> {
        MutexGuard::map(self.progress.lock(), |progress| &mut **progress.get_or_insert_default())
    }

    pub(super) fn take_progress(&self) -> Progress {
        self.progress.lock().take().map(|progress| *progress).unwrap_or_default()
    }

    /// Like [`run`](Self::run), for an outermost message whose middleware's frame is the current one.
    #[inline(always)]
    pub(super) fn start(&self, envelope: Envelope) -> BoxFuture<'_, Outcome> {
        match Step::is_watched(self.app.profiler.as_ref()) {
            true => self.run_boxed(envelope),
            false => self.chain(envelope),
        }
    }

    #[inline(never)]
    fn run_boxed(&self, envelope: Envelope) -> BoxFuture<'_, Outcome> {
        boxed(|| self.run(envelope))
    }

    #[inline(always)]
    fn chain(&self, envelope: Envelope) -> BoxFuture<'_, Outcome> {
        let rest = self.app.buses[envelope.bus_index].chain_for(envelope.ty);
        Next { rest, pipeline: self }.boxed(envelope)
    }

    /// Takes the message through the middleware, in a frame and a span of their own.
    pub(super) async fn run(&self, envelope: Envelope) -> Outcome {
        let mut step = Step::pass(self.app.profiler.as_ref(), &envelope, &self.entry.span_name);
        let mut frame = self.frame(&envelope);
        frame.role = match &self.placement {
            Placement::Outermost(_) => Role::Outside,
            Placement::Nested(nested) => nested.middleware_role,
        };
        // A middleware may do work before it returns its future, so that call is in the frame too.
        let mut envelope = Some(envelope);
        let mut chain = None;
        let (frame, step_ref) = (&mut frame, &step);
        let mut outcome = poll_fn(move |context| {
            step_ref.in_span(|| {
                frame.enter(|| {
                    if let Some(envelope) = envelope.take() {
                        chain = Some(self.chain(envelope));
                    }
                    chain.as_mut().map_or(Poll::Pending, |chain| chain.as_mut().poll(context))
                })
            })
        })
        .await;
        if let Placement::Nested(nested) = &self.placement
            && let Some(scope) = nested.scope.as_ref().filter(|_| outcome.is_ok())
            && let Err(error) = scope.release()
        {
            outcome = Err(error.into());
        }
        step.end(|| outcome.as_ref().map(|reply| &*reply.transports));
        outcome
    }

    /// What follows the last middleware: routing, and the handlers.
    pub(crate) fn end(&self, envelope: Envelope) -> BoxFuture<'_, Outcome> {
        let is_routed = self.entry.is_routed(&envelope.stamps);
        let has_to_choose = is_routed || self.entry.has_bound_subscribers;
        match (envelope.kind(), &self.placement) {
            (MessageKind::Event, Placement::Nested(_)) => {
                boxed(|| subscribers::before_commit(self, envelope))
            }
            (MessageKind::Event, _) if has_to_choose && self.subscribers.is_none() => {
                boxed(|| subscribers::route(self, envelope))
            }
            (MessageKind::Event, _) => {
                let due = self.subscribers.unwrap_or(self.entry.yet_to_run(envelope.phase));
                boxed(|| subscribers::after_commit(self, due, envelope))
            }
            _ if is_routed && envelope.transport().is_none() => {
                boxed(|| request::route(self, envelope))
            }
            _ => boxed(|| request::handle(self, envelope, Vec::new())),
        }
    }

    /// Writes the message's own packets. A nested pipeline leaves them to its caller's unit of work.
    pub(super) async fn queue(&self, messages: Vec<OutboundMessage>) -> Result<(), BusError> {
        match self.after_commit() {
            Some(after) => commit::write(self.app, Ready::only(messages), after).await?,
            None => self.progress().messages = messages,
        }
        Ok(())
    }

    /// Keeps the first panic for the publisher, and gives the failure that stands for it.
    #[cold]
    pub(super) fn note_panic(&self, panic: Box<dyn Any + Send>) -> Failure {
        let error = BusError::panicked(&*panic);
        self.progress().panic.get_or_insert(panic);
        error.into()
    }

    /// The errors of the subscribers that have failed, as one.
    #[cold]
    pub(super) fn take_failure(&self) -> Failure {
        DispatchError::Subscribers(std::mem::take(&mut self.progress().failed))
    }

    /// The frame for a handler of this pipeline.
    #[inline(always)]
    pub(super) fn frame(&self, envelope: &Envelope) -> Frame {
        let parent = match &self.placement {
            Placement::Outermost(_) => None,
            Placement::Nested(nested) => Some(nested.parent.clone()),
        };
        Frame::of(self.app, envelope, parent)
    }

    /// Runs one handler in `place`, and concludes its scope.
    #[inline(always)]
    pub(super) fn call<'p, 'i: 'p>(
        &'i self,
        handler: &'i Arc<Handler>,
        input: Input<'i, 'p>,
        frame: &'p mut Frame,
        mut place: Place<'p, 'i>,
    ) -> HandlerRun<'p, 'i> {
        if handler.options.retry_on_conflict > 0 || self.delivery.is_some() {
            return HandlerRun::Controlled(self.call_controlled(handler, input, frame));
        }
        handler.start(input, self.app, place.as_mut());
        HandlerRun::Started { frame, place, after: self.after_commit() }
    }

    #[inline(never)]
    fn call_controlled<'p, 'i: 'p>(
        &'p self,
        handler: &'p Arc<Handler>,
        input: Input<'i, 'p>,
        frame: &'p mut Frame,
    ) -> BoxFuture<'p, HandlerResult> {
        match handler.options.retry_on_conflict {
            0 => self.call_once(handler, input, frame),
            _ => Box::pin(conflict_retry::call(self, handler, input, frame)),
        }
    }

    /// One try of a handler, when the worker allows it if this is a delivery.
    pub(super) fn call_once<'p, 'i: 'p>(
        &'p self,
        handler: &'p Arc<Handler>,
        input: Input<'i, 'p>,
        frame: &'p mut Frame,
    ) -> BoxFuture<'p, HandlerResult> {
        match (self.delivery, self.after_commit()) {
            (Some(delivery), Some(after)) => Box::pin(delivery.call(handler, input, frame, after)),
            (_, after) => Box::pin(conclude::run_handler(handler, input, frame, after)),
        }
    }
}

/// The future of [`Pipeline::call`].
pub(super) enum HandlerRun<'p, 'i> {
    Started {
        frame: &'p mut Frame,
        place: Place<'p, 'i>,
        after: Option<&'i AfterCommit>,
    },
    /// A worker or `retry_on_conflict` decides when the handler starts.
    Controlled(BoxFuture<'p, HandlerResult>),
}

impl Future for HandlerRun<'_, '_> {
    type Output = HandlerResult;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<HandlerResult> {
        match self.get_mut() {
            Self::Started { frame, place, after } => {
                conclude::poll_handler(frame, place.as_mut(), *after, context)
            }
            Self::Controlled(future) => future.as_mut().poll(context),
        }
    }
}
