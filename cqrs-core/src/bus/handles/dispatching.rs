//! The future that the buses return.

use std::any::type_name;
use std::convert::Infallible;
use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
use smallbox::{SmallBox, smallbox};

use crate::bus::dispatch::request::{self, When};
use crate::bus::fast::Short;
use crate::bus::{BusRef, Reply, ResolvedBus};
use crate::message::{
    BusError, CausationChain, DispatchError, ErrorKind, Failure, MessageType, Stamps,
};

/// Room for a small handler's future, which holds its message once for each call that moves it.
type Space<M> = ([M; 3], [u128; 16]);

pub(crate) type Place<'a, T, E, M> = Pin<&'a mut Option<Running<T, E, M>>>;

type Running<T, E, M> = SmallBox<dyn Future<Output = Result<T, DispatchError<E>>> + Send, Space<M>>;

pin_project! {
    /// A message on its way. Nothing happens until it is awaited.
    ///
    /// It is `Send + 'static`, and gives a `Result<T, DispatchError<E>>`. Dropping it before the
    /// commit rolls its unit of work back. `M` is the message where the future holds it without an
    /// allocation, and otherwise `()`.
    #[must_use = "nothing is sent until this is awaited"]
    pub struct Dispatching<T, E = Infallible, M = ()> {
        #[pin]
        running: Option<Running<T, E, M>>,
        short: Short<M>,
    }
}

impl<T, E, M> Dispatching<T, E, M> {
    #[inline(always)]
    pub(crate) fn new(
        future: impl Future<Output = Result<T, DispatchError<E>>> + Send + 'static,
    ) -> Self {
        Self { running: Some(smallbox!(future)), short: Short::unused() }
    }

    /// The handler's future is built at the first poll, in place, which saves copying it.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn plain(address: &BusRef, ty: &'static MessageType, message: M) -> Self {
        Self { running: None, short: Short::new(address, ty, message, Location::caller()) }
    }
}

#[inline(always)]
pub(crate) fn put<T, E, M>(
    mut place: Place<'_, T, E, M>,
    future: impl Future<Output = Result<T, DispatchError<E>>> + Send + 'static,
) {
    // Always empty. Knowing that, the compiler writes straight into it.
    if place.is_none() {
        place.set(Some(smallbox!(future)));
    }
}

#[inline(always)]
pub(crate) fn resume<T, E, M>(
    place: Place<'_, T, E, M>,
    context: &mut Context<'_>,
) -> Poll<Result<T, DispatchError<E>>> {
    place.as_pin_mut().expect("a dispatch was polled after its end").poll(context)
}

impl<T: 'static, E: 'static, M> Dispatching<T, E, M> {
    /// Finds the bus now, while the caller's app is known, and does the work when awaited.
    #[track_caller]
    pub(crate) fn on<F>(
        address: &BusRef,
        work: impl FnOnce(ResolvedBus) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let bus = BusRef { app: address.app.for_this_thread(), ..*address }.resolve();
        let caller = Location::caller();
        Self::new(async move { work(bus?.called_at(caller)).await.map_err(Failure::typed) })
    }
}

impl<T: Send + 'static, E: Send + 'static, M: Send + Sync + 'static> Future
    for Dispatching<T, E, M>
{
    type Output = Result<T, DispatchError<E>>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.short.poll(this.running, context)
    }
}

impl<T, E, M> fmt::Debug for Dispatching<T, E, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dispatching").finish_non_exhaustive()
    }
}

/// Sends a command or a query the usual way, and makes the caller's result with `convert`.
#[inline(never)]
#[track_caller]
pub(crate) fn request<M: Send + Sync + 'static, T: 'static, E: 'static>(
    address: &BusRef,
    ty: &'static MessageType,
    message: M,
    stamps: Stamps,
    when: When,
    convert: fn((Reply, Arc<CausationChain>)) -> Result<T, Failure>,
) -> Dispatching<T, E, M> {
    let message = Box::new(message);
    Dispatching::on(address, move |bus| async move {
        convert(request::send(bus, ty, message, stamps, when).await?)
    })
}

pub(crate) fn output<T: 'static>((reply, _): (Reply, Arc<CausationChain>)) -> Result<T, Failure> {
    typed(reply)
}

pub(crate) fn typed<T: 'static>(reply: Reply) -> Result<T, Failure> {
    reply.output.downcast().map(|output| *output).map_err(|_| {
        let text = format!(
            "a middleware answered with another type than `{}`, which the handler returns",
            type_name::<T>()
        );
        BusError::new(ErrorKind::Misuse, text).into()
    })
}
