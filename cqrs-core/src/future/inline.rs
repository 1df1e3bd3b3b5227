//! Type-erased futures that are built in a slot of their caller, and so need no allocation.

use std::mem::ManuallyDrop;
use std::pin::Pin;

use smallbox::{SmallBox, smallbox};

use crate::memory::empty_slot;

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
    place.as_pin_mut().unwrap_or_else(|| empty_slot())
}
