//! Small tools for futures that the buses are built from.

use std::mem::ManuallyDrop;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::{FutureExt, TryFuture, TryFutureExt};
use smallbox::{SmallBox, smallbox};
use tokio::runtime::Handle;

use crate::LOG;
use crate::message::text::printable;
use crate::message::{BusError, Failure, Outcome, markers};
use crate::pool::{self, Pool};

/// Boxes a future. Unlike `Box::pin`, it builds the future in its allocation. That saves a copy, and
/// in a debug build the stack space that each nested dispatch would keep for it.
#[inline]
pub(crate) fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// A future that needs no allocation if it fits into `Space`.
pub(crate) type InlineFuture<'a, T, Space> = SmallBox<dyn Future<Output = T> + Send + 'a, Space>;

/// An empty slot, in which [`fill`] builds a future.
pub(crate) type Place<'p, 'a, T, Space> = Pin<&'p mut Option<InlineFuture<'a, T, Space>>>;

/// Builds a future in `place`. In a debug build it is not inlined, since its caller may stay on the
/// stack through nested dispatches, and would keep room for several copies of the future.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn fill<'a, F: Future + Send + 'a, Space>(
    mut place: Place<'_, 'a, F::Output, Space>,
    make: impl FnOnce() -> F,
) {
    let future = ManuallyDrop::new(make());
    // The check is always true. It lets the compiler build the future in place, without a copy.
    if place.is_none() {
        place.set(Some(smallbox!(ManuallyDrop::into_inner(future))));
    }
}

/// The future that [`fill`] has built.
#[inline(always)]
pub(crate) fn filled<'p, 'a, T, Space>(
    place: Place<'p, 'a, T, Space>,
) -> Pin<&'p mut InlineFuture<'a, T, Space>> {
    place.as_pin_mut().unwrap_or_else(|| pool::empty())
}

/// A boxed future whose allocation is reused. One that outgrows [`PooledSpace`] gets one of its own.
pub(crate) struct PooledFuture(ManuallyDrop<Option<Slot>>);

/// Room for a pipeline with its first middleware.
pub(crate) type PooledSpace = [u64; 160];

type Slot = Pin<Box<Option<InlineFuture<'static, Outcome, PooledSpace>>>>;

thread_local!(static SLOTS: Pool<Slot> = const { Pool::new() });

impl PooledFuture {
    #[inline(always)]
    pub(crate) fn new<F>(make: impl FnOnce() -> F) -> Self
    where
        F: Future<Output = Outcome> + Send + 'static,
    {
        Self::built_by(
            #[inline(always)]
            |place| fill(place, make),
        )
    }

    #[inline(always)]
    pub(crate) fn built_by(build: impl FnOnce(Place<'_, 'static, Outcome, PooledSpace>)) -> Self {
        let mut slot = Pool::take(&SLOTS).unwrap_or_else(new_slot);
        build(slot.as_mut());
        Self(ManuallyDrop::new(Some(slot)))
    }

    #[inline(always)]
    pub(crate) fn as_dyn(&mut self) -> Pin<&mut (dyn Future<Output = Outcome> + Send)> {
        let future = self.0.as_mut().and_then(|slot| slot.as_mut().as_pin_mut());
        future.unwrap_or_else(|| pool::empty())
    }

    /// A future that fails with `error` at once.
    #[cold]
    pub(crate) fn failed(error: BusError) -> Self {
        Self::new(|| std::future::ready(Err(error.into())))
    }
}

#[cold]
#[inline(never)]
fn new_slot() -> Slot {
    Box::pin(None)
}

impl Future for PooledFuture {
    type Output = Outcome;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        self.as_dyn().poll(context)
    }
}

impl Drop for PooledFuture {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn recycle(mut slot: Slot) {
            slot.set(None);
            Pool::put(&SLOTS, slot);
        }
        if let Some(slot) = self.0.take() {
            recycle(slot);
        }
    }
}

/// A future that runs in its caller's task. If it is dropped early, it finishes in a task of its own,
/// which logs its failure.
pub(crate) struct Detached<F: TryFuture<Error = Failure> + Unpin + Send + 'static>(Option<F>);

impl<F: TryFuture<Error = Failure> + Unpin + Send + 'static> Detached<F> {
    #[inline(always)]
    pub(crate) fn new(future: F) -> Self {
        Self(Some(future))
    }

    #[cold]
    fn spawn(future: F) {
        let Ok(runtime) = Handle::try_current() else { return };
        runtime.spawn(AssertUnwindSafe(TryFutureExt::into_future(future)).catch_unwind().map(|caught| {
            if let Err(failure) = caught.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into())) {
                let error = printable(&markers::causes(&failure).join(": "));
                tracing::error!(target: LOG, %error, "a message failed after its publisher had gone, and will not be retried");
            }
        }));
    }
}

impl<F: TryFuture<Error = Failure> + Unpin + Send + 'static> Future for Detached<F> {
    type Output = Result<F::Ok, Failure>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // Taken out for the call, so that a future which panics is not polled again.
        let Some(mut future) = self.0.take() else { return Poll::Pending };
        let poll = future.try_poll_unpin(context);
        if poll.is_pending() {
            self.0 = Some(future);
        }
        poll
    }
}

impl<F: TryFuture<Error = Failure> + Unpin + Send + 'static> Drop for Detached<F> {
    #[inline]
    fn drop(&mut self) {
        if let Some(future) = self.0.take() {
            Self::spawn(future);
        }
    }
}

/// `std::future::poll_fn`, but always inlined.
#[inline(always)]
pub(crate) fn poll_fn<T>(
    poll: impl FnMut(&mut Context<'_>) -> Poll<T> + Unpin,
) -> impl Future<Output = T> + Unpin {
    struct PollFn<F>(F);

    impl<T, F: FnMut(&mut Context<'_>) -> Poll<T> + Unpin> Future for PollFn<F> {
        type Output = T;

        #[inline(always)]
        fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
            (self.0)(context)
        }
    }
    PollFn(poll)
}
