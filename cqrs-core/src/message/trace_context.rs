//! Where a message was sent from, for traces and the profiler.

use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering};

use tracing::Span;

/// The line of the user's code that sent a message.
pub(crate) type Caller = &'static Location<'static>;

/// Steps are the profiler's, which numbers them from 1.
#[derive(Default)]
pub(crate) struct TraceContext {
    pub(crate) caller: Option<Caller>,
    /// For a message that runs after its sender's span has been left.
    pub(crate) sender: Option<Box<Sender>>,
    /// The step that sent it.
    pub(crate) sent_in: u64,
    /// Its latest pass through a bus.
    pub(crate) pass: AtomicU64,
    /// That, or the latest of its handlers.
    pub(crate) latest: AtomicU64,
}

pub(crate) struct Sender {
    pub(crate) span: Span,
    /// It differs where a filter hides that span from OpenTelemetry.
    #[cfg(feature = "opentelemetry")]
    pub(crate) context: opentelemetry::Context,
}

impl TraceContext {
    /// The trace of a message that this one causes now.
    pub(super) fn onward(&self) -> Self {
        let latest = self.latest.load(Ordering::Relaxed);
        Self { sent_in: if latest == 0 { self.sent_in } else { latest }, ..Self::default() }
    }
}
