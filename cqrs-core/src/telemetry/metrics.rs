//! Reports to the metrics crate. Without its feature, these functions do nothing.
//!
//! Each label's value is a name from the program, so no sender can add a time series.

#![cfg_attr(not(feature = "metrics"), expect(unused_variables))]

use std::sync::Arc;
use std::time::Duration;

pub(crate) const ARE_ON: bool = cfg!(feature = "metrics");

/// The label of a message whose type this program lacks.
pub(crate) const UNKNOWN: &str = "(unknown)";

/// A name, and what it means.
#[derive(Clone, Copy)]
pub(crate) struct Metric(&'static str, &'static str);

pub(crate) const SENT: Metric =
    Metric("cqrs_messages_sent_total", "Messages that a transport or the outbox has taken");
pub(crate) const HANDLED: Metric =
    Metric("cqrs_messages_handled_total", "Deliveries whose handlers succeeded");
pub(crate) const RETRIED: Metric =
    Metric("cqrs_messages_retried_total", "Attempts that failed, and will be made again");
pub(crate) const FAILED: Metric =
    Metric("cqrs_messages_failed_total", "Messages that went to a failure store");
const SKIPPED: Metric =
    Metric("cqrs_messages_skipped_total", "Deliveries that ended without a handler having run");
pub(crate) const HANDLING: Metric = Metric("cqrs_handling_seconds", "How long an attempt took");
pub(crate) const WAITING: Metric =
    Metric("cqrs_queue_wait_seconds", "From being due to the first attempt");
pub(crate) const BACKLOG: Metric =
    Metric("cqrs_backlog_messages", "Messages in a transport, by state");
pub(crate) const OLDEST: Metric =
    Metric("cqrs_backlog_oldest_seconds", "How long the oldest ready message has waited");
pub(crate) const LAG: Metric =
    Metric("cqrs_projection_lag_events", "Stored events that a projection has yet to see");

/// Tells the recorder what each metric means.
#[cfg(feature = "metrics")]
pub(crate) fn describe() {
    for Metric(name, text) in [SENT, HANDLED, RETRIED, FAILED, SKIPPED] {
        metrics::describe_counter!(name, text);
    }
    for Metric(name, text) in [HANDLING, WAITING] {
        metrics::describe_histogram!(name, text);
    }
    for Metric(name, text) in [BACKLOG, OLDEST, LAG] {
        metrics::describe_gauge!(name, text);
    }
}

impl Metric {
    pub(crate) fn count(self, message: &'static str, transport: &Arc<str>) {
        #[cfg(feature = "metrics")]
        metrics::counter!(self.0, "message" => message, "transport" => Arc::clone(transport))
            .increment(1);
    }

    pub(crate) fn time(self, message: &'static str, transport: &Arc<str>, time: Duration) {
        #[cfg(feature = "metrics")]
        metrics::histogram!(self.0, "message" => message, "transport" => Arc::clone(transport))
            .record(time);
    }

    /// False if no recorder has taken the value.
    #[cfg(feature = "metrics")]
    pub(crate) fn set(self, labels: &[(&'static str, &str)], value: f64) -> bool {
        /// The metrics crate does not tell whether a gauge is recorded, but converts a value only then.
        struct ObservedValue<'a>(f64, &'a mut bool);

        impl metrics::IntoF64 for ObservedValue<'_> {
            fn into_f64(self) -> f64 {
                *self.1 = true;
                self.0
            }
        }

        let labels: Vec<metrics::Label> = labels
            .iter()
            .map(|(key, value)| metrics::Label::new(*key, (*value).to_owned()))
            .collect();
        let mut is_recorded = false;
        metrics::gauge!(self.0, labels).set(ObservedValue(value, &mut is_recorded));
        is_recorded
    }
}

/// Why a message has left its queue although a handler did not run.
#[derive(Clone, Copy)]
pub(crate) enum SkipReason {
    /// It is an event, and no subscriber is left to hear it.
    Unheard,
    /// An upcaster has replaced it with nothing.
    Upcast,
    /// The inbox knows it.
    AlreadyHandled,
    /// Somebody has deleted it from a Redis stream.
    #[cfg(feature = "redis")]
    Deleted,
}

pub(crate) fn count_skipped(
    message: &'static str,
    transport: &str,
    reason: SkipReason,
    count: u64,
) {
    let reason = match reason {
        SkipReason::Unheard => "unheard",
        SkipReason::Upcast => "upcast",
        SkipReason::AlreadyHandled => "already_handled",
        #[cfg(feature = "redis")]
        SkipReason::Deleted => "deleted",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!(SKIPPED.0, "message" => message, "transport" => transport.to_owned(), "reason" => reason)
        .increment(count);
}
