//! The [`Transport`] trait, which every back end implements, and the types in its methods.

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
/// Every call moves a batch and runs to its end: the toolkit never drops a call half way. Calls may
/// overlap. The worker, not the back end, decides on retries, counts attempts and renews leases.
///
/// `examples/crates/spool` in the repository is a complete implementation. Later releases add only
/// methods with defaults.
///
/// # Errors
///
/// A method returns a [`TransportError`] if it cannot reach its server, or the server refuses the
/// call. A lease that has been lost is not an error.
#[async_trait]
pub trait Transport: Any + Send + Sync {
    /// Checks, without any I/O, whether the back end could ever take a message.
    ///
    /// # Errors
    ///
    /// A [permanent](TransportError::permanent) error if it could not, as for a message that is too
    /// large.
    fn check(&self, _message: &Outgoing) -> Result<(), TransportError> {
        Ok(())
    }

    /// Checks whether the back end supports ordering keys, which other queues call message groups.
    ///
    /// `Ok` is a promise about the messages that share a [`Packet::ordering_key`]: they are
    /// delivered in the order in which they were sent, each only once the one before is done or has
    /// failed. A message that returns from the failure store waits for the one that is running.
    ///
    /// # Errors
    ///
    /// Says why the back end cannot promise that. The default implementation always fails.
    fn check_ordering(&self) -> Result<(), TransportError> {
        Err(TransportError::unordered("its back end"))
    }

    /// Stores the messages. `Ok` means that all are durable.
    ///
    /// # Errors
    ///
    /// The error's [`kind`](TransportError::kind) says whether the messages may have been stored,
    /// and whether another try can work. If that differs between the messages, return
    /// [`TransportError::for_batch`].
    async fn send(&self, batch: &[Outgoing]) -> Result<(), TransportError>;

    /// Leases the messages that are due, earliest first, and does not wait for any. A message whose
    /// lease has expired is due again, and its [`Delivery::crashes`] is one higher.
    async fn receive(&self, claim: Claim) -> Result<Vec<Delivery>, TransportError>;

    /// Extends each lease to `length` from now. Returns `false` for each lease that has been lost.
    async fn renew(&self, leases: &[Lease], length: Duration) -> Result<Vec<bool>, TransportError>;

    /// Ends each lease with its verdict. Returns `false` for each lease that had been lost, and
    /// leaves that message alone.
    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Result<Vec<bool>, TransportError>;

    /// Whether nothing is ready, delayed or leased. The failure store does not count.
    async fn is_empty(&self) -> Result<bool, TransportError>;

    /// How many messages are in each state.
    async fn counts(&self) -> Result<Counts, TransportError>;

    /// Lists the headers of up to `most` messages that come after `from`, oldest first. Leased
    /// messages are included.
    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Result<Vec<(Position, Headers)>, TransportError>;

    /// Reads one message, if it is still there, without changing or leasing it.
    async fn peek(&self, shelf: Shelf, at: &Position) -> Result<Option<Packet>, TransportError>;

    /// Leases the messages at the `wanted` positions. Skips a message that is gone, that is leased,
    /// or that waits for another with its ordering key.
    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Result<Vec<Delivery>, TransportError>;

    /// Yields an item whenever messages may have become due. If the stream is empty, workers only
    /// poll.
    fn arrivals(&self) -> BoxStream<'static, ()> {
        Box::pin(futures_util::stream::empty())
    }

    /// Creates what the queue needs on its server, for `setup-transports`. Calling it again is
    /// harmless.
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

/// The two places in which a back end keeps a transport's messages: the main queue, and what other
/// systems call the dead-letter queue. There will be no third.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias("dead-letter", "dlq"))]
pub enum Shelf {
    /// The queue itself.
    Queue,
    /// The queue's failure store, or dead-letter queue, which keeps the messages that have failed
    /// for good.
    #[doc(alias("dead-letter-queue", "failure-store"))]
    Failed,
}

/// Where a message is on its shelf.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Position(Box<str>);

impl Position {
    /// Creates a position from the back end's own name or number for the message.
    pub fn new(name: impl ToString) -> Self {
        Self(name.to_string().into())
    }

    /// The back end's name or number for the message, as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The position as a number, for a back end that numbers its messages from 0 or 1. Any other
    /// text gives -1, which no message has.
    pub(crate) fn number(&self) -> i64 {
        self.0.parse().unwrap_or(-1)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How many messages a transport has in each state. To build one, start from the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Due and not leased. This includes a message whose lease has expired, and one that waits for
    /// an earlier message with its ordering key.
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
    /// How long it is until the message is due.
    pub delay: Duration,
    /// The tick of the schedule that sent the message. A back end that has taken this tick, or a
    /// later one, may drop the message.
    pub(crate) tick: Option<OfTick>,
    /// On a database, the message's place among those with fairness keys, if that has been fixed.
    pub(crate) rank: Option<i64>,
}

impl Outgoing {
    /// A message that is due after `delay`.
    pub fn new(packet: Packet, delay: Duration) -> Self {
        Self { packet, delay, tick: None, rank: None }
    }
}

/// A worker's request for messages, which other queues call a fetch or a receive request.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[doc(alias("fetch", "prefetch"))]
pub struct Claim {
    /// The maximum number of messages.
    pub messages: usize,
    /// The batch ends with the message that reaches this many bytes of body.
    pub bytes: usize,
    /// How long the messages are leased for.
    pub lease: Duration,
}

impl Claim {
    /// A claim for up to `messages` messages of any size.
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
    /// The right to settle the message.
    pub lease: Lease,
    /// How many leases on the message have expired since it was last sent or retried.
    pub crashes: u32,
}

impl Delivery {
    /// Creates a delivery from its parts.
    pub fn new(packet: Packet, lease: Lease, crashes: u32) -> Self {
        Self { packet, lease, crashes }
    }
}

/// The right to settle one delivery, like a receipt handle in SQS or a delivery tag in AMQP. Only
/// the back end knows its content.
#[derive(Clone, Debug)]
#[doc(alias("receipt-handle", "delivery-tag", "visibility-timeout"))]
pub struct Lease(Arc<dyn Any + Send + Sync>);

impl Lease {
    /// Wraps the receipt with which the back end identifies the delivery.
    pub fn new<T: Any + Send + Sync>(receipt: Arc<T>) -> Self {
        Self(receipt)
    }

    /// The receipt, if it is a `T`.
    pub fn receipt<T: Any>(&self) -> Option<&T> {
        self.0.downcast_ref()
    }
}

/// What becomes of a leased message: in other queues' terms an ack, a requeue, a delayed retry or a
/// move to the dead-letter queue. The message's body never changes.
///
/// A back end has to implement every verdict, so no variant will be added.
#[derive(Clone, Debug)]
#[doc(alias("ack", "nack", "requeue", "reject"))]
pub enum Verdict {
    /// Acknowledges the message, which removes it from its shelf.
    Done,
    /// Requeues the message unchanged and in its old place. This does not count as an attempt.
    Release,
    /// Puts the message into the queue for another attempt, even if it was in the failure store.
    Retry {
        /// The headers that replace the message's own.
        headers: Headers,
        /// How long it is until the message is due.
        delay: Duration,
    },
    /// Dead-letters the message: moves it to the back end's failure store, in one step.
    Fail {
        /// The headers that replace the message's own.
        headers: Headers,
    },
}
