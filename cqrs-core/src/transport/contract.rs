//! What every back end promises.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;

use super::TransportError;
use crate::codec::{Headers, Packet};
use crate::message::OfTick;

/// A durable queue that delivers each message at least once. Implement it with `#[async_trait]`.
///
/// Every call moves a batch, and runs to its end: the toolkit never drops one half way. Calls may
/// overlap. Retries, the count of attempts and the renewal of leases are the worker's, not the back end's.
///
/// `examples/crates/spool` in the repository is a whole one. Later releases add only methods with defaults.
#[async_trait]
pub trait Transport: Any + Send + Sync {
    /// Refuses, without any I/O, a message that the back end would never take.
    fn check(&self, _message: &Outgoing) -> Result<(), TransportError> {
        Ok(())
    }

    /// `Ok` promises this for the messages that share a [`Packet::ordering_key`]: they are handed out in
    /// the order in which they were sent, each only once the one before is done or has failed. One that
    /// returns from the failure store waits for its turn again. The error says why it cannot be promised.
    fn check_ordering(&self) -> Result<(), TransportError> {
        Err(TransportError::unordered("its back end"))
    }

    /// Stores the messages. `Ok` means that all are durable.
    ///
    /// An error's [`kind`](TransportError::kind) says whether they may have been stored, and whether
    /// another try can work. Where that differs between them, return [`TransportError::for_batch`].
    async fn send(&self, batch: &[Outgoing]) -> Result<(), TransportError>;

    /// Leases messages that are due, those due first before the others, without waiting for any.
    /// A message whose lease has run out is due again, with one more crash to its name.
    async fn receive(&self, claim: Claim) -> Result<Vec<Delivery>, TransportError>;

    /// Extends each lease to `length` from now. `false` marks one that has been lost.
    async fn renew(&self, leases: &[Lease], length: Duration) -> Result<Vec<bool>, TransportError>;

    /// Ends each lease. `false` marks one that had been lost, whose message is left alone.
    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Result<Vec<bool>, TransportError>;

    /// Whether nothing is ready, delayed or leased. The failure store does not count.
    async fn is_empty(&self) -> Result<bool, TransportError>;

    /// How many messages are in each state.
    async fn counts(&self) -> Result<Counts, TransportError>;

    /// The headers of up to `most` messages that come after `from`, leased ones too, oldest first.
    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Result<Vec<(Position, Headers)>, TransportError>;

    /// One message, if it is still there. It is left as it is.
    async fn peek(&self, shelf: Shelf, at: &Position) -> Result<Option<Packet>, TransportError>;

    /// Leases those of the messages that are still there, that nobody else holds, and that
    /// wait for no other with their ordering key.
    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Result<Vec<Delivery>, TransportError>;

    /// Gives an item whenever messages may have become due. Without any, workers only poll.
    fn arrivals(&self) -> BoxStream<'static, ()> {
        Box::pin(futures_util::stream::empty())
    }

    /// Creates what the queue needs on its server, for `setup-transports`. It can be repeated.
    async fn set_up(&self) -> Result<(), TransportError> {
        Ok(())
    }

    /// Closes the connections. A later call opens new ones.
    async fn close(&self) {}

    /// False if every call returns at once. Such a back end runs on the caller's runtime and clock.
    fn does_io(&self) -> bool {
        true
    }
}

/// The two places in which a back end keeps a transport's messages. There will be no third.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shelf {
    /// The queue itself.
    Queue,
    /// Its failure store.
    Failed,
}

/// Where a message is on its shelf.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Position(Box<str>);

impl Position {
    /// From the back end's own name or number for it.
    pub fn new(name: impl ToString) -> Self {
        Self(name.to_string().into())
    }

    /// That, as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// For a back end that numbers its messages from 0 or 1. No message has any other position.
    pub(super) fn number(&self) -> i64 {
        self.0.parse().unwrap_or(-1)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The answer to [`Transport::counts`]. Start from its default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Due, and held by nobody. So is one whose lease has run out, or that waits for its key's turn.
    pub ready: u64,
    /// Not yet due.
    pub delayed: u64,
    /// Leased.
    pub in_flight: u64,
    /// In the failure store.
    pub failed: u64,
    /// How long the oldest ready message has been due.
    pub oldest: Option<Duration>,
}

/// A message to be stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outgoing {
    /// The message.
    pub packet: Packet,
    /// How long it is until it is due.
    pub delay: Duration,
    /// A back end that has taken this tick of the schedule, or a later one, may drop the message.
    pub(crate) tick: Option<OfTick>,
}

impl Outgoing {
    /// A message that is due after `delay`.
    pub fn new(packet: Packet, delay: Duration) -> Self {
        Self { packet, delay, tick: None }
    }
}

/// How much a worker asks for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Claim {
    /// The most messages.
    pub messages: usize,
    /// The batch ends with the message that reaches this many bytes of body.
    pub bytes: usize,
    /// The length of their leases.
    pub lease: Duration,
}

impl Claim {
    /// For up to `messages` of any size.
    pub fn new(messages: usize, lease: Duration) -> Self {
        Self { messages, bytes: usize::MAX, lease }
    }
}

/// A message under a lease.
#[derive(Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// The message.
    pub packet: Packet,
    /// The right to settle it.
    pub lease: Lease,
    /// How many leases on it have run out since it was last sent or retried.
    pub crashes: u32,
}

impl Delivery {
    /// From its parts.
    pub fn new(packet: Packet, lease: Lease, crashes: u32) -> Self {
        Self { packet, lease, crashes }
    }
}

/// The right to settle one delivery. Its content is the back end's own.
#[derive(Clone, Debug)]
pub struct Lease(Arc<dyn Any + Send + Sync>);

impl Lease {
    /// Wraps what the back end needs to know the delivery again.
    pub fn new<T: Any + Send + Sync>(receipt: Arc<T>) -> Self {
        Self(receipt)
    }

    /// That, if it is a `T`.
    pub fn receipt<T: Any>(&self) -> Option<&T> {
        self.0.downcast_ref()
    }
}

/// What becomes of a leased message. Its body never changes.
///
/// A back end has to carry out each, so this list is closed.
#[derive(Clone, Debug)]
pub enum Verdict {
    /// It leaves its shelf.
    Done,
    /// It goes back to its place as it was, untried.
    Release,
    /// It goes to the queue, even if it was in the failure store.
    Retry {
        /// They replace its own.
        headers: Headers,
        /// How long it is until it is due.
        delay: Duration,
    },
    /// It moves to the back end's failure store, in one step.
    Fail {
        /// They replace its own.
        headers: Headers,
    },
}
