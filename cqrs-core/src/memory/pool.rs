//! A thread's spare allocations of one type.

use std::cell::{Cell, RefCell};
use std::mem::{ManuallyDrop, forget};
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
        let pop = |pool: &Self| {
            let last = pool.len.get().wrapping_sub(1) % SLOTS;
            pool.spares[last].take().inspect(|_| pool.len.set(last))
        };
        // `try_with` cannot fail for a pool. Unlike `with`, it is inlined in every codegen unit.
        key.try_with(pop).ok()?
    }

    /// Keeps `value` for this thread, or frees it if the pool is full or the thread is ending.
    /// It must hold nothing of its last use.
    #[inline(always)]
    pub(crate) fn put(key: &'static LocalKey<Self>, value: T) {
        let value = ManuallyDrop::new(value);
        if key.try_with(|pool| pool.len.get() < pool.capacity.get()) == Ok(true) {
            let _ = key.try_with(|pool| {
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
