//! The handler that is running on this thread right now.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
use scoped_tls::scoped_thread_local;
use tokio::sync::OnceCell;

use super::AppRef;
use super::scope::{Role, Scope};
use crate::message::{AnyBox, Lineage, MessageType, Stamps};

scoped_thread_local!(static CURRENT: Frame);

/// One run of a handler. It is current only while that handler's future is being polled, so it
/// follows the future across threads and never leaks into a spawned task or a sibling in `join!`.
///
/// Dropping it rolls back whatever its scope still holds.
#[doc(hidden)]
pub struct Frame {
    pub(super) app: AppRef,
    ty: &'static MessageType,
    /// Made on first use, so that a handler which sends nothing allocates nothing.
    scope: OnceLock<Arc<Scope>>,
    /// The services that exist once per message. Empty if the handler needs no constructor.
    pub(super) instances: Vec<OnceCell<AnyBox>>,
}

impl Frame {
    /// For a message that nothing caused and that has no stamps.
    #[inline]
    pub(super) fn first(app: AppRef, ty: &'static MessageType) -> Self {
        Self { app, ty, scope: OnceLock::new(), instances: Vec::new() }
    }

    pub(super) fn of(scope: Scope, ty: &'static MessageType) -> Self {
        Self {
            app: scope.app.clone(),
            ty,
            scope: OnceLock::from(Arc::new(scope)),
            instances: Vec::new(),
        }
    }

    pub(super) fn ty(&self) -> &'static MessageType {
        self.ty
    }

    pub(super) fn scope(&self) -> &Arc<Scope> {
        self.scope.get_or_init(|| {
            let lineage: Arc<Lineage> = Arc::new(Lineage::new(self.ty.key, None));
            Arc::new(Scope::new(
                self.app.clone(),
                Role::of(self.ty.kind),
                lineage,
                Stamps::new(),
                None,
            ))
        })
    }

    #[inline]
    pub(super) fn has_scope(&self) -> bool {
        self.scope.get().is_some()
    }

    #[inline]
    pub(super) fn enter<F: Future>(&self, future: F) -> Entered<'_, F> {
        Entered { frame: self, future }
    }

    #[inline]
    pub(super) fn is_any_current() -> bool {
        CURRENT.is_set()
    }

    #[inline]
    pub(super) fn with_current<T>(read: impl FnOnce(&Self) -> T) -> Option<T> {
        CURRENT.is_set().then(|| CURRENT.with(read))
    }
}

impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        if let Some(scope) = self.scope.get_mut() {
            scope.roll_back();
        }
    }
}

/// The app whose handler or middleware is running.
#[inline]
pub(crate) fn current_app() -> Option<AppRef> {
    Frame::with_current(|frame| frame.app.clone())
}

pin_project! {
    pub(super) struct Entered<'a, F> {
        frame: &'a Frame,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Entered<'_, F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        CURRENT.set(this.frame, || this.future.poll(context))
    }
}
