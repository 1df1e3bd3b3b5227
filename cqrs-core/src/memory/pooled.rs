//! A box that takes its allocation from a [`Pool`](super::Pool), and gives it back.

use std::mem::{ManuallyDrop, forget};
use std::ops::{Deref, DerefMut};

use super::empty_slot;

/// A type whose values can be [`Pooled`]. Implement it with [`poolable!`].
pub(crate) trait Poolable: Sized + 'static {
    /// An empty box from this thread's pool, or else a new one.
    fn empty_box() -> Box<Option<Self>>;

    /// Drops the value, and keeps its box.
    fn recycle(used: Box<Option<Self>>);
}

macro_rules! poolable {
    ($ty:ty) => {
        const _: () = {
            use $crate::memory::{Pool, Poolable};

            thread_local! {
                static BOXES: Pool<Box<Option<$ty>>> = const { Pool::new() };
            }

            impl Poolable for $ty {
                #[inline(always)]
                fn empty_box() -> Box<Option<Self>> {
                    Pool::take(&BOXES).unwrap_or_else($crate::memory::new_box)
                }

                #[inline(never)]
                fn recycle(mut used: Box<Option<Self>>) {
                    *used = None;
                    Pool::put(&BOXES, used);
                }
            }
        };
    };
}

pub(crate) use poolable;

#[cold]
#[inline(never)]
pub(crate) fn new_box<T>() -> Box<Option<T>> {
    Box::new(None)
}

/// A `Box` whose allocation is reused. Except in [`NONE`](Self::NONE), it is filled until its drop.
pub(crate) struct Pooled<T: Poolable>(ManuallyDrop<Option<Box<Option<T>>>>);

impl<T: Poolable> Pooled<T> {
    /// No value. It is half the size of an `Option` around one, and must not be dereferenced.
    pub(crate) const NONE: Self = Self(ManuallyDrop::new(None));

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&T> {
        self.0.as_deref()?.as_ref()
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self) -> Option<&mut T> {
        self.0.as_deref_mut()?.as_mut()
    }

    /// Gets an allocation. A value that is made after this is built in place, and not copied there.
    #[inline(always)]
    pub(crate) fn reserve() -> Reserved<T> {
        Reserved(T::empty_box())
    }
}

/// The allocation of a [`Pooled`] value that is yet to be made.
pub(crate) struct Reserved<T>(Box<Option<T>>);

impl<T: Poolable> Reserved<T> {
    #[inline(always)]
    pub(crate) fn fill(mut self, value: T) -> Pooled<T> {
        // It was empty, so there is nothing to drop.
        forget(self.0.replace(value));
        Pooled(ManuallyDrop::new(Some(self.0)))
    }
}

impl<T: Poolable> Deref for Pooled<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.get().unwrap_or_else(|| empty_slot())
    }
}

impl<T: Poolable> DerefMut for Pooled<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        self.get_mut().unwrap_or_else(|| empty_slot())
    }
}

impl<T: Poolable> Drop for Pooled<T> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(used) = self.0.take() {
            T::recycle(used);
        }
    }
}
