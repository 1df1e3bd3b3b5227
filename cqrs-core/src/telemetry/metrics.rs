//! The metrics that the bus and the workers report through the `metrics` crate. Without the
//! `metrics` feature, these functions do nothing.
//!
//! Label values are always names from this program or of subscribing services, never data from a message, so a sender cannot
//! create new time series.

#![cfg_attr(not(feature = "metrics"), expect(unused_variables))]

use std::sync::Arc;
use std::time::Duration;

/// Whether the `metrics` feature is enabled.
pub(crate) const ARE_ON: bool = cfg!(feature = "metrics");

/// The `message` label for a message whose type this program does not know.
pub(crate) const UNKNOWN: &str = "(unknown)";

/// A metric's name and its description.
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
pub(crate) const SUBSCRIPTION_LAG: Metric =
    Metric("cqrs_subscription_lag_events", "Events of a topic that a service has yet to handle");

const WORKFLOWS_STARTED: Metric =
    Metric("cqrs_workflows_started_total", "Instances that a worker has begun to run");
const WORKFLOWS_ENDED: Metric =
    Metric("cqrs_workflows_ended_total", "Instances that have ended, by state");
const WORKFLOWS_STUCK: Metric =
    Metric("cqrs_workflows_stuck", "Instances that are parked, or have a failed compensation");
const DROPPED_EVENTS: Metric =
    Metric("cqrs_workflow_events_dropped_total", "Events that no instance of a workflow has read");

// The reasons for which a workflow's event is dropped.
pub(crate) const AFTER_END: &str = "ended";
pub(crate) const UNCLAIMED: &str = "unclaimed";

/// Registers each metric's description with the recorder.
#[cfg(feature = "metrics")]
pub(crate) fn describe() {
    for Metric(name, text) in [
        SENT,
        HANDLED,
        RETRIED,
        FAILED,
        SKIPPED,
        WORKFLOWS_STARTED,
        WORKFLOWS_ENDED,
        DROPPED_EVENTS,
    ] {
        metrics::describe_counter!(name, text);
    }
    for Metric(name, text) in [HANDLING, WAITING] {
        metrics::describe_histogram!(name, text);
    }
    for Metric(name, text) in [BACKLOG, OLDEST, LAG, SUBSCRIPTION_LAG, WORKFLOWS_STUCK] {
        metrics::describe_gauge!(name, text);
    }
}

/// Registers, at 0, the counters of what becomes of a message's deliveries.
#[cfg(feature = "metrics")]
pub(crate) fn start_deliveries(message: &'static str, transport: &Arc<str>) {
    for counter in [HANDLED, RETRIED, FAILED] {
        counter.start(message, transport);
    }
    for reason in [
        SkipReason::Unheard,
        SkipReason::Upcast,
        SkipReason::AlreadyHandled,
        SkipReason::Cancelled,
        SkipReason::Expired,
    ] {
        count_skipped(message, transport, reason, 0);
    }
    #[cfg(feature = "redis")]
    if message == UNKNOWN {
        count_skipped(message, transport, SkipReason::Deleted, 0);
    }
}

impl Metric {
    /// Registers this counter without changing it.
    #[cfg(feature = "metrics")]
    pub(crate) fn start(self, message: &'static str, transport: &Arc<str>) {
        metrics::counter!(self.0, "message" => message, "transport" => Arc::clone(transport))
            .increment(0);
    }

    /// Increments this counter.
    pub(crate) fn count(self, message: &'static str, transport: &Arc<str>) {
        #[cfg(feature = "metrics")]
        metrics::counter!(self.0, "message" => message, "transport" => Arc::clone(transport))
            .increment(1);
    }

    /// Records a duration in this histogram.
    pub(crate) fn time(self, message: &'static str, transport: &Arc<str>, time: Duration) {
        #[cfg(feature = "metrics")]
        metrics::histogram!(self.0, "message" => message, "transport" => Arc::clone(transport))
            .record(time);
    }

    /// Sets this gauge. Returns `false` if no recorder took the value.
    #[cfg(feature = "metrics")]
    pub(crate) fn set(self, labels: &[(&'static str, &str)], value: f64) -> bool {
        /// Detects whether a gauge is recorded. The `metrics` crate has no call for that, but it
        /// converts the value only for a recorded gauge.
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

/// Why a message was removed from its queue without a handler having run.
#[derive(Clone, Copy)]
pub(crate) enum SkipReason {
    /// The message is an event with no remaining subscriber.
    Unheard,
    /// An upcaster replaced the message with nothing.
    Upcast,
    /// The inbox shows that the message has already been handled.
    AlreadyHandled,
    /// Its job was cancelled, or another message has replaced it.
    Cancelled,
    /// It had not started when its `Expires` ran out.
    Expired,
    /// The entry was deleted from its Redis stream.
    #[cfg(feature = "redis")]
    Deleted,
}

/// Adds `count` to the counter of skipped messages.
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
        SkipReason::Cancelled => "cancelled",
        SkipReason::Expired => "expired",
        #[cfg(feature = "redis")]
        SkipReason::Deleted => "deleted",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!(SKIPPED.0, "message" => message, "transport" => transport.to_owned(), "reason" => reason)
        .increment(count);
}

/// Registers a workflow's counters at 0.
pub(crate) fn start_workflow(workflow: &'static str) {
    count_started(workflow, 0);
    ["succeeded", "failed", "cancelled", "terminated"]
        .into_iter()
        .for_each(|state| count_ended(workflow, state, 0));
    [AFTER_END, UNCLAIMED].into_iter().for_each(|reason| count_dropped_events(workflow, reason, 0));
}

pub(crate) fn count_started(workflow: &'static str, count: u64) {
    #[cfg(feature = "metrics")]
    metrics::counter!(WORKFLOWS_STARTED.0, "workflow" => workflow).increment(count);
}

pub(crate) fn count_ended(workflow: &'static str, state: &'static str, count: u64) {
    #[cfg(feature = "metrics")]
    metrics::counter!(WORKFLOWS_ENDED.0, "workflow" => workflow, "state" => state).increment(count);
}

pub(crate) fn count_dropped_events(workflow: &'static str, reason: &'static str, count: u64) {
    #[cfg(feature = "metrics")]
    metrics::counter!(DROPPED_EVENTS.0, "workflow" => workflow, "reason" => reason)
        .increment(count);
}

pub(crate) fn set_stuck(workflow: &'static str, state: &'static str, count: u64) {
    #[cfg(feature = "metrics")]
    WORKFLOWS_STUCK.set(&[("workflow", workflow), ("state", state)], count as f64);
}
