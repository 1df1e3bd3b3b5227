//! Work that must finish even if its caller is cancelled, such as a commit.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::{FutureExt, TryFuture, TryFutureExt};
use tokio::runtime::Handle;

use crate::LOG;
use crate::message::text::printable;
use crate::message::{BusError, Failure, markers};

/// A future that runs in its caller's task. If it is dropped early, it finishes in a task of its own,
/// which logs its failure.
pub(crate) struct Detached<F: TryFuture<Error = Failure> + Unpin + Send + 'static>(Option<F>);

impl<F: TryFuture<Error = Failure> + Unpin + Send + 'static> Detached<F> {
    #[inline(always)]
    pub(crate) fn new(future: F) -> Self {
        Self(Some(future))
    }

    #[cold]
    fn spawn(future: F) {
        let Ok(runtime) = Handle::try_current() else { return };
        runtime.spawn(AssertUnwindSafe(TryFutureExt::into_future(future)).catch_unwind().map(|caught| {
            if let Err(failure) = caught.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into())) {
                let error = printable(&markers::causes(&failure).join(": "));
                tracing::error!(target: LOG, %error, "a message failed after its publisher had gone, and will not be retried");
            }
        }));
    }
}

impl<F: TryFuture<Error = Failure> + Unpin + Send + 'static> Future for Detached<F> {
    type Output = Result<F::Ok, Failure>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // Taken out for the call, so that a future which panics is not polled again.
        let Some(mut future) = self.0.take() else { return Poll::Pending };
        let poll = future.try_poll_unpin(context);
        if poll.is_pending() {
            self.0 = Some(future);
        }
        poll
    }
}

impl<F: TryFuture<Error = Failure> + Unpin + Send + 'static> Drop for Detached<F> {
    #[inline]
    fn drop(&mut self) {
        if let Some(future) = self.0.take() {
            Self::spawn(future);
        }
    }
}
