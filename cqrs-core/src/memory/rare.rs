//! An optional part that most dispatches do not have.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

/// An `Option` that costs one comparison to drop while it is `None`. The compiler does not inline
/// the destructor of a plain `Option` with much inside, and that call costs ten times as much.
pub(crate) struct Rare<T>(ManuallyDrop<Option<T>>);

impl<T> Rare<T> {
    pub(crate) const NONE: Self = Self(ManuallyDrop::new(None));
}

impl<T> Default for Rare<T> {
    #[inline(always)]
    fn default() -> Self {
        Self::NONE
    }
}

impl<T> From<Option<T>> for Rare<T> {
    #[inline(always)]
    fn from(value: Option<T>) -> Self {
        Self(ManuallyDrop::new(value))
    }
}

impl<T> Deref for Rare<T> {
    type Target = Option<T>;

    #[inline(always)]
    fn deref(&self) -> &Option<T> {
        &self.0
    }
}

impl<T> DerefMut for Rare<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Option<T> {
        &mut self.0
    }
}

impl<T> Drop for Rare<T> {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn drop_value<T>(value: &mut Option<T>) {
            *value = None;
        }
        if self.0.is_some() {
            drop_value(&mut self.0);
        }
    }
}
