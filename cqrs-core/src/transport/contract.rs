//! What every back end promises.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::Board;
use crate::codec::{Headers, Packet};

/// A durable queue that delivers each message at least once.
///
/// Every call moves a batch, and runs to its end: [`Queue`](super::Queue) never drops one half way.
/// Retries, the count of attempts and the renewal of leases are the worker's, not the back end's.
#[async_trait]
pub(crate) trait Transport: Any + Send + Sync {
    /// Stores the messages. `Ok` means that all are durable; after an error, some may be.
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

    async fn counts(&self) -> Result<Counts, TransportError>;

    /// The headers of up to `most` messages that come after `from`, leased ones too, oldest first.
    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<Position>,
        most: usize,
    ) -> Result<Vec<(Position, Headers)>, TransportError>;

    /// One message, if it is still there. It is left as it is.
    async fn peek(&self, shelf: Shelf, at: Position) -> Result<Option<Packet>, TransportError>;

    /// Leases those of the messages that are still there, and that nobody else holds.
    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Result<Vec<Delivery>, TransportError>;

    /// The same back end, if it can keep shared state.
    fn board(self: Arc<Self>) -> Option<Arc<dyn Board>>;

    /// False if every call returns at once. Such a back end runs on the caller's runtime and clock.
    fn does_io(&self) -> bool {
        true
    }
}

/// The two places in which a back end keeps a transport's messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shelf {
    Queue,
    Failed,
}

/// Where a message is on its shelf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Position(pub(super) i64);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A message whose lease has run out counts as ready.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) ready: u64,
    pub(crate) delayed: u64,
    pub(crate) in_flight: u64,
    pub(crate) failed: u64,
    /// How long the oldest ready message has been due.
    pub(crate) oldest: Option<Duration>,
}

/// A message to be stored.
#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    pub(crate) packet: Packet,
    pub(crate) delay: Duration,
}

/// How much a worker asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub(crate) messages: usize,
    /// The batch ends with the message that reaches this many bytes of body.
    pub(crate) bytes: usize,
    pub(crate) lease: Duration,
}

/// A message under a lease.
pub(crate) struct Delivery {
    pub(crate) packet: Packet,
    pub(crate) lease: Lease,
    /// How many leases on it have run out since it was last sent or retried.
    pub(crate) crashes: u32,
}

/// The right to settle one delivery. Its content is the back end's own.
#[derive(Clone)]
pub(crate) struct Lease(Arc<dyn Any + Send + Sync>);

impl Lease {
    pub(super) fn new<T: Any + Send + Sync>(receipt: Arc<T>) -> Self {
        Self(receipt)
    }

    pub(super) fn receipt<T: Any>(&self) -> Option<&T> {
        self.0.downcast_ref()
    }
}

/// What becomes of a leased message. Its body never changes.
#[derive(Clone, Debug)]
pub(crate) enum Verdict {
    /// It leaves the queue.
    Done,
    /// It goes back to its place as it was, untried.
    Release,
    /// It is due in the queue after `delay`, with new headers, even if it was in the failure store.
    Retry { headers: Headers, delay: Duration },
    /// It moves to the back end's failure store, with new headers, in one step.
    Fail { headers: Headers },
}

/// A back end's failure. Its text never holds a password.
#[derive(Clone, Debug)]
pub(crate) struct TransportError(Arc<str>);

impl TransportError {
    pub(super) fn new(text: impl fmt::Display) -> Self {
        Self(text.to_string().into())
    }
}

impl fmt::Display for TransportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for TransportError {}
