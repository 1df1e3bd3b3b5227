//! The [`Timeout`] middleware, which limits how long a message may take to handle.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use crate::bus::{Middleware, Next};
use crate::message::{BusError, Envelope, ErrorKind, Outcome};

/// Inside the other middleware, closest to the handler.
const PRIORITY: i32 = -1000;

/// Cancels a message that takes too long, and so rolls its unit of work back.
///
/// The error has the kind [`ErrorKind::TimedOut`], and in a worker it counts as a failed attempt. A
/// unit of work that has begun to commit is allowed to finish.
///
/// A handler can only be cancelled at an `await`. A `blocking` handler therefore runs to its end,
/// and until then counts against its own concurrency limit and the worker's. The events that it
/// raises and the messages that it queues are discarded.
#[derive(Clone, Debug)]
pub struct Timeout(Duration);

impl Timeout {
    /// Creates the middleware, with a time limit for each message.
    pub fn new(limit: Duration) -> Self {
        Self(limit)
    }
}

impl Middleware for Timeout {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        let name = envelope.name();
        let causation = Arc::clone(&envelope.parts.causation);
        let mut deadline = pin!(tokio::time::sleep(self.0));
        let mut rest = pin!(next.run(envelope));
        poll_fn(|context| match rest.as_mut().poll(context) {
            Poll::Pending
                if deadline.as_mut().poll(context).is_ready() && !causation.is_committing() =>
            {
                let text = format!(
                    "`{name}` took longer than {:?}; make it faster, or raise the `Timeout`",
                    self.0
                );
                Poll::Ready(Err(BusError::new(ErrorKind::TimedOut, text).into()))
            }
            other => other,
        })
        .await
    }

    fn priority(&self) -> i32 {
        PRIORITY
    }

    fn name(&self) -> String {
        format!("Timeout({:?})", self.0)
    }
}
