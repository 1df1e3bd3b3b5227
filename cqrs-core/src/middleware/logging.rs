//! The [`Logging`] middleware, which writes one log record for each message.

use std::time::Instant;

use tracing::Level;

use crate::bus::{Middleware, Next};
use crate::message::text::printable;
use crate::message::{DispatchError, Envelope, MessageKind, Outcome};

/// Outside the other middleware, so that the record covers their time and their errors.
const PRIORITY: i32 = 1000;

/// Logs each message's name, id, outcome and duration through `tracing`.
///
/// The target is `cqrs::command`, `cqrs::query` or `cqrs::event`. A named bus logs under the target
/// of its kind, with its name in the field `bus`. A success is `INFO`, and a failure `WARN`.
#[derive(Clone, Debug, Default)]
pub struct Logging {
    payload: bool,
}

impl Logging {
    /// Creates the middleware. By default it does not log payloads.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also logs each message that implements `Serialize`, as JSON, without its `#[redact]` fields.
    #[must_use]
    pub fn with_payload(mut self) -> Self {
        self.payload = true;
        self
    }
}

impl Middleware for Logging {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        let kind = envelope.kind();
        let name = envelope.name();
        let id = envelope.id();
        let phase = envelope.phase();
        let bus = envelope.parts.bus;
        let causation = envelope.parts.causation.clone();
        let payload = self
            .payload
            .then(|| envelope.to_redacted_json())
            .flatten()
            .map(|json| printable(&json));
        let started = Instant::now();

        let result = next.run(envelope).await;

        let outcome = match &result {
            Ok(reply) if reply.transports().len() > 0 => "queued",
            Ok(_) => "handled",
            Err(DispatchError::Invalid(_)) => "invalid",
            Err(DispatchError::Refused(_)) => "refused",
            Err(_) => "failed",
        };
        // A macro, because `tracing` needs the target and the level to be constants.
        macro_rules! record {
            ($target:literal) => {
                if result.is_ok() { record!($target, Level::INFO) } else { record!($target, Level::WARN) }
            };
            ($target:literal, $level:expr) => {
                tracing::event!(
                    target: $target,
                    $level,
                    name,
                    outcome,
                    duration = ?started.elapsed(),
                    %id,
                    bus,
                    phase = phase.map(display),
                    transport = causation.transport(),
                    attempt = causation.transport().map(|_| causation.attempt()),
                    error = result.as_ref().err().map(|error| display(printable(&error.to_string()))),
                    payload = payload.as_ref().map(display),
                )
            };
        }
        // In a closure, or its locals would be on the stack under every nested dispatch of a debug build.
        let log = || match kind {
            MessageKind::Command => record!("cqrs::command"),
            MessageKind::Query => record!("cqrs::query"),
            MessageKind::Event => record!("cqrs::event"),
        };
        log();
        result
    }

    fn priority(&self) -> i32 {
        PRIORITY
    }
}
