//! The short way to a handler: no envelope, no allocation and no lock.
//!
//! It is taken by a command or query without stamps, middleware or a route, sent from outside any
//! handler while nobody wants spans. If the handler then uses its unit of work, the commit goes the
//! usual way.
//!
//! Every instruction here shows in `benches/run`. The rare cases are functions of their own that
//! work on the future's fields in place, so that the common one moves nothing.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::current::{self, Current};
use super::dispatch::request::{self, When};
use super::handler::adapter::Handle;
use super::handles::dispatching::{self, Place};
use super::unit_of_work::frame::Frame;
use super::{AppRef, BusRef, Injector, ResolvedBus, shortcuts};
use crate::message::probe::Answers;
use crate::message::trace_context::Caller;
use crate::message::{BusError, DispatchError, Failure, MessageType, Stamps};
use crate::telemetry::spans;

/// Builds a handler's future in its final place.
pub(super) type Start<M, T, E> = fn(M, &AppRef, Place<'_, T, E, M>);

pub(super) fn start<H, T: 'static, E: 'static, const IS_RESULT: bool>(
    message: H::Message,
    app: &AppRef,
    place: Place<'_, T, E, H::Message>,
) where
    H: Handle<Returned: Answers<IS_RESULT, T, E>>,
{
    let call = H::call(message, || Injector { app: app.clone(), instances: None });
    dispatching::put(
        place,
        Converted { call, convert: |returned: Result<H::Returned, BusError>| returned?.answer() },
    );
}

pin_project! {
    /// `FutureExt::map` without its state.
    pub(super) struct Converted<F, C> {
        #[pin]
        pub(super) call: F,
        pub(super) convert: C,
    }
}

impl<F: Future, C: Fn(F::Output) -> T, T> Future for Converted<F, C> {
    type Output = T;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let this = self.project();
        this.call.poll(context).map(this.convert)
    }
}

pub(super) struct Short<M> {
    /// Until the first poll.
    message: Option<M>,
    bus: usize,
    caller: Option<Caller>,
    /// For as long as the message may take the short way, or is on it.
    own: ManuallyDrop<Option<Current>>,
}

impl<M> Short<M> {
    #[inline(always)]
    pub(super) fn new(
        address: &BusRef,
        ty: &'static MessageType,
        message: M,
        caller: Caller,
    ) -> Self {
        Self {
            message: Some(message),
            bus: address.index,
            caller: Some(caller),
            own: ManuallyDrop::new(Some(Current {
                app: address.app.for_this_thread(),
                ty,
                scope: None,
            })),
        }
    }

    pub(super) fn unused() -> Self {
        Self { message: None, bus: 0, caller: None, own: ManuallyDrop::new(None) }
    }
}

impl<M: Send + Sync + 'static> Short<M> {
    #[inline(always)]
    pub(super) fn poll<T: Send + 'static, E: Send + 'static>(
        &mut self,
        mut place: Place<'_, T, E, M>,
        context: &mut Context<'_>,
    ) -> Poll<Result<T, DispatchError<E>>> {
        let Some(own) = &*self.own else { return dispatching::resume(place, context) };
        if let Some(message) = self.message.take() {
            // The way is chosen now: a future that a handler makes and spawns is outside its unit.
            match shortcuts::find::<M, T, E>(&own.app, self.bus) {
                Some(start) if !current::exists() && !spans::are_on() => {
                    start(message, &own.app, place.as_mut())
                }
                _ => return self.go_the_usual_way(message, place, context),
            }
        }
        let poll = current::enter(&mut self.own, || dispatching::resume(place.as_mut(), context));
        match (&*self.own, poll) {
            (Some(Current { scope: Some(_), .. }), Poll::Ready(outcome)) => {
                self.commit(outcome, place, context)
            }
            (_, poll) => poll,
        }
    }

    #[inline(never)]
    fn go_the_usual_way<T: 'static, E: 'static>(
        &mut self,
        message: M,
        mut place: Place<'_, T, E, M>,
        context: &mut Context<'_>,
    ) -> Poll<Result<T, DispatchError<E>>> {
        if let Some(Current { app, ty, .. }) = self.own.take() {
            let bus = BusRef { app, index: self.bus }
                .resolve()
                .map(|bus| ResolvedBus { caller: self.caller, ..bus });
            let answer =
                bus.map(|bus| request::send(bus, ty, Box::new(message), Stamps::new(), When::Now));
            dispatching::put(place.as_mut(), async move {
                answer?.await.and_then(dispatching::output).map_err(Failure::typed)
            });
        }
        dispatching::resume(place, context)
    }

    #[inline(never)]
    fn commit<T: Send + 'static, E: Send + 'static>(
        &mut self,
        outcome: Result<T, DispatchError<E>>,
        mut place: Place<'_, T, E, M>,
        context: &mut Context<'_>,
    ) -> Poll<Result<T, DispatchError<E>>> {
        let Some(Current { ty, scope: Some(scope), .. }) = self.own.take() else {
            return Poll::Ready(outcome);
        };
        let frame = Frame::new(scope, ty);
        let output = outcome?;
        place.set(None);
        dispatching::put(place.as_mut(), async move {
            request::finish(frame).await.map(|()| output).map_err(Failure::typed)
        });
        dispatching::resume(place, context)
    }
}

impl<M> Drop for Short<M> {
    #[inline(always)]
    fn drop(&mut self) {
        // That one holds nothing that needs dropping.
        if !matches!(*self.own, Some(Current { app: AppRef::Process(_), scope: None, .. })) {
            roll_back(&mut self.own);
        }
    }
}

#[inline(never)]
fn roll_back(own: &mut Option<Current>) {
    if let Some(Current { scope: Some(scope), .. }) = own.take() {
        scope.roll_back();
    }
}
