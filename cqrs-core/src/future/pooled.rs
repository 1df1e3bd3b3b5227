//! The type-erased future of a handler or of a whole dispatch.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{InlineFuture, Place, fill};
use crate::memory::{Pool, empty_slot};
use crate::message::{BusError, Outcome};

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
        future.unwrap_or_else(|| empty_slot())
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
