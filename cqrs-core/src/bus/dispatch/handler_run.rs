//! Polls a handler to its end, and then commits, releases or rolls back its scope.

use std::mem::replace;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{AfterCommit, commit};
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::Handler;
use crate::future::{PooledFuture, boxed};
use crate::memory::Pooled;
use crate::message::{BusError, MessageKind, Outcome, Payload, Reply};

/// One run of a handler, with the end of its scope.
pub(crate) struct HandlerRun<'a> {
    // Declared first, so that a cancelled handler is dropped before its scope rolls back.
    pub(super) stage: Stage<'a>,
    pub(super) frame: Pooled<Frame>,
    /// If the frame's scope is a root, its follow-ups go here. Without this, they are a part of the run.
    pub(super) after: Option<&'a AfterCommit>,
}

pub(super) enum Stage<'a> {
    /// The handler, which is polled in its frame.
    Handler(PooledFuture),
    /// The commit, or a future that decides when the handler runs. It is polled outside the frame.
    Outside(BoxFuture<'a, Outcome>),
}

impl<'a> Stage<'a> {
    #[inline(never)]
    pub(super) fn outside<F: Future<Output = Outcome> + Send + 'a>(
        make: impl FnOnce() -> F,
    ) -> Self {
        Self::Outside(boxed(make))
    }

    /// If the handler has returned, replaces `poll` with the state of its scope's end.
    #[inline(never)]
    fn end_scope(
        &mut self,
        frame: &Frame,
        after: Option<&'a AfterCommit>,
        poll: &mut Poll<Outcome>,
        context: &mut Context<'_>,
    ) {
        let Poll::Ready(outcome) = poll else { return };
        let Some(scope) = frame.take_scope() else { return };
        // After a failure, dropping the scope rolls it back.
        if let Err(failure) = outcome {
            return scope.note_failure(failure);
        }
        if let Some(after) = after
            && let Some(follow_ups) = commit::commit_if_trivial(&scope)
        {
            return after.append(follow_ups);
        }
        let Poll::Ready(outcome) = replace(poll, Poll::Pending) else { return };
        let handled = Arc::clone(frame.causation());
        let mut end = boxed(|| async move {
            commit::finish(scope, after, &[handled]).await?;
            outcome
        });
        // Polled now, since nothing would wake the task otherwise.
        *poll = end.poll_unpin(context);
        *self = Self::Outside(end);
    }
}

impl<'a> HandlerRun<'a> {
    pub(crate) fn new(
        handler: &Arc<Handler>,
        mut payload: Payload,
        frame: Pooled<Frame>,
        after: Option<&'a AfterCommit>,
    ) -> Self {
        Self { stage: Stage::Handler(handler.start(&mut payload, &frame.app)), frame, after }
    }

    /// Shows the handler's reply to `check` before the commit. An error rolls the scope back.
    pub(super) fn checking_reply(
        self,
        check: impl FnOnce(&Reply) -> Result<(), BusError> + Send + 'static,
    ) -> Self {
        let Self { stage: Stage::Handler(handler), frame, after } = self else { return self };
        let checked =
            handler.map(|outcome| outcome.and_then(|reply| Ok(check(&reply).map(|()| reply)?)));
        Self { stage: Stage::Handler(PooledFuture::new(|| checked)), frame, after }
    }
}

impl Future for HandlerRun<'_> {
    type Output = Outcome;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let Self { stage, frame, after } = &mut *self;
        let frame = &mut **frame;
        let mut poll = match stage {
            Stage::Handler(handler) => frame.poll(handler.as_dyn(), context),
            Stage::Outside(future) => future.poll_unpin(context),
        };
        if frame.has_scope() {
            stage.end_scope(frame, *after, &mut poll, context);
        }
        // Middleware that is still at work must not be timed out, now that the unit has committed.
        if frame.ty.kind != MessageKind::Event
            && after.is_some()
            && matches!(poll, Poll::Ready(Ok(_)))
        {
            frame.causation().set_committing(true);
        }
        poll
    }
}
