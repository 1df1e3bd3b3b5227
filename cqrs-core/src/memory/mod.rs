//! Keeps the allocator, large copies and destructors out of a dispatch.
//!
//! A dispatch is so short that these would otherwise dominate it: one allocation costs more than
//! half of a plain dispatch. So the few allocations that most dispatches need are reused from a
//! per-thread [`Pool`], large values move as one [`Pooled`] pointer, and seldom used parts are [`Rare`].

mod pool;
mod pooled;
mod rare;

pub(crate) use pool::Pool;
pub(crate) use pooled::{Poolable, Pooled, new_box, poolable};
pub(crate) use rare::Rare;

/// The one panic of all slots that are filled for as long as they are in use.
#[cold]
#[inline(never)]
pub(crate) fn empty_slot() -> ! {
    unreachable!("a slot was read before it was filled, or after its drop")
}
