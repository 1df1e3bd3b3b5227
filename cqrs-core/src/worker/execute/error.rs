//! The errors of a failed attempt, each with the handler that it belongs to.
//!
//! An event may fail in several subscribers at once, and each has retries of its own.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use crate::bus::Handler;
use crate::message::markers::{self, RetryAdvice};
use crate::message::{BusError, DispatchError, ErrorKind, Failure, MessageKind};

/// One error of a failed attempt.
pub(crate) struct AttemptError {
    /// `None` if the error belongs to no single handler.
    pub(super) handler: Option<Arc<Handler>>,
    pub(super) error: Arc<dyn Error + Send + Sync>,
    /// Whether the error forbids or forces a retry.
    pub(super) advice: Option<RetryAdvice>,
    /// Whether the cause is that this program cannot decode the message, or lacks its subscribers.
    pub(super) is_undeliverable: bool,
}

impl AttemptError {
    fn new(handler: Option<&Arc<Handler>>, error: Arc<dyn Error + Send + Sync>) -> Self {
        Self {
            handler: handler.cloned(),
            advice: markers::advice(&*error),
            error,
            is_undeliverable: false,
        }
    }

    /// An error in the worker's own work.
    pub(super) fn of_toolkit(error: impl Error + Send + Sync + 'static) -> Self {
        Self::new(None, Arc::new(error))
    }

    pub(crate) fn has_handler(&self) -> bool {
        self.handler.is_some()
    }

    /// The delay of a `Defer`.
    pub(super) fn deferral(&self) -> Option<Duration> {
        if let Some(RetryAdvice::Defer(delay)) = self.advice { Some(delay) } else { None }
    }

    /// The error for a message that has crashed in isolation.
    pub(crate) fn crash() -> Self {
        let text = "the process died, or lost its lease, while this message ran alone";
        Self::new(None, Arc::new(BusError::new(ErrorKind::Crashed, text)))
    }

    /// The error for a message that this program cannot pass to its handlers. Only malformed bytes
    /// are final, since a newer worker may know a type that this one does not.
    pub(crate) fn undeliverable(error: BusError) -> Self {
        Self {
            handler: None,
            advice: (error.kind() == ErrorKind::Codec).then_some(RetryAdvice::Never),
            error: Arc::new(error),
            is_undeliverable: true,
        }
    }

    /// Splits the failure of a dispatch into one error for each handler that failed.
    pub(crate) fn from_failure(
        failure: Failure,
        kind: MessageKind,
        handlers: &[Arc<Handler>],
    ) -> Vec<Self> {
        let sole = handlers.first().filter(|_| kind != MessageKind::Event);
        match failure {
            DispatchError::Subscribers(failed) if kind == MessageKind::Event => failed
                .into_iter()
                .map(|one| {
                    Self::new(
                        handlers.iter().find(|handler| *handler.name == *one.subscriber()),
                        one.into_error(),
                    )
                })
                .collect(),
            DispatchError::Invalid(_) => {
                vec![Self {
                    advice: Some(RetryAdvice::Never),
                    ..Self::new(sole, Arc::new(failure))
                }]
            }
            other => vec![Self::new(sole, other.into_cause().into())],
        }
    }
}
