//! What a worker has done.

use std::fmt;

use serde::Serialize;

/// Why a worker stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StopReason {
    /// Nothing was ready, delayed or in flight.
    Empty,
    /// It reached its limit of messages.
    Limit,
    /// It reached its time limit.
    TimeLimit,
}

impl fmt::Display for StopReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "its transports are empty",
            Self::Limit => "it reached its limit of messages",
            Self::TimeLimit => "it reached its time limit",
        })
    }
}

/// What became of one delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Handled,
    Retried,
    Failed,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Tally {
    handled: u64,
    retried: u64,
    failed: u64,
}

impl Tally {
    pub(super) fn count(&mut self, fate: Fate) {
        match fate {
            Fate::Handled => self.handled += 1,
            Fate::Retried => self.retried += 1,
            Fate::Failed => self.failed += 1,
        }
    }
}

/// What a worker did between its start and its stop.
#[derive(Clone, Debug, Serialize)]
pub struct WorkerReport {
    #[serde(flatten)]
    pub(super) tally: Tally,
    pub(super) reason: StopReason,
}

impl WorkerReport {
    /// The messages whose handlers succeeded.
    pub fn handled(&self) -> u64 {
        self.tally.handled
    }

    /// The attempts that failed and will be made again.
    pub fn retried(&self) -> u64 {
        self.tally.retried
    }

    /// The messages that went to a failure store.
    pub fn failed(&self) -> u64 {
        self.tally.failed
    }

    /// Why it stopped.
    pub fn reason(&self) -> StopReason {
        self.reason
    }
}

impl fmt::Display for WorkerReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally { handled, retried, failed } = self.tally;
        write!(
            f,
            "{handled} handled, {retried} retried, {failed} failed; stopped because {}",
            self.reason
        )
    }
}
