//! A pass through a bus, or a run of a handler, as both a span and an entry of the profiler.

use std::any::Any;
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::Arc;

use tracing::Span;

use super::profiler::{Outcome, PendingEntry};
use super::{Profiler, spans};
use crate::future::poll_fn;
use crate::memory::Rare;
use crate::message::{self, BusError, CausationChain, Envelope, ErrorKind, Reply, markers};

/// `None` while nobody watches. One that is dropped before its end was cancelled, or has panicked.
pub(crate) struct Step(Rare<Box<Watched>>);

struct Watched {
    span: Span,
    entry: Option<PendingEntry>,
    end: Option<Outcome>,
    error_kind: Option<ErrorKind>,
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
            return Self(Rare::NONE);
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
        Self(
            (!span.is_disabled() || entry.is_some())
                .then(|| Box::new(Watched { span, entry, end: None, error_kind: None }))
                .into(),
        )
    }

    pub(crate) fn span(&self) -> Span {
        self.0.as_ref().map_or_else(Span::none, |watched| watched.span.clone())
    }

    /// Enters the span whenever `future` is polled.
    #[inline(always)]
    pub(crate) fn instrument<F: Future + Unpin>(
        &self,
        future: &mut F,
    ) -> impl Future<Output = F::Output> {
        poll_fn(
            #[inline(always)]
            move |context| {
                let _inside = self.0.as_ref().map(|watched| watched.span.enter());
                Pin::new(&mut *future).poll(context)
            },
        )
    }

    #[inline(always)]
    pub(crate) fn end(&mut self, outcome: &message::Outcome) {
        if let Some(watched) = &mut *self.0 {
            Self::record(watched, outcome);
            *self.0 = None;
        }
    }

    /// Notes the text of a panic, and lets the panic go on.
    #[cold]
    pub(crate) fn resume_panic(&mut self, panic: Box<dyn Any + Send>) -> ! {
        if let Some(watched) = &mut *self.0 {
            let error = Some(BusError::panicked(&*panic).to_string());
            watched.end = Some(Outcome::Panicked { error });
        }
        resume_unwind(panic)
    }

    fn record(watched: &mut Watched, outcome: &message::Outcome) {
        watched.error_kind = outcome.as_ref().err().and_then(|it| spans::error_kind(it));
        watched.end = Some(match outcome.as_ref().map(Reply::transport_names) {
            Ok([]) => Outcome::Handled,
            Ok(transports) => {
                Outcome::Queued { transports: transports.iter().map(ToString::to_string).collect() }
            }
            Err(failure) => Outcome::Failed { error: markers::causes(failure).join(": ") },
        });
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let interrupted = if std::thread::panicking() {
            Outcome::Panicked { error: None }
        } else {
            Outcome::Cancelled
        };
        let end = self.end.take().unwrap_or(interrupted);
        match &end {
            Outcome::Failed { error } => spans::fail(&self.span, self.error_kind, error),
            Outcome::Panicked { .. } => {
                spans::fail(&self.span, Some(ErrorKind::Panicked), "it panicked")
            }
            Outcome::Cancelled => spans::fail(&self.span, None, "it was cancelled"),
            Outcome::Running | Outcome::Handled | Outcome::Queued { .. } => {}
        }
        if let Some(entry) = self.entry.take() {
            entry.close(end);
        }
    }
}
