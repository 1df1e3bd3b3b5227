//! One run of a handler, a middleware chain or a constructor.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::scope::Scope;
use crate::bus::Injector;
use crate::bus::current::{self, Current};
use crate::bus::dispatch::delivery::Permit;
use crate::bus::wiring::injector::Instances;
use crate::message::MessageType;

/// Owns a scope. Dropping it rolls back whatever that still holds.
pub(crate) struct Frame {
    pub(crate) scope: Arc<Scope>,
    pub(crate) ty: &'static MessageType,
    pub(crate) instances: Instances,
    /// It goes to the thread of a blocking handler, and so outlasts a cancelled attempt.
    pub(crate) turn: Permit,
}

impl Frame {
    pub(crate) fn new(scope: impl Into<Arc<Scope>>, ty: &'static MessageType) -> Self {
        Self { scope: scope.into(), ty, instances: None, turn: None }
    }

    pub(crate) fn injector(&self) -> Injector {
        Injector { app: self.scope.app.clone(), instances: self.instances.clone() }
    }

    /// Makes this the current frame whenever `future` is polled.
    pub(crate) fn enter<F: Future>(&self, future: F) -> Entered<F> {
        let own = Current {
            app: self.scope.app.clone(),
            ty: self.ty,
            scope: Some(Arc::clone(&self.scope)),
        };
        Entered { own: Some(own), future }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        self.scope.roll_back();
    }
}

pin_project! {
    pub(crate) struct Entered<F> {
        own: Option<Current>,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Entered<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        current::enter(this.own, || this.future.poll(context))
    }
}
