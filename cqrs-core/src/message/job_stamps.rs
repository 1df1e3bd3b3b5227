//! The stamps that say whether a queued message is still to run, and the signals of a running job.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::stamp::{Stamp, StampType};
use super::{BusError, MessageId};

/// A message that has not started within this time from its dispatch never runs.
///
/// A worker drops it, and counts it as [expired](crate::WorkerReport::expired). Once it has started, its
/// retries are not affected. The time is by the clocks of the sender and the worker. The stamp has no
/// effect on a message that is handled at once.
///
/// For a command with a `result`, it is also how long `dispatch` waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expires(pub Duration);

impl Stamp for Expires {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Expires");
}

/// Makes a message take the place of a waiting one with the same key, as when a reminder moves.
///
/// A message that is running is not affected, and its successor waits for it. Keys are shared by all
/// message types and transports of the app, so give yours a prefix.
/// [`cancel_by_key`](crate::CommandBus::cancel_by_key) withdraws the message.
///
/// The message has to go to exactly one queue. On a broker, the app needs a database.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Replace {
    pub(crate) key: String,
    pub(crate) max_wait: Option<Duration>,
}

impl Replace {
    /// Creates the stamp.
    pub fn new(key: impl ToString) -> Self {
        Self { key: key.to_string(), max_wait: None }
    }

    /// Keeps steady replacements from putting the message off for ever.
    ///
    /// Delays are cut, so that one message is due at most `time` after the first that has not started.
    /// That one is then no longer replaced, and the next begins a new wait.
    pub fn max_wait(mut self, time: Duration) -> Self {
        self.max_wait = Some(time);
        self
    }
}

impl Stamp for Replace {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Replace");
}

/// Says that a command's sender wants no output from this dispatch, and what it wants instead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sending {
    /// It is a job.
    Job,
    /// It is the member with this number of the group with this id.
    Member(MessageId, u32),
    /// It is a group's final command.
    Final,
    /// It is a plain message, although it has a `result`.
    Plain,
}

impl Stamp for Sending {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Sending");
}

/// A running job, as its handler's [`Context`](crate::Context) reaches it.
pub(crate) trait JobSignals: Send + Sync {
    fn cancelled(&self) -> &CancellationToken;

    /// Stores the job's progress.
    fn report(&self, json: String) -> BoxFuture<'static, Result<(), BusError>>;
}
