//! One pass of a message through its bus: the middleware, and then routing and the handlers.

use std::any::Any;
use std::future::ready;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::delivery::WorkerDelivery;
use super::handler_run::Stage;
use super::subscribers::{self, EachSubscriber};
use super::{AfterCommit, HandlerRun, commit, conflict_retry, request};
use crate::bus::unit_of_work::{Frame, Nesting, Parent, Ready, Role, ScopeGuard, Subscribers};
use crate::bus::wiring::{AppRef, BoxedMiddleware, Entry, Handler, Next};
use crate::future::{boxed, fill, filled, poll_fn};
use crate::memory::{Pooled, Rare};
use crate::message::{
    BusError, Envelope, Failure, MessageKind, Outcome, Parts, Payload, SubscriberError,
};
use crate::telemetry::Step;
use crate::transaction::OutboundMessage;

/// What the middleware, the routing and the handlers of one pass share.
pub(crate) struct Pipeline<'a> {
    pub(super) app: &'a AppRef,
    pub(super) entry: &'a Entry,
    /// For an outermost message, each of whose handlers opens a unit of its own: the queue for their follow-ups.
    pub(super) after: Option<&'a AfterCommit>,
    /// For any other message, whose handlers join the sender's unit.
    nested: Rare<Box<Nested>>,
    /// The after-commit subscribers to run, if routing or a worker has chosen them.
    pub(super) subscribers: Option<&'a [Arc<Handler>]>,
    pub(super) delivery: Option<&'a WorkerDelivery<'a>>,
    progress: Mutex<Rare<Box<Progress>>>,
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
    /// The first panic that was caught, of a handler or of middleware.
    pub(super) panic: Option<Box<dyn Any + Send>>,
}

impl<'a> Pipeline<'a> {
    #[inline]
    fn new(
        app: &'a AppRef,
        entry: &'a Entry,
        after: Option<&'a AfterCommit>,
        nested: Option<Box<Nested>>,
    ) -> Self {
        let (nested, progress) = (nested.into(), Mutex::default());
        Self { app, entry, after, nested, subscribers: None, delivery: None, progress }
    }

    #[inline]
    pub(super) fn outermost(entry: &'a Entry, after: &'a AfterCommit) -> Self {
        Self::new(&after.app, entry, Some(after), None)
    }

    /// Middleware around a read-only sender's query may still write, but outside that sender's unit.
    pub(super) fn nested(
        envelope: &Envelope,
        parent: &'a Parent,
        is_sender_read_only: bool,
    ) -> Self {
        let app = parent.scope.app();
        let entry = app.entry_of(envelope);
        let has_middleware = !entry.middleware.is_empty();
        let scope = (has_middleware || envelope.kind() == MessageKind::Event)
            .then(|| ScopeGuard::open(app, entry.ty, Some(parent)));
        // Middleware may hide a handler's failure, and then only that handler's writes roll back.
        let nesting = if has_middleware { Nesting::Savepoint } else { Nesting::SharedSavepoint };
        let parent = scope.as_ref().map_or_else(|| parent.clone(), |it| it.as_parent(nesting));
        let middleware_role = if is_sender_read_only { Role::Outside } else { Role::Middleware };
        Self::new(app, entry, None, Some(Box::new(Nested { parent, scope, middleware_role })))
    }

    pub(super) fn progress(&self) -> MappedMutexGuard<'_, Progress> {
        MutexGuard::map(self.progress.lock(), |progress| &mut **progress.get_or_insert_default())
    }

    pub(super) fn take_progress(&self) -> Progress {
        self.progress.lock().take().map(|progress| *progress).unwrap_or_default()
    }

    pub(super) fn take_panic(&mut self) -> Option<Box<dyn Any + Send>> {
        self.progress.get_mut().as_mut()?.panic.take()
    }

    /// Takes the message through the middleware, in a frame and a span of their own.
    #[inline(always)]
    #[expect(clippy::manual_async_fn, reason = "only a block's `poll` can be marked for inlining")]
    pub(super) fn run(&self, envelope: Envelope) -> impl Future<Output = Outcome> {
        #[inline(always)]
        async move {
            let mut step = Step::pass(self.app.profiler.as_ref(), &envelope, &self.entry.span_name);
            let mut outcome = if self.only_runs_subscribers(&envelope) {
                step.instrument(&mut self.pass_on(&[], envelope)).await
            } else {
                let mut frame = self.frame(&envelope);
                frame.role = Role::Outside;
                if let Some(nested) = &*self.nested {
                    frame.role = nested.middleware_role;
                    frame.nest_in(nested.parent.clone());
                }
                let mut place = pin!(None);
                match self.entry.middleware.split_first() {
                    Some((first, rest)) => {
                        let next = Next { rest, pipeline: self };
                        first.middleware.start_in(envelope, next, place.as_mut());
                    }
                    None => fill(place.as_mut(), || self.pass_on(&[], envelope)),
                }
                step.instrument(&mut frame.run(filled(place))).await
            };
            // A handler that the middleware has left unfinished has rolled back by now.
            if let Some(Nested { scope: Some(scope), .. }) = self.nested.as_deref()
                && outcome.is_ok()
                && let Err(error) = scope.release()
            {
                outcome = Err(error.into());
            }
            step.end(&outcome);
            outcome
        }
    }

    /// Whether the pass needs no frame: it has neither middleware nor routing, nor a worker around it.
    #[inline(always)]
    fn only_runs_subscribers(&self, envelope: &Envelope) -> bool {
        self.entry.middleware.is_empty()
            && self.entry.ty.kind == MessageKind::Event
            && (self.after.is_some() && self.delivery.is_none())
            && !self.entry.is_routed(&envelope.parts.stamps)
    }

    /// Polls `run` where no caller could take a panic of the middleware or the handler.
    #[inline(always)]
    pub(super) fn catch_panics(
        &self,
        mut run: Pin<&mut impl Future<Output = Outcome>>,
    ) -> impl Future<Output = Outcome> {
        poll_fn(
            #[inline(always)]
            move |context| {
                catch_unwind(AssertUnwindSafe(|| run.as_mut().poll(context)))
                    .unwrap_or_else(|panic| Poll::Ready(Err(self.note_panic(panic))))
            },
        )
    }

    /// Hands the envelope to the first of `middleware`. After the last come routing and the handlers.
    pub(crate) fn pass_on(
        &self,
        middleware: &'a [BoxedMiddleware],
        envelope: Envelope,
    ) -> Chain<'_> {
        if let Some((first, rest)) = middleware.split_first() {
            let next = Next { rest, pipeline: self };
            return Chain::Boxed(first.middleware.start_boxed(envelope, next));
        }
        let is_routed = self.entry.is_routed(&envelope.parts.stamps);
        let has_to_choose = is_routed || self.entry.has_bound_subscribers;
        match self.entry.ty.kind {
            MessageKind::Event if self.nested.is_some() => {
                Chain::boxed(|| subscribers::before_commit(self, envelope))
            }
            MessageKind::Event if has_to_choose && self.subscribers.is_none() => {
                Chain::boxed(|| subscribers::route(self, envelope))
            }
            MessageKind::Event => {
                let due = self.subscribers.unwrap_or(self.entry.yet_to_run(envelope.parts.phase));
                Chain::Subscribers(EachSubscriber::new(self, due, envelope))
            }
            _ if is_routed && envelope.transport().is_none() => {
                Chain::boxed(|| request::route(self, envelope))
            }
            _ => match request::handle(self, envelope, []) {
                Ok(run) => Chain::Handler(run),
                Err(error) => Chain::boxed(|| ready(Err(error.into()))),
            },
        }
    }

    /// Writes the message's own packets. A nested pipeline leaves them to its caller's unit of work.
    pub(super) async fn queue(&self, messages: Vec<OutboundMessage>) -> Result<(), Failure> {
        match self.after {
            Some(after) => commit::write(Ready::only(messages), after).await?,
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

    /// The frame for one of this pipeline's handlers.
    #[inline(always)]
    pub(super) fn handler_frame(&self, envelope: &Envelope) -> Pooled<Frame> {
        let mut frame = Pooled::reserve().fill(self.frame(envelope));
        if let Some(nested) = &*self.nested {
            frame.nest_in(nested.parent.clone());
        }
        frame
    }

    #[inline(always)]
    fn frame(&self, envelope: &Envelope) -> Frame {
        let Parts { stamps, causation, .. } = &*envelope.parts;
        Frame::with_causation(self.app, self.entry.ty, stamps.clone(), Arc::clone(causation))
    }

    /// Starts one handler. A worker or `retry_on_conflict` may decide when it runs.
    #[inline(always)]
    pub(super) fn call<'p>(
        &'p self,
        handler: &'p Arc<Handler>,
        payload: &mut Payload,
        frame: &Frame,
    ) -> Stage<'p> {
        match handler.options.retry_on_conflict {
            0 => self.call_once(handler, payload, frame),
            _ => Stage::outside(|| {
                conflict_retry::call(self, handler, payload.take(), frame.move_out())
            }),
        }
    }

    /// One try of a handler.
    #[inline(always)]
    pub(super) fn call_once<'p>(
        &'p self,
        handler: &'p Arc<Handler>,
        payload: &mut Payload,
        frame: &Frame,
    ) -> Stage<'p> {
        match (self.delivery, self.after) {
            (Some(delivery), Some(after)) => {
                Stage::outside(|| delivery.call(handler, payload.take(), frame.move_out(), after))
            }
            _ => Stage::Handler(handler.start(payload, &frame.app)),
        }
    }
}

/// The future of the rest of a pipeline. The two usual ends of a pipeline need no allocation.
pub(crate) enum Chain<'a> {
    /// A middleware, routing, or the subscribers inside a unit of work.
    Boxed(BoxFuture<'a, Outcome>),
    Handler(HandlerRun<'a>),
    Subscribers(EachSubscriber<'a>),
}

impl<'a> Chain<'a> {
    #[inline(never)]
    fn boxed<F: Future<Output = Outcome> + Send + 'a>(make: impl FnOnce() -> F) -> Self {
        Self::Boxed(boxed(make))
    }
}

impl Future for Chain<'_> {
    type Output = Outcome;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        match self.get_mut() {
            Self::Boxed(future) => future.poll_unpin(context),
            Self::Handler(run) => run.poll_unpin(context),
            Self::Subscribers(each) => each.poll_unpin(context),
        }
    }
}
