//! The handler that is running on this thread right now.
//!
//! A handler is current only while its future is being polled. So that follows the future across
//! threads, and never leaks into a spawned task or a sibling under `join!`.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use super::AppRef;
use super::storage::Level;
use super::unit_of_work::scope::{Role, Scope};
use crate::message::{CausationChain, MessageKind, MessageType, Phase, Stamps};

thread_local! {
    /// Empty between polls, so it needs no destructor, and each use is spared the check for one.
    static CURRENT: ManuallyDrop<Cell<Option<Current>>> = const { ManuallyDrop::new(Cell::new(None)) };
}

pub(super) struct Current {
    pub(super) app: AppRef,
    pub(super) ty: &'static MessageType,
    /// Made on first use, so that a handler which sends nothing allocates nothing.
    pub(super) scope: Option<Arc<Scope>>,
}

/// Lends `own` to the thread for the length of `poll`.
#[inline(always)]
pub(super) fn enter<T>(own: &mut Option<Current>, poll: impl FnOnce() -> T) -> T {
    struct Lent<'a>(&'a mut Option<Current>);

    impl Drop for Lent<'_> {
        #[inline(always)]
        fn drop(&mut self) {
            swap(self.0);
        }
    }

    swap(own);
    let _lent = Lent(own);
    poll()
}

#[inline(always)]
fn swap(own: &mut Option<Current>) {
    with(|current| std::mem::swap(current, own));
}

#[inline(always)]
fn with<T>(read: impl FnOnce(&mut Option<Current>) -> T) -> T {
    // Unlike `with`, `try_with` is inlined into other crates.
    let answer = CURRENT.try_with(|cell| {
        let mut current = ManuallyDrop::new(cell.take());
        let answer = read(&mut current);
        // What comes back is the `None` that was just left there.
        std::mem::forget(cell.replace(ManuallyDrop::into_inner(current)));
        answer
    });
    answer.expect("a thread-local without a destructor is always there")
}

#[inline(always)]
pub(crate) fn exists() -> bool {
    with(|current| current.is_some())
}

#[inline(always)]
pub(super) fn has_scope() -> bool {
    with(|current| matches!(current, Some(Current { scope: Some(_), .. })))
}

/// The app whose handler or middleware is running.
pub(crate) fn app() -> Option<AppRef> {
    with(|current| Some(current.as_ref()?.app.clone()))
}

pub(super) fn scope() -> Option<Arc<Scope>> {
    with(|current| {
        let Current { app, ty, scope } = current.as_mut()?;
        Some(Arc::clone(scope.get_or_insert_with(|| {
            let causation = Arc::new(CausationChain::new(ty.key, None));
            let scope = Scope::new(app.clone(), Role::of(ty.kind), causation, Stamps::new(), None);
            if ty.kind == MessageKind::Event {
                scope.phase.get_or_init(|| Phase::AfterCommit);
            }
            Arc::new(scope)
        })))
    })
}

/// The running handler's place in its unit's transaction.
pub(crate) fn level() -> Option<Arc<dyn Level>> {
    scope()?.stake.level.clone()
}
