//! A pass through a bus, or a run of a handler, as both a span and an entry of the profiler.

use std::sync::Arc;

use tracing::Span;
use tracing::span::Entered;

use super::profiler::{Outcome, PendingEntry};
use super::{Profiler, spans};
use crate::message::{CausationChain, Envelope, Failure, markers};

/// `None` while nobody watches. One that is dropped before its end was cancelled, or has panicked.
pub(crate) struct Step(Option<Box<Watched>>);

struct Watched {
    span: Span,
    entry: Option<PendingEntry>,
}

impl Step {
    /// Whether the app's profiler or a subscriber of the spans records steps.
    #[inline(always)]
    pub(crate) fn is_watched(profiler: Option<&Arc<Profiler>>) -> bool {
        profiler.is_some() || spans::are_on()
    }

    #[inline]
    pub(crate) fn pass(
        profiler: Option<&Arc<Profiler>>,
        envelope: &Envelope,
        span_name: &str,
    ) -> Self {
        if !Self::is_watched(profiler) {
            return Self(None);
        }
        Self::new(
            spans::dispatch(envelope, span_name),
            profiler.and_then(|it| it.start_dispatch(envelope)),
        )
    }

    /// `profiled` is the app's profiler, with the message that the handler runs for.
    pub(crate) fn handler(
        profiled: Option<(&Arc<Profiler>, &CausationChain)>,
        name: &str,
        span_name: &str,
    ) -> Self {
        let entry = profiled.and_then(|(profiler, message)| profiler.start_handler(message, name));
        Self::new(spans::handle(span_name), entry)
    }

    fn new(span: Span, entry: Option<PendingEntry>) -> Self {
        Self((!span.is_disabled() || entry.is_some()).then(|| Box::new(Watched { span, entry })))
    }

    pub(crate) fn span(&self) -> Span {
        self.0.as_ref().map_or_else(Span::none, |watched| watched.span.clone())
    }

    /// Calls `poll` inside the step's span.
    #[inline(always)]
    pub(crate) fn in_span<T>(&self, poll: impl FnOnce() -> T) -> T {
        let _inside = self.enter();
        poll()
    }

    #[inline]
    fn enter(&self) -> Option<Entered<'_>> {
        Some(self.0.as_ref()?.span.enter())
    }

    /// A success tells the transports in which the message will wait.
    #[inline(always)]
    pub(crate) fn end<'a>(
        &mut self,
        outcome: impl FnOnce() -> Result<&'a [Arc<str>], &'a Failure>,
    ) {
        if let Some(watched) = self.0.take() {
            Self::record(*watched, outcome());
        }
    }

    fn record(watched: Watched, outcome: Result<&[Arc<str>], &Failure>) {
        watched.close(match outcome {
            Ok([]) => Outcome::Handled,
            Ok(transports) => {
                Outcome::Queued { transports: transports.iter().map(ToString::to_string).collect() }
            }
            Err(failure) => Outcome::Failed { error: markers::causes(failure).join(": ") },
        });
    }
}

impl Drop for Step {
    #[inline]
    fn drop(&mut self) {
        if let Some(watched) = self.0.take() {
            watched.close(if std::thread::panicking() {
                Outcome::Panicked
            } else {
                Outcome::Cancelled
            });
        }
    }
}

impl Watched {
    fn close(self, end: Outcome) {
        match &end {
            Outcome::Failed { error } => spans::fail(&self.span, error),
            Outcome::Panicked => spans::fail(&self.span, "it panicked"),
            Outcome::Cancelled => spans::fail(&self.span, "it was cancelled"),
            Outcome::Running | Outcome::Handled | Outcome::Queued { .. } => {}
        }
        if let Some(entry) = self.entry {
            entry.close(end);
        }
    }
}
