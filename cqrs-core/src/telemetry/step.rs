//! A pass through a bus, or a run of a handler, as both a span and an entry of the profiler.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
use tracing::Span;
use tracing::span::Entered;

use super::profiler::{End, Open};
use super::{Profiler, spans};
use crate::message::{CausationChain, Envelope, Failure, markers};

/// `None` while nobody watches. One that is dropped before its end was cancelled, or has panicked.
pub(crate) struct Step(Option<Box<Watched>>);

struct Watched {
    span: Span,
    entry: Option<Open>,
}

impl Step {
    pub(crate) fn pass(profiler: Option<&Arc<Profiler>>, envelope: &Envelope) -> Self {
        Self::new(spans::dispatch(envelope), profiler.and_then(|it| it.pass(envelope)))
    }

    pub(crate) fn handler(
        profiler: Option<&Arc<Profiler>>,
        causation: &CausationChain,
        name: &Arc<str>,
    ) -> Self {
        Self::new(spans::handle(name), profiler.and_then(|it| it.handler(causation, name)))
    }

    fn new(span: Span, entry: Option<Open>) -> Self {
        Self((!span.is_disabled() || entry.is_some()).then(|| Box::new(Watched { span, entry })))
    }

    pub(crate) fn span(&self) -> Span {
        self.0.as_ref().map_or_else(Span::none, |watched| watched.span.clone())
    }

    /// Not `Instrumented`, which unoptimised takes a kilobyte of stack for each nested dispatch.
    pub(crate) fn around<F: Future>(&self, future: F) -> Around<'_, F> {
        Around { step: self, future }
    }

    fn enter(&self) -> Option<Entered<'_>> {
        Some(self.0.as_ref()?.span.enter())
    }

    /// A success tells the transports in which the message will wait.
    pub(crate) fn end(mut self, outcome: Result<&[Arc<str>], &Failure>) {
        let Some(watched) = self.0.take() else { return };
        watched.close(match outcome {
            Ok([]) => End::Handled,
            Ok(transports) => {
                End::Queued { transports: transports.iter().map(ToString::to_string).collect() }
            }
            Err(failure) => End::Failed { error: markers::causes(failure).join(": ") },
        });
    }
}

pin_project! {
    pub(crate) struct Around<'a, F> {
        step: &'a Step,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Around<'_, F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let _inside = this.step.enter();
        this.future.poll(context)
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        if let Some(watched) = self.0.take() {
            watched.close(if std::thread::panicking() { End::Panicked } else { End::Cancelled });
        }
    }
}

impl Watched {
    fn close(self, end: End) {
        match &end {
            End::Failed { error } => spans::fail(&self.span, error),
            End::Panicked => spans::fail(&self.span, "it panicked"),
            End::Cancelled => spans::fail(&self.span, "it was cancelled"),
            End::Running | End::Handled | End::Queued { .. } => {}
        }
        if let Some(entry) = self.entry {
            entry.close(end);
        }
    }
}
