//! Propagates W3C trace context in a packet's `traceparent` and `tracestate` headers, so that a
//! worker's span continues the sender's trace.

use opentelemetry::Context;
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::codec::Headers;

/// Writes the trace context of `span` to `headers`. If a filter disables `span`, the context of the
/// nearest enabled span is used.
pub(super) fn inject(span: &Span, headers: &mut Headers) {
    let context =
        Some(span.context()).filter(Context::has_active_span).unwrap_or_else(Context::current);
    TraceContextPropagator::new().inject_context(&context, &mut HeaderInjector(headers));
}

/// Makes `span` a child of the sender's span in `headers`. If the header is missing or malformed,
/// `span` starts a new trace.
pub(super) fn adopt(span: &Span, headers: &Headers) {
    let sender = TraceContextPropagator::new()
        .extract_with_context(&Context::new(), &HeaderExtractor(headers));
    // `set_parent` fails only if no layer exports the span.
    let _ = span.set_parent(sender);
}

/// Makes `span` a child of the span in `sender`, if there is one.
pub(super) fn continue_in(span: &Span, sender: Context) {
    if sender.has_active_span() {
        let _ = span.set_parent(sender);
    }
}

struct HeaderInjector<'a>(&'a mut Headers);

impl Injector for HeaderInjector<'_> {
    fn set(&mut self, key: &str, value: String) {
        if !value.is_empty() {
            self.0.insert(key.to_owned(), value);
        }
    }
}

struct HeaderExtractor<'a>(&'a Headers);

impl Extractor for HeaderExtractor<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| &**value)
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(String::as_str).collect()
    }
}
