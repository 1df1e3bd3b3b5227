//! The common part of the back ends that cannot update a stored message in place.
//!
//! A [`Broker`] provides a few plain operations, and `BrokerTransport` builds a transport from
//! them. To change a message, as for a retry, the transport stores a copy, and removes the original
//! only once the copy is durable.

mod inspect;
mod leases;
mod long_poll;
#[cfg(any(feature = "amqp", feature = "beanstalkd"))]
mod per_connection;
mod pipelined_fetch;
pub(super) mod scan;
mod settle;
mod transport;

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

#[cfg(any(feature = "amqp", feature = "beanstalkd"))]
pub(crate) use per_connection::per_connection;
#[cfg(any(feature = "amqp", feature = "beanstalkd", feature = "sqs"))]
pub(crate) use pipelined_fetch::PipelinedFetch;
#[cfg(any(feature = "_sql", feature = "amqp", feature = "beanstalkd", feature = "sqs"))]
pub(crate) use transport::BrokerTransport;

use crate::transport::{Claim, Counts, Outgoing, Packet, Shelf, TransportError, TransportResult};

/// The operations of one back end. An operation whose items can fail one by one returns a result
/// for each item.
#[async_trait]
pub(crate) trait Broker: Send + Sync + Sized + 'static {
    /// Identifies a delivery to the server.
    type Receipt: Send + Sync + 'static;
    /// What is needed, besides the packet, to store a message again as it was.
    type Original: Send + Sync + 'static;

    /// Whether the server ends a lease after the length that it was given. If not, this process
    /// does.
    const SERVER_EXPIRES_LEASES: bool = false;
    /// Whether a claim can skip its fetch while a [`long_poll`](Self::long_poll) is running.
    const LONG_POLL_REPLACES_FETCH: bool = false;
    /// Whether [`requeue`](Self::requeue) may move a message to the end of its queue.
    const SCANS_REORDER: bool = false;

    /// When a delivery was requested. A lease that the server times can begin that early, and this
    /// process must not believe that it lasts longer than it does.
    fn asked_at(_receipt: &Self::Receipt) -> Option<Instant> {
        None
    }

    /// If the lease on this delivery is lost before its time, whether a cut connection is to blame.
    /// The message's next delivery then does not count as a crash.
    fn blames_connection(_receipt: &Self::Receipt) -> bool {
        false
    }

    /// The size of the largest message that the server is known to take.
    fn max_size(&self) -> usize;

    /// The size of a packet, as it counts against [`max_size`](Self::max_size).
    fn size(&self, packet: &Packet) -> usize;

    /// Fails for a message that the server would refuse for any reason but its size.
    fn check(&self, _message: &Outgoing) -> TransportResult<()> {
        Ok(())
    }

    fn check_ordering(&self) -> TransportResult<()> {
        Err(TransportError::unordered("its back end"))
    }

    async fn send(&self, batch: &[Outgoing]) -> TransportResult<Vec<TransportResult<()>>>;

    /// Fetches ready messages. If `scan` is set, an empty result has to mean that there are none.
    async fn fetch(
        &self,
        shelf: Shelf,
        claim: Claim,
        scan: bool,
    ) -> TransportResult<Vec<Fetched<Self>>>;

    /// Called before a scan. [`end_scan`](Self::end_scan) follows once all messages are requeued.
    async fn begin_scan(&self, _shelf: Shelf) -> TransportResult<()> {
        Ok(())
    }

    async fn end_scan(&self, _shelf: Shelf) {}

    /// Waits at the server for a message, and leases it for a few seconds. Returns `None` if the
    /// back end does not long-poll.
    async fn long_poll(&self) -> Option<TransportResult<Vec<Fetched<Self>>>> {
        None
    }

    /// Extends each lease to `length` from now. Returns `false` for each lease that has been lost.
    async fn extend_leases(
        &self,
        held: &[&Self::Receipt],
        length: Duration,
    ) -> TransportResult<Vec<TransportResult<bool>>>;

    /// Whether the message has to keep its place in its queue, so that `copy` cannot be stored.
    fn keeps_place(&self, _copy: &MessageCopy<'_, Self>) -> bool {
        false
    }

    /// Applies the verdicts of messages that [keep their place](Self::keeps_place). Returns whether
    /// each lease was still held.
    async fn settle_in_place(
        &self,
        _copies: &[MessageCopy<'_, Self>],
    ) -> Vec<TransportResult<bool>> {
        Vec::new()
    }

    /// Stores each copy durably at its destination.
    async fn store(
        &self,
        copies: &[MessageCopy<'_, Self>],
    ) -> TransportResult<Vec<TransportResult<()>>>;

    /// Deletes each message, and returns whether its lease was still held. The flag in `held` marks
    /// a message whose copy is in the failure store.
    async fn remove(
        &self,
        held: &[(&Self::Receipt, bool)],
    ) -> TransportResult<Vec<TransportResult<bool>>>;

    /// Makes each message ready again without changing it, and returns whether its lease was still
    /// held.
    async fn requeue(&self, held: &[&Self::Receipt]) -> TransportResult<Vec<bool>>;

    /// Whether the next consumer can tell a [`requeue`](Self::requeue) from a crash.
    fn reports_releases(&self) -> bool;

    /// Counts the messages. `held` is the number that this process has leased from the queue, for a
    /// server that does not report it.
    async fn counts(&self, held: u64) -> TransportResult<Counts>;

    async fn is_empty(&self) -> TransportResult<bool> {
        let counts = self.counts(0).await?;
        Ok(counts.ready + counts.delayed + counts.in_flight == 0)
    }

    async fn set_up(&self) -> TransportResult<()>;

    async fn close(&self);
}

/// A message that the server has handed out.
pub(crate) struct Fetched<B: Broker> {
    pub(crate) receipt: B::Receipt,
    pub(crate) original: B::Original,
    pub(crate) packet: Packet,
    /// The server's id for the message. Without one, a hash of the content identifies it.
    pub(crate) id: Option<String>,
    /// How many leases on the message have expired since it was stored.
    pub(crate) crashes: u32,
    /// Set if the message has to be stored again before a worker may have it, as when it arrived
    /// before it was due.
    pub(crate) reroute: Option<Destination>,
}

/// Where a copy goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    /// As near to the front of its queue as the server allows.
    Front,
    /// Into its queue, after this delay.
    Queue(Duration),
    /// Into the failure store.
    Failed,
}

/// A copy that is to replace a fetched message.
pub(crate) struct MessageCopy<'a, B: Broker> {
    pub(crate) of: &'a Fetched<B>,
    pub(crate) to: Destination,
    /// The changed packet, or `None` to store the original byte for byte.
    pub(crate) packet: Option<Packet>,
}

impl<B: Broker> MessageCopy<'_, B> {
    pub(crate) fn packet(&self) -> &Packet {
        self.packet.as_ref().unwrap_or(&self.of.packet)
    }

    pub(crate) fn delay(&self) -> Duration {
        if let Destination::Queue(delay) = self.to { delay } else { Duration::ZERO }
    }
}

/// Adds a header with the time at which `packet` is due, for a server that may deliver it earlier.
#[cfg(any(feature = "amqp", feature = "sqs"))]
pub(crate) fn set_due(packet: &mut Packet, delay: Duration) {
    let due = std::time::UNIX_EPOCH.elapsed().unwrap_or_default() + delay;
    packet.set_header(crate::codec::header::DUE, due.as_millis() + 1);
}

/// Removes the header that [`set_due`] adds, and returns what is left of the delay, if anything.
#[cfg(any(feature = "amqp", feature = "sqs"))]
pub(crate) fn take_due(packet: &mut Packet) -> Option<Duration> {
    let due =
        Duration::from_millis(packet.headers.remove(crate::codec::header::DUE)?.parse().ok()?);
    due.checked_sub(std::time::UNIX_EPOCH.elapsed().ok()?).filter(|left| !left.is_zero())
}

/// The seconds in `time`, rounded up so that nothing is due early.
pub(crate) fn whole_seconds(time: Duration) -> u64 {
    time.as_secs() + u64::from(time.subsec_nanos() > 0)
}
