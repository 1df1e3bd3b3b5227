//! The `tracing` spans for dispatching, handling, sending and processing a message.
//!
//! Their fields follow OpenTelemetry's conventions for messaging.

use std::error::Error;

use tracing::callsite::DefaultCallsite;
use tracing::field::Empty;
use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};
use tracing::metadata::Kind;
use tracing::{Level, Metadata, Span, info_span};

use crate::codec::{Headers, Ids, Packet};
use crate::message::text::{MAX_NAME_BYTES, clip, printable};
use crate::message::trace_context::Sender;
use crate::message::{
    AnyError, BusError, DispatchError, Envelope, ErrorKind, MessageId, MessageKind, MessageType,
};

const TARGET: &str = "cqrs::trace";

/// The longest error text that a span records.
const MAX_ERROR_BYTES: usize = 1000;

/// Whether any `tracing` subscriber wants the spans. Without a subscriber, this costs one load and
/// one comparison.
#[inline(always)]
pub(crate) fn are_on() -> bool {
    STATIC_MAX_LEVEL >= Level::INFO && LevelFilter::current() >= Level::INFO && are_wanted()
}

/// Asks the subscribers through a callsite of its own. `span_enabled!` would leave its answer
/// behind in a per-layer filter, which would make that layer miss its next record.
#[cold]
#[inline(never)]
fn are_wanted() -> bool {
    static CALLSITE: DefaultCallsite = DefaultCallsite::new(&METADATA);
    static METADATA: Metadata<'static> = tracing_core::metadata! {
        name: "dispatch",
        target: TARGET,
        level: Level::INFO,
        fields: &[],
        callsite: &CALLSITE,
        kind: Kind::SPAN,
    };
    !CALLSITE.interest().is_never()
}

/// Captures the current span, as the parent for a message whose dispatch is deferred.
pub(crate) fn sender() -> Option<Box<Sender>> {
    are_on().then(|| {
        Box::new(Sender {
            span: Span::current(),
            #[cfg(feature = "opentelemetry")]
            context: opentelemetry::Context::current(),
        })
    })
}

/// The `otel.name` of the [`dispatch`] span, which is computed once for each message type.
pub(crate) fn dispatch_name(ty: &MessageType) -> Box<str> {
    let verb = match ty.kind {
        MessageKind::Command => "dispatch",
        MessageKind::Query => "ask",
        MessageKind::Event => "publish",
    };
    format!("{verb} {}", ty.name()).into()
}

/// The `otel.name` of the [`handle`] span.
pub(crate) fn handle_name(handler: &str) -> Box<str> {
    format!("handle {handler}").into()
}

/// Generates a message's id only if a subscriber formats it.
struct LazyId<'a>(&'a Envelope);

impl std::fmt::Display for LazyId<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.id().fmt(f)
    }
}

/// The span of one dispatch through a bus. A message that a worker has received gets [`process`]
/// instead.
pub(super) fn dispatch(envelope: &Envelope, name: &str) -> Span {
    if !are_on() || envelope.transport().is_some() {
        return Span::none();
    }
    macro_rules! span {
        ($($parent:tt)*) => {
            info_span!(
                target: TARGET,
                $($parent)*
                "dispatch",
                otel.name = name,
                messaging.message.id = %LazyId(envelope),
                cqrs.bus = envelope.bus(),
                cqrs.phase = envelope.phase().map(display),
                "error.type" = Empty,
                otel.status_code = Empty,
                otel.status_description = Empty,
            )
        };
    }
    let Some(sender) = &envelope.parts.causation.trace().sender else { return span!() };
    let span = span!(parent: &sender.span,);
    #[cfg(feature = "opentelemetry")]
    super::propagation::continue_in(&span, sender.context.clone());
    span
}

/// The span of one run of a handler.
pub(super) fn handle(name: &str) -> Span {
    if !are_on() {
        return Span::none();
    }
    info_span!(
        target: TARGET,
        "handle",
        otel.name = name,
        "error.type" = Empty,
        otel.status_code = Empty,
        otel.status_description = Empty,
    )
}

/// The `messaging.system` of the back end that `dsn` names: OpenTelemetry's name for it, or else its
/// scheme.
pub(crate) fn system(dsn: &str) -> &str {
    match dsn.split(':').next().unwrap_or(dsn) {
        "amqp" | "amqps" => "rabbitmq",
        "sqs" | "https" => "aws_sqs",
        "rediss" | "redis+unix" | "valkey" | "valkeys" | "valkey+unix" => "redis",
        "postgres" | "pgsql" => "postgresql",
        "mariadb" => "mysql",
        scheme => scheme,
    }
}

/// Records a producer span for `packet`, and writes that span's context into the packet's headers.
#[cfg_attr(not(feature = "opentelemetry"), expect(unused_variables))]
pub(crate) fn create(envelope: &Envelope, transport: &str, dsn: &str, packet: &mut Packet) {
    if LevelFilter::current() == LevelFilter::OFF {
        return;
    }
    let span = info_span!(
        target: TARGET,
        "create",
        otel.name = format!("create {transport}"),
        otel.kind = "producer",
        messaging.system = system(dsn),
        messaging.operation.name = "create",
        "messaging.operation.type" = "create",
        messaging.destination.name = transport,
        messaging.message.id = %envelope.id(),
        messaging.message.conversation_id = %envelope.correlation_id(),
        messaging.message.body.size = packet.body.len() as i64,
        cqrs.message = envelope.name(),
    );
    #[cfg(feature = "opentelemetry")]
    super::propagation::inject(&span, &mut packet.headers);
}

/// The span of one attempt by a worker. It continues the sender's trace, if the packet has one.
#[cfg_attr(not(feature = "opentelemetry"), expect(unused_variables))]
pub(crate) fn process(
    transport: &str,
    dsn: &str,
    packet: &Packet,
    name: &str,
    ids: &Ids,
    attempt: u32,
) -> Span {
    if !are_on() {
        return Span::none();
    }
    let span = info_span!(
        target: TARGET,
        parent: None,
        "process",
        otel.name = format!("process {transport}"),
        otel.kind = "consumer",
        messaging.system = system(dsn),
        messaging.operation.name = "process",
        "messaging.operation.type" = "process",
        messaging.destination.name = transport,
        messaging.message.id = %ids.id,
        messaging.message.conversation_id = %ids.correlation,
        cqrs.message = printable(&clip(name, MAX_NAME_BYTES)),
        cqrs.attempt = i64::from(attempt),
        "error.type" = Empty,
        otel.status_code = Empty,
        otel.status_description = Empty,
    );
    #[cfg(feature = "opentelemetry")]
    super::propagation::adopt(&span, &packet.headers);
    span
}

/// The span of one turn of a workflow's instance. All turns continue the trace in the headers of its start.
#[cfg_attr(not(feature = "opentelemetry"), expect(unused_variables))]
pub(crate) fn workflow(name: &str, instance: MessageId, start: &Headers) -> Span {
    if !are_on() {
        return Span::none();
    }
    let span = info_span!(
        target: TARGET,
        parent: None,
        "workflow",
        otel.name = format!("workflow {name}"),
        otel.kind = "consumer",
        cqrs.workflow = name,
        cqrs.instance = %instance,
    );
    #[cfg(feature = "opentelemetry")]
    super::propagation::adopt(&span, start);
    span
}

/// The span of one attempt at a workflow's local step.
pub(crate) fn step(name: &str, id: MessageId, attempt: u32) -> Span {
    if !are_on() {
        return Span::none();
    }
    info_span!(
        target: TARGET,
        "step",
        otel.name = format!("step {name}"),
        messaging.message.id = %id,
        cqrs.message = name,
        cqrs.attempt = i64::from(attempt),
        "error.type" = Empty,
        otel.status_code = Empty,
        otel.status_description = Empty,
    )
}

/// The kind of the first error in the chain that is the toolkit's own.
pub(crate) fn error_kind(error: &(dyn Error + 'static)) -> Option<ErrorKind> {
    std::iter::successors(Some(error), |error| (*error).source()).find_map(|error| {
        match error.downcast_ref::<DispatchError<AnyError>>() {
            Some(DispatchError::Bus(own)) => Some(own.kind()),
            _ => error.downcast_ref().map(BusError::kind),
        }
    })
}

/// Marks `span` as failed with `error`. Its `error.type` is `kind`, or else the conventions'
/// fallback, since a handler's error has lost its type by now.
pub(crate) fn fail(span: &Span, kind: Option<ErrorKind>, error: &str) {
    if !span.is_disabled() {
        span.record("error.type", kind.map_or("_OTHER".to_owned(), |kind| format!("{kind:?}")));
        span.record("otel.status_code", "error");
        span.record("otel.status_description", printable(&clip(error, MAX_ERROR_BYTES)));
    }
}
