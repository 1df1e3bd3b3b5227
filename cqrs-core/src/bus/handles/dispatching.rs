//! The future that the buses return. It gives the type-erased result of a dispatch its types back.

use std::any::{Any, type_name};
use std::convert::Infallible;
use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::TryFutureExt;
use pin_project_lite::pin_project;
use smallbox::smallbox;

use crate::bus::dispatch::{Call, UnresolvedCall, commit};
use crate::bus::domain_events::Events;
use crate::bus::handler::resume;
use crate::bus::wiring::{
    BusRef, HandlerFuture, HandlerResult, MessageSlot, Place, TypedFuture, TypedStart,
};
use crate::message::{
    AnyOutput, BusError, DispatchError, ErrorKind, Failure, MessageType, Stamps, any_output,
};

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
        running: Running<T, E, M>,
        state: State,
        message: Option<M>,
    }
}

pin_project! {
    #[project = RunningProjection]
    enum Running<T, E, M> {
        Idle,
        /// The handler of an outermost message without an envelope. It keeps its types, which halves
        /// the cost of the smallest dispatch.
        Typed { #[pin] future: Option<TypedFuture<M, T, E>> },
        Erased { #[pin] future: Option<HandlerFuture<'static>> },
    }
}

enum State {
    Call(Call),
    Unresolved(Box<UnresolvedCall>),
    /// The running future does all the work.
    Delegated,
}

impl<T: Send + 'static, E, M> Dispatching<T, E, M> {
    /// The dispatch of one command or query.
    #[inline(always)]
    #[track_caller]
    pub(super) fn request(
        bus: &BusRef,
        ty: &'static MessageType,
        message: M,
        stamps: Stamps,
    ) -> Self {
        let state = match bus.try_resolve() {
            Some(bus) => State::Call(Call::new(bus, ty, stamps, Location::caller())),
            None => State::Unresolved(UnresolvedCall::new(bus, ty, stamps, Location::caller())),
        };
        Self { running: Running::Idle, state, message: Some(message) }
    }

    #[inline(always)]
    pub(super) fn new(work: impl Future<Output = Result<T, Failure>> + Send + 'static) -> Self {
        let future: HandlerFuture<'_> = smallbox!(work.map_ok(any_output));
        let running = Running::Erased { future: Some(future) };
        Self { running, state: State::Delegated, message: None }
    }
}

impl<T: Send + 'static, E: Send + 'static, M: Send + Sync + 'static> Future
    for Dispatching<T, E, M>
{
    type Output = Result<T, DispatchError<E>>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let State::Call(call) = this.state {
            if let Running::Idle = *this.running
                && let Some(start) =
                    call.typed_start().and_then(<dyn Any>::downcast_ref::<TypedStart<M, T, E>>)
                && let Some(message) = this.message.take()
            {
                this.running.set(Running::Typed { future: None });
                if let RunningProjection::Typed { future } = this.running.as_mut().project() {
                    start(message, &call.frame.app, future);
                }
            }
            if let RunningProjection::Typed { future } = this.running.as_mut().project()
                && let Some(future) = future.as_pin_mut()
            {
                let result = ready!(call.frame.enter(|| future.poll(context)));
                if !call.frame.has_scope() {
                    return Poll::Ready(result);
                }
                let output = result.inspect_err(|_| call.frame.reset())?;
                return restore_types(call.conclude(
                    any_output(output),
                    this.running.erased(),
                    context,
                ));
            }
        }
        restore_types(this.state.poll(this.message, this.running.erased(), context))
    }
}

impl<T, E, M> Running<T, E, M> {
    /// The place for a type-erased future. A typed future is dropped.
    #[inline]
    fn erased(mut self: Pin<&mut Self>) -> Place<'_, 'static> {
        if !matches!(*self, Self::Erased { .. }) {
            self.set(Self::Erased { future: None });
        }
        match self.project() {
            RunningProjection::Erased { future } => future,
            _ => unreachable!("it has just been set"),
        }
    }
}

impl State {
    fn poll(
        &mut self,
        message: &mut dyn MessageSlot,
        place: Place<'_, 'static>,
        context: &mut Context<'_>,
    ) -> Poll<HandlerResult> {
        match self {
            Self::Call(call) if place.is_none() => call.start(message, place, context),
            Self::Call(call) => call.poll(place, context),
            Self::Delegated => resume(place, context),
            Self::Unresolved(_) => {
                self.resolve()?;
                self.poll(message, place, context)
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn resolve(&mut self) -> Result<(), BusError> {
        if let Self::Unresolved(unresolved) = self {
            *self = Self::Call(unresolved.resolve()?);
        }
        Ok(())
    }
}

#[inline(never)]
fn restore_types<T: 'static, E: 'static>(
    poll: Poll<HandlerResult>,
) -> Poll<Result<T, DispatchError<E>>> {
    poll.map(|result| Ok(downcast(result.map_err(Failure::typed)?)?))
}

impl<T, E, M> fmt::Debug for Dispatching<T, E, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dispatching").finish_non_exhaustive()
    }
}

#[inline]
pub(super) fn downcast<T: 'static>(output: AnyOutput) -> Result<T, BusError> {
    match output.downcast::<T>() {
        Ok(output) => Ok(output.into_inner()),
        Err(other) => Err(wrong_output(other, type_name::<T>())),
    }
}

#[cold]
fn wrong_output(_: AnyOutput, expected: &str) -> BusError {
    let text = format!(
        "a middleware answered with another type than `{expected}`, which the handler returns"
    );
    BusError::new(ErrorKind::Misuse, text)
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
