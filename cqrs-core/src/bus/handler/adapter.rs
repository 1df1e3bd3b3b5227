//! The traits that generated code implements for a user's function, and the [`Body`] for each.
//!
//! The generic code here is compiled once for every handler in a user's crate, so it is kept small.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use crate::bus::wiring::{AppRef, Body, ErasedPlace, Injector, TypedFuture, TypedStart, mismatch};
use crate::future::fill;
use crate::message::probe::Answers;
use crate::message::{
    AnyBox, BusError, Command, DispatchError, Event, Failure, HandlerError, MessageType, Outcome,
    Payload, Query, Reply, erase,
};
use crate::registry::Target;

/// Calls the handler of a command or a query.
#[doc(hidden)]
pub trait Handle: 'static {
    type Message: 'static;
    type Returned;

    /// A handler without further parameters never asks for the injector.
    fn call(
        message: Self::Message,
        injector: impl FnOnce() -> Injector,
    ) -> impl Future<Output = Result<Self::Returned, BusError>> + Send + 'static;
}

/// Stands in for the message of a function that takes none.
#[doc(hidden)]
pub struct NoMessage;

/// Calls a subscriber.
#[doc(hidden)]
pub trait Hear: 'static {
    fn call(
        event: Arc<dyn Event>,
        injector: impl FnOnce() -> Injector,
    ) -> impl Future<Output = Result<(), Failure>> + Send + 'static;
}

/// An event as its own type.
#[doc(hidden)]
pub fn exactly<E: 'static>(event: &dyn Event) -> Result<&E, BusError> {
    (event as &dyn Any).downcast_ref().ok_or_else(mismatch)
}

/// An event as a trait that it declares.
#[doc(hidden)]
pub fn view_as<T: ?Sized + 'static>(event: &dyn Event) -> Result<&T, BusError> {
    event.__type().cast(event).ok_or_else(mismatch)
}

/// What a handler takes, and its code.
type Wired = (Target, Body);

impl Body {
    /// For a declared command. `M` and `R` repeat what `H` says, so that a compile error points
    /// at them in the user's code.
    pub fn command<M: Command, R, H: Handle<Message = M, Returned = R>, const IS_RESULT: bool>()
    -> Wired
    where
        R: Answers<IS_RESULT, M::Output, M::Error>,
    {
        Self::request::<H, M::Output, M::Error, IS_RESULT>(M::__derived())
    }

    /// For a command with `retry_on_conflict`, which all tries share.
    pub fn retried<
        M: Command,
        R,
        H: Handle<Message = Arc<M>, Returned = R>,
        const IS_RESULT: bool,
    >() -> Wired
    where
        R: Answers<IS_RESULT, M::Output, M::Error>,
    {
        let (target, mut body) = Self::request::<H, M::Output, M::Error, IS_RESULT>(M::__derived());
        body.lend = Some(|message| {
            let typed = Arc::clone(message).downcast::<M>();
            Payload::Owned(
                typed.map_or_else(|other| Box::new(other) as AnyBox, |own| Box::new(own)),
            )
        });
        (target, body)
    }

    pub fn query<M: Query, R, H: Handle<Message = M, Returned = R>, const IS_RESULT: bool>() -> Wired
    where
        R: Answers<IS_RESULT, M::Output, M::Error>,
    {
        Self::request::<H, M::Output, M::Error, IS_RESULT>(M::__derived())
    }

    pub fn request<H, T: Send + 'static, E: HandlerError, const IS_RESULT: bool>(
        ty: &'static MessageType,
    ) -> Wired
    where
        H: Handle<Message: Send + Sync + 'static, Returned: Answers<IS_RESULT, T, E>>,
    {
        let mut body = Self::function(|payload, app, instances, place| {
            let Some(message) = payload.downcast() else { return fail_with_mismatch(place) };
            fill(place, || Map {
                future: H::call(message, Injector::on_demand(app, instances)),
                map: erase_answer::<H::Returned, T, E, IS_RESULT>,
            });
        });
        body.typed =
            Some(const { &(start_typed::<H, T, E, IS_RESULT> as TypedStart<H::Message, T, E>) });
        (Target::Message(ty), body)
    }

    pub fn subscriber<H: Hear>(target: Target) -> Wired {
        let body = Self::function(|payload, app, instances, place| {
            let Payload::Shared(event) = payload else { return fail_with_mismatch(place) };
            fill(place, || Map {
                future: H::call(Arc::clone(event), Injector::on_demand(app, instances)),
                map: |heard: Result<(), Failure>| heard.map(Reply::new),
            });
        });
        (target, body)
    }
}

fn start_typed<H, T: 'static, E: 'static, const IS_RESULT: bool>(
    message: H::Message,
    app: &AppRef,
    place: Pin<&mut Option<TypedFuture<H::Message, T, E>>>,
) where
    H: Handle<Returned: Answers<IS_RESULT, T, E>>,
{
    fill(place, || Map {
        future: H::call(message, Injector::on_demand(app, &None)),
        map: answer::<H::Returned, T, E, IS_RESULT>,
    });
}

#[cold]
fn fail_with_mismatch(place: ErasedPlace<'_>) {
    fill(place, || std::future::ready(Err(mismatch().into())));
}

#[inline(always)]
fn answer<R: Answers<IS_RESULT, T, E>, T, E, const IS_RESULT: bool>(
    returned: Result<R, BusError>,
) -> Result<T, DispatchError<E>> {
    returned?.answer()
}

#[inline]
fn erase_answer<
    R: Answers<IS_RESULT, T, E>,
    T: Send + 'static,
    E: HandlerError,
    const IS_RESULT: bool,
>(
    returned: Result<R, BusError>,
) -> Outcome {
    erase(answer(returned))
}

pin_project! {
    /// `FutureExt::map` without its state, which every handler would pay for in code and in time.
    struct Map<F, C> {
        #[pin]
        future: F,
        map: C,
    }
}

impl<F: Future, C: Fn(F::Output) -> T, T> Future for Map<F, C> {
    type Output = T;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let this = self.project();
        this.future.poll(context).map(this.map)
    }
}
