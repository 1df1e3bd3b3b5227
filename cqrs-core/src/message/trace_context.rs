//! Where a message was sent from, for traces and the profiler.

use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering};

use tracing::Span;

/// The line of the user's code that sent a message.
pub(crate) type Caller = &'static Location<'static>;

/// A step is an entry of the profiler. Steps are numbered from 1, and 0 is none.
#[derive(Default)]
pub(crate) struct TraceContext {
    pub(crate) caller: Option<Caller>,
    /// The sender's span, for a message that is handled after that span has been left.
    pub(crate) sender: Option<Box<Sender>>,
    /// The step that sent the message.
    pub(crate) sent_in: u64,
    /// The step of the message's latest pass through a bus.
    pub(crate) pass: AtomicU64,
    /// The step of that pass, or of the latest handler in it.
    pub(crate) latest: AtomicU64,
}

pub(crate) struct Sender {
    pub(crate) span: Span,
    /// It differs from the span's own context if a filter hides the span from OpenTelemetry.
    #[cfg(feature = "opentelemetry")]
    pub(crate) context: opentelemetry::Context,
}

impl TraceContext {
    /// The step that is running for this message, or else the one that sent it.
    pub(super) fn current_step(&self) -> Option<u64> {
        [self.latest.load(Ordering::Relaxed), self.sent_in].into_iter().find(|step| *step > 0)
    }
}
