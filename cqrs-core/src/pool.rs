//! Per-thread reuse of the few allocations that most dispatches need.
//!
//! A dispatch is so short that two costs would otherwise dominate it: the allocator, and copying
//! large values from one future into the next. A [`Pooled`] value is moved as one pointer.

use std::cell::{Cell, RefCell};
use std::mem::{ManuallyDrop, forget};
use std::ops::{Deref, DerefMut};
use std::thread::LocalKey;

/// The last slot of a pool stays empty, so that `take` finds nothing there when its index wraps.
const SLOTS: usize = 16;

/// Values that have been emptied, and are kept for their allocations. Declare one in `thread_local!`.
///
/// It has no destructor, which each access would have to check for. [`InUse`] empties it instead.
pub(crate) struct Pool<T> {
    /// The first `len` are filled.
    spares: ManuallyDrop<[Cell<Option<T>>; SLOTS]>,
    len: Cell<usize>,
    /// 0 unless the pool is listed in [`InUse`].
    capacity: Cell<usize>,
}

impl<T> Pool<T> {
    pub(crate) const fn new() -> Self {
        let spares = ManuallyDrop::new([const { Cell::new(None) }; SLOTS]);
        Self { spares, len: Cell::new(0), capacity: Cell::new(0) }
    }

    /// One of this thread's spare values, if it has any.
    #[inline(always)]
    pub(crate) fn take(key: &'static LocalKey<Self>) -> Option<T> {
        key.with(|pool| {
            let last = pool.len.get().wrapping_sub(1) % SLOTS;
            pool.spares[last].take().inspect(|_| pool.len.set(last))
        })
    }

    /// Keeps `value` for this thread, or frees it if the pool is full or the thread is ending.
    /// It must hold nothing of its last use.
    #[inline(always)]
    pub(crate) fn put(key: &'static LocalKey<Self>, value: T) {
        let value = ManuallyDrop::new(value);
        if key.with(|pool| pool.len.get() < pool.capacity.get()) {
            key.with(|pool| {
                let len = pool.len.replace(pool.len.get() + 1);
                forget(pool.spares[len % SLOTS].replace(Some(ManuallyDrop::into_inner(value))));
            });
        } else {
            Self::put_first(key, ManuallyDrop::into_inner(value));
        }
    }

    #[cold]
    #[inline(never)]
    fn put_first(key: &'static LocalKey<Self>, value: T) {
        let empty = move || {
            key.with(|pool| pool.capacity.set(0));
            while Self::take(key).is_some() {}
        };
        if key.with(|pool| pool.capacity.get() == 0)
            && IN_USE.try_with(|pools| pools.0.borrow_mut().push(Box::new(empty))).is_ok()
        {
            key.with(|pool| pool.capacity.set(SLOTS - 1));
            Self::put(key, value);
        }
    }
}

/// The functions that empty a thread's pools when it ends.
struct InUse(RefCell<Vec<Box<dyn FnOnce()>>>);

thread_local!(static IN_USE: InUse = const { InUse(RefCell::new(Vec::new())) });

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|empty| empty());
    }
}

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
            use $crate::pool::{Pool, Poolable};

    thread_local!(static BOXES: Pool<Box<Option<$ty>>> = const { Pool::new() });

            impl Poolable for $ty {
                #[inline(always)]
                fn empty_box() -> Box<Option<Self>> {
                    Pool::take(&BOXES).unwrap_or_else($crate::pool::new_box)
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

/// A `Box` whose allocation is reused. Both options are filled until it is dropped.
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

    /// Gets the allocation, and returns the function that fills it. A value that is made between the
    /// two steps is built in place.
    #[inline(always)]
    pub(crate) fn reserve() -> impl FnOnce(T) -> Self {
        let mut empty = T::empty_box();
        #[inline(always)]
        move |value| {
            forget(empty.replace(value));
            Self(ManuallyDrop::new(Some(empty)))
        }
    }
}

#[cold]
#[inline(never)]
pub(crate) fn empty() -> ! {
    unreachable!("a pooled box is filled until its drop")
}

impl<T: Poolable> Deref for Pooled<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.get().unwrap_or_else(|| empty())
    }
}

impl<T: Poolable> DerefMut for Pooled<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        self.get_mut().unwrap_or_else(|| empty())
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    thread_local!(static TOKENS: Pool<Arc<()>> = const { Pool::new() });

    #[test]
    fn a_full_pool_frees_the_rest_and_an_empty_one_gives_nothing() {
        let token = Arc::new(());
        assert!(Pool::take(&TOKENS).is_none());
        (0..2 * SLOTS).for_each(|_| Pool::put(&TOKENS, token.clone()));
        assert_eq!(Arc::strong_count(&token), SLOTS);
        assert_eq!(std::iter::from_fn(|| Pool::take(&TOKENS)).count(), SLOTS - 1);
        assert_eq!(Arc::strong_count(&token), 1);
    }

    #[test]
    fn a_thread_that_ends_frees_its_spares_and_what_its_destructors_add() {
        struct PutOnDrop(Arc<()>);

        impl Drop for PutOnDrop {
            fn drop(&mut self) {
                Pool::put(&TOKENS, self.0.clone());
            }
        }

        thread_local! {
            static EARLIER: Cell<Option<PutOnDrop>> = const { Cell::new(None) };
            static LATER: Cell<Option<PutOnDrop>> = const { Cell::new(None) };
        }
        let token = Arc::new(());
        let own = token.clone();
        let thread = std::thread::spawn(move || {
            EARLIER.set(Some(PutOnDrop(own.clone())));
            Pool::put(&TOKENS, own.clone());
            LATER.set(Some(PutOnDrop(own)));
        });
        thread.join().unwrap();
        assert_eq!(Arc::strong_count(&token), 1);
    }
}
