//! The report that a worker returns when it stops: its counts of outcomes, and why it stopped.

use std::fmt;

use serde::Serialize;

/// Why a worker stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StopReason {
    /// Nothing was ready, delayed or in flight.
    Empty,
    /// The worker reached its limit of messages.
    Limit,
    /// The worker reached its time limit.
    TimeLimit,
    /// The process outgrew its memory limit.
    MemoryLimit,
    /// The worker reached its limit of failures.
    FailureLimit,
    /// The process got a signal.
    Signal,
    /// Somebody ran `stop-workers`.
    StopWorkers,
    /// A handler or a subscriber called [`Context::stop_worker`](crate::Context::stop_worker).
    Handler,
    /// The future given to [`Worker::stop_when`](super::Worker::stop_when) ended.
    Host,
}

impl fmt::Display for StopReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "its transports are empty",
            Self::Limit => "it reached its limit of messages",
            Self::TimeLimit => "it reached its time limit",
            Self::MemoryLimit => "it reached its memory limit",
            Self::FailureLimit => "it reached its limit of failures",
            Self::Signal => "it got a signal",
            Self::StopWorkers => "`stop-workers` was run",
            Self::Handler => "a handler asked it to",
            Self::Host => "its program asked it to",
        })
    }
}

/// What became of one delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AttemptOutcome {
    Handled,
    /// The message is acknowledged, and no handler had to run.
    Skipped,
    Retried,
    /// The message has gone to its failure store.
    Failed,
    /// The message is back in its queue, with no attempt counted.
    Released,
    /// The same after a delay: its handler has asked for that, or its predecessor is running.
    Deferred,
    /// The message is acknowledged, since it was cancelled or replaced, or its job has ended.
    Dropped,
    /// The message is acknowledged, since it had not started in time.
    Expired,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct OutcomeCounts {
    pub(crate) handled: u64,
    pub(crate) retried: u64,
    pub(crate) failed: u64,
    #[serde(skip_serializing_if = "is_zero")]
    skipped: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) cancelled: u64,
    #[serde(skip_serializing_if = "is_zero")]
    deferred: u64,
    #[serde(skip_serializing_if = "is_zero")]
    dropped: u64,
    #[serde(skip_serializing_if = "is_zero")]
    expired: u64,
    /// All deliveries that count against a worker's `limit`.
    #[serde(skip)]
    pub(crate) deliveries: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl OutcomeCounts {
    pub(crate) fn count(&mut self, outcome: AttemptOutcome) {
        self.deliveries += 1;
        match outcome {
            AttemptOutcome::Handled => self.handled += 1,
            AttemptOutcome::Skipped => {
                self.handled += 1;
                self.skipped += 1;
            }
            AttemptOutcome::Retried => self.retried += 1,
            AttemptOutcome::Failed => self.failed += 1,
            AttemptOutcome::Deferred => self.deferred += 1,
            AttemptOutcome::Dropped => self.dropped += 1,
            AttemptOutcome::Expired => self.expired += 1,
            AttemptOutcome::Released => {}
        }
    }

    pub(crate) fn failures(&self) -> u64 {
        self.retried + self.failed
    }
}

/// What a worker did between its start and its stop.
#[derive(Clone, Debug, Serialize)]
pub struct WorkerReport {
    #[serde(flatten)]
    pub(crate) counts: OutcomeCounts,
    pub(crate) reason: StopReason,
    /// Whether `blocking` handlers have outlasted the `shutdown_timeout`.
    #[serde(skip)]
    pub(crate) has_left_threads: bool,
}

impl WorkerReport {
    /// The messages that were acknowledged, the [`skipped`](Self::skipped) ones included.
    pub fn handled(&self) -> u64 {
        self.counts.handled
    }

    /// The messages for which no handler ran: events without a subscriber, and messages that an
    /// upcaster dropped.
    pub fn skipped(&self) -> u64 {
        self.counts.skipped
    }

    /// The attempts that failed and will be made again.
    pub fn retried(&self) -> u64 {
        self.counts.retried
    }

    /// The messages that went to a failure store.
    pub fn failed(&self) -> u64 {
        self.counts.failed
    }

    /// The messages that were still running at the [`shutdown_timeout`](super::Worker::shutdown_timeout).
    pub fn cancelled(&self) -> u64 {
        self.counts.cancelled
    }

    /// The deliveries that were put off: by a [`Defer`](crate::jobs::Defer), or behind a running message
    /// with the same key of [`Replace`](crate::jobs::Replace).
    pub fn deferred(&self) -> u64 {
        self.counts.deferred
    }

    /// The messages that were dropped because they had been cancelled or replaced, or their job had ended.
    pub fn dropped(&self) -> u64 {
        self.counts.dropped
    }

    /// The messages that were dropped because their [`Expires`](crate::jobs::Expires) had run out.
    pub fn expired(&self) -> u64 {
        self.counts.expired
    }

    /// Why the worker stopped.
    pub fn reason(&self) -> StopReason {
        self.reason
    }
}

impl fmt::Display for WorkerReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let OutcomeCounts {
            handled,
            retried,
            failed,
            skipped,
            cancelled,
            deferred,
            dropped,
            expired,
            ..
        } = self.counts;
        let rare = [
            (deferred, "deferred"),
            (dropped, "dropped"),
            (expired, "expired"),
            (cancelled, "cancelled"),
        ];
        let rare = rare.iter().filter(|(count, _)| *count > 0);
        let rare: String = rare.map(|(count, what)| format!(", {count} {what}")).collect();
        let note =
            if skipped > 0 { format!(" ({skipped} without a handler)") } else { String::new() };
        write!(
            f,
            "{handled} handled{note}, {retried} retried, {failed} failed{rare}; stopped because {}",
            self.reason
        )
    }
}
