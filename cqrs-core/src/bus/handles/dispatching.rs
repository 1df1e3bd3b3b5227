//! The future that the buses return. It gives the type-erased result of a dispatch its types back.

use std::any::{Any, TypeId};
use std::convert::Infallible;
use std::fmt;
use std::mem::{forget, replace};
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::{FutureExt, TryFutureExt};
use pin_project_lite::pin_project;

use crate::bus::dispatch::{Call, commit, request};
use crate::bus::domain_events::Events;
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::{BusRef, TypedFuture, TypedStart};
use crate::future::PooledFuture;
use crate::memory::Rare;
use crate::message::{DispatchError, Failure, MessageType, NewMessage, Payload, Reply, Stamps};

pin_project! {
    /// A message on its way. Nothing happens until it is awaited.
    ///
    /// It is `Send + 'static`, and gives a `Result<T, DispatchError<E>>`. Dropping it before the
    /// commit rolls its unit of work back. `M` is the message where the future holds it without an
    /// allocation, and otherwise `()`.
    #[must_use = "nothing is sent until this is awaited"]
    pub struct Dispatching<T, E = Infallible, M = ()> {
        // Declared first, so that a cancelled handler is dropped before its scope rolls back.
        #[pin]
        handler: Option<TypedFuture<M, T, E>>,
        // It may be empty once the dispatch has ended.
        state: Rare<State>,
        message: Option<M>,
    }
}

enum State {
    /// The first poll is yet to come, or it has started the handler with its types.
    Call(Call),
    /// This future does all the rest.
    Erased(PooledFuture),
}

impl<T: Send + 'static, E, M: Send + Sync + 'static> Dispatching<T, E, M> {
    /// The dispatch of one command or query.
    #[inline(always)]
    #[track_caller]
    pub(super) fn request(
        bus: &BusRef,
        ty: &'static MessageType,
        message: M,
        stamps: Stamps,
    ) -> Self {
        let caller = Location::caller();
        let (state, message) = match bus.try_resolve_unstamped() {
            Some(bus) => (State::Call(Call::new(bus, ty, stamps, caller)), Some(message)),
            None => {
                let (payload, caller) = (Payload::request(message), Some(caller));
                let message = NewMessage { ty, payload, stamps, caller };
                (State::Erased(request::send_indirectly(bus, message)), None)
            }
        };
        Self { handler: None, state: Some(state).into(), message }
    }

    pub(crate) fn new(work: impl Future<Output = Result<T, Failure>> + Send + 'static) -> Self {
        Self::erased(PooledFuture::new(|| work.map(|result| result.map(Reply::new))))
    }

    /// `future` has to reply with a `T`.
    #[inline(always)]
    pub(super) fn erased(future: PooledFuture) -> Self {
        Self { handler: None, state: Some(State::Erased(future)).into(), message: None }
    }
}

impl<T: Send + 'static, E: Send + 'static, M: Send + Sync + 'static> Future
    for Dispatching<T, E, M>
{
    type Output = Result<T, DispatchError<E>>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let state = this.state.as_mut().expect("a dispatch was polled after its end");
        let State::Call(call) = state else { return poll_erased(this.state, context) };
        let mut has_to_nest = false;
        if let Some(message) = this.message.take() {
            has_to_nest = Frame::is_any_current();
            let start = call.typed_start(TypeId::of::<M>(), has_to_nest);
            let Some(start) = start.and_then(<dyn Any>::downcast_ref::<TypedStart<M, T, E>>) else {
                state.send(Payload::request(message));
                return poll_erased(this.state, context);
            };
            start(message, &call.frame.app, this.handler.as_mut());
        }
        let handler =
            this.handler.as_mut().as_pin_mut().expect("a dispatch was polled after its end");
        let poll = match has_to_nest {
            true => call.frame.poll_nested(handler, context),
            false => call.frame.poll(handler, context),
        };
        if poll.is_ready() && call.frame.holds_nothing() {
            forget(this.state.take());
            return poll;
        }
        if call.frame.has_scope() { state.end_scope(ready!(poll), context) } else { poll }
    }
}

impl State {
    /// Turns a call that needs an envelope into its erased future.
    #[inline(never)]
    fn send(&mut self, payload: Payload) {
        if let Self::Call(call) = self {
            let sent = Self::Erased(call.send(payload));
            // Even a drop that does nothing costs a call.
            if call.frame.holds_nothing() { forget(replace(self, sent)) } else { *self = sent }
        }
    }

    /// Commits or rolls back the scope of a handler that has returned. It is kept out of `poll`,
    /// which is compiled for every call site.
    #[inline(never)]
    fn end_scope<T: Send + 'static, E: 'static>(
        &mut self,
        result: Result<T, DispatchError<E>>,
        context: &mut Context<'_>,
    ) -> Poll<Result<T, DispatchError<E>>> {
        let Self::Call(call) = self else { return Poll::Ready(result) };
        // After a failure, dropping the scope rolls it back.
        let output = result.inspect_err(|failure| {
            call.frame.take_scope().into_iter().for_each(|scope| scope.note_failure(failure));
        })?;
        let Some(rest) = call.finish(context).map_err(Failure::typed)? else {
            return Poll::Ready(Ok(output));
        };
        self.reply_after(rest, Reply::new(output));
        Poll::Pending
    }

    /// Keeps the handler's output until the rest of its commit and its follow-ups have run.
    #[inline(never)]
    fn reply_after(&mut self, rest: PooledFuture, reply: Reply) {
        *self = Self::Erased(PooledFuture::new(|| rest.map_ok(|_| reply)));
    }
}

/// Polls the future of [`State::Erased`], and gives its result its types back.
#[inline(never)]
fn poll_erased<T: 'static, E: 'static>(
    state: &mut Option<State>,
    context: &mut Context<'_>,
) -> Poll<Result<T, DispatchError<E>>> {
    let Some(State::Erased(future)) = state else { unreachable!("a call polls its own handler") };
    let reply = ready!(future.poll_unpin(context)).map_err(Failure::typed)?;
    // The same as `*state = None`, without the call that would find out what the state holds.
    future.clear();
    forget(state.take());
    Poll::Ready(Ok(reply.into_output()?))
}

impl<T, E, M> fmt::Debug for Dispatching<T, E, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dispatching").finish_non_exhaustive()
    }
}

impl Events {
    /// Runs the before-save subscribers of the events that this handler has raised so far.
    ///
    /// # Errors
    /// If a subscriber fails, or the handler has ended. If this fails or is dropped half way, the
    /// handler fails, whatever it returns.
    pub fn flush(&self) -> Dispatching<()> {
        let scope = self.scope().clone();
        Dispatching::new(async move {
            scope.check_is_open()?;
            commit::flush(&scope).await
        })
    }
}
