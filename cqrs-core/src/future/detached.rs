//! Work that must finish even if its caller is cancelled, such as a commit.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::runtime::Handle;

/// A future that runs in its caller's task. If it is dropped early, it finishes in a task of its own.
pub(crate) struct Detached<F: Future<Output: Send> + Unpin + Send + 'static>(Option<F>);

impl<F: Future<Output: Send> + Unpin + Send + 'static> Detached<F> {
    #[inline(always)]
    pub(crate) fn new(future: F) -> Self {
        Self(Some(future))
    }

    #[cold]
    fn spawn(future: F) {
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(future);
        }
    }
}

impl<F: Future<Output: Send> + Unpin + Send + 'static> Future for Detached<F> {
    type Output = F::Output;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        // Taken out for the call, so that a future which panics is not polled again.
        let Some(mut future) = self.0.take() else { return Poll::Pending };
        let poll = Pin::new(&mut future).poll(context);
        if poll.is_pending() {
            self.0 = Some(future);
        }
        poll
    }
}

impl<F: Future<Output: Send> + Unpin + Send + 'static> Drop for Detached<F> {
    #[inline]
    fn drop(&mut self) {
        if let Some(future) = self.0.take() {
            Self::spawn(future);
        }
    }
}
