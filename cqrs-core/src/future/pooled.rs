//! The type-erased future of a handler or of a whole dispatch.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::thread::LocalKey;

use super::{InlineFuture, Place, fill};
use crate::memory::{Pool, empty_slot};
use crate::message::{BusError, Outcome, Published};

/// A boxed future whose allocation is reused. One that outgrows [`PooledSpace`] gets one of its own.
pub(crate) struct PooledFuture<T: PooledOutput = Outcome>(ManuallyDrop<Option<Slot<T>>>);

/// Room for a pipeline with its first middleware.
pub(crate) type PooledSpace = [u64; 160];

type Slot<T> = Pin<Box<Option<InlineFuture<'static, T, PooledSpace>>>>;

/// The output of a [`PooledFuture`]. Each has a pool of its own.
pub(crate) trait PooledOutput: Sized + 'static {
    const SLOTS: &'static LocalKey<Pool<Slot<Self>>>;
}

thread_local! {
    static FOR_OUTCOMES: Pool<Slot<Outcome>> = const { Pool::new() };
    static FOR_PUBLISHED: Pool<Slot<Published>> = const { Pool::new() };
}

impl PooledOutput for Outcome {
    const SLOTS: &'static LocalKey<Pool<Slot<Self>>> = &FOR_OUTCOMES;
}

impl PooledOutput for Published {
    const SLOTS: &'static LocalKey<Pool<Slot<Self>>> = &FOR_PUBLISHED;
}

impl<T: PooledOutput> PooledFuture<T> {
    #[inline(always)]
    pub(crate) fn new<F: Future<Output = T> + Send + 'static>(make: impl FnOnce() -> F) -> Self {
        Self::built_by(
            #[inline(always)]
            |place| fill(place, make),
        )
    }

    #[inline(always)]
    pub(crate) fn built_by(build: impl FnOnce(Place<'_, 'static, T, PooledSpace>)) -> Self {
        let mut slot = Pool::take(T::SLOTS).unwrap_or_else(new_slot);
        build(slot.as_mut());
        Self(ManuallyDrop::new(Some(slot)))
    }

    #[inline(always)]
    pub(crate) fn as_dyn(&mut self) -> Pin<&mut (dyn Future<Output = T> + Send)> {
        let future = self.0.as_mut().and_then(|slot| slot.as_mut().as_pin_mut());
        future.unwrap_or_else(|| empty_slot())
    }

    /// Drops the future, and gives its allocation back. It must not be polled after this.
    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        #[inline(never)]
        fn recycle<T: PooledOutput>(mut slot: Slot<T>) {
            slot.set(None);
            Pool::put(T::SLOTS, slot);
        }
        if let Some(slot) = self.0.take() {
            recycle(slot);
        }
    }
}

impl PooledFuture {
    /// A future that fails with `error` at once.
    #[cold]
    pub(crate) fn failed(error: BusError) -> Self {
        Self::new(|| std::future::ready(Err(error.into())))
    }
}

#[cold]
#[inline(never)]
fn new_slot<T>() -> Slot<T> {
    Box::pin(None)
}

impl<T: PooledOutput> Future for PooledFuture<T> {
    type Output = T;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        self.as_dyn().poll(context)
    }
}

impl<T: PooledOutput> Drop for PooledFuture<T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.clear();
    }
}
