//! What the back ends share on which a message cannot be changed where it lies.
//!
//! A [`Broker`] has a few plain steps, and [`BrokerTransport`] makes a transport of them. A verdict that
//! changes a message stores a copy, and removes the original only once the copy is durable.

mod leases;
mod long_poll;
mod pipelined_fetch;
mod scan;
mod settle;
mod transport;

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

#[cfg(any(feature = "amqp", feature = "beanstalkd", feature = "sqs"))]
pub(crate) use pipelined_fetch::PipelinedFetch;
#[cfg(any(feature = "_sql", feature = "amqp", feature = "beanstalkd", feature = "sqs"))]
pub(crate) use transport::BrokerTransport;

use crate::transport::{Claim, Counts, Outgoing, Packet, Shelf, TransportError, TransportResult};

/// The steps of one back end. An `TransportResult` for each item is for steps whose items can fail one by one.
#[async_trait]
pub(crate) trait Broker: Send + Sync + Sized + 'static {
    /// Knows a delivery again.
    type Receipt: Send + Sync + 'static;
    /// What it takes, beside the packet, to store a message again as it was.
    type Original: Send + Sync + 'static;

    /// Whether the server ends a lease at the length that it was given. If not, we do.
    const SERVER_EXPIRES_LEASES: bool = false;
    /// Whether [`long_poll`](Self::long_poll) makes every other look needless while it runs.
    const LONG_POLL_REPLACES_FETCH: bool = false;
    /// Whether [`put_back`](Self::requeue) may move a message to the end of its queue.
    const SCANS_REORDER: bool = false;

    /// When a delivery was asked for. A lease that the server times can begin that early, and must not seem to outlast its end.
    fn asked_at(_receipt: &Self::Receipt) -> Option<Instant> {
        None
    }

    /// The most bytes that the server is known to take.
    fn max_size(&self) -> usize;

    /// The bytes that count against that.
    fn size(&self, packet: &Packet) -> usize;

    /// Refuses what the server would, apart from its size.
    fn check(&self, _message: &Outgoing) -> TransportResult<()> {
        Ok(())
    }

    fn check_ordering(&self) -> TransportResult<()> {
        Err(TransportError::unordered("its back end"))
    }

    async fn send(&self, batch: &[Outgoing]) -> TransportResult<Vec<TransportResult<()>>>;

    /// Takes ready messages. For a `scan`, an empty answer has to mean that there are none.
    async fn fetch(
        &self,
        shelf: Shelf,
        claim: Claim,
        scan: bool,
    ) -> TransportResult<Vec<Fetched<Self>>>;

    /// Comes before a scan. [`end_scan`](Self::end_scan) follows it, once all messages are back.
    async fn begin_scan(&self, _shelf: Shelf) -> TransportResult<()> {
        Ok(())
    }

    async fn end_scan(&self, _shelf: Shelf) {}

    /// Waits a while for a message, and holds it for some seconds. `None` if it cannot wait.
    async fn long_poll(&self) -> Option<TransportResult<Vec<Fetched<Self>>>> {
        None
    }

    /// Keeps each for `length` from now. `false` marks one that has been lost.
    async fn extend_leases(
        &self,
        held: &[&Self::Receipt],
        length: Duration,
    ) -> TransportResult<Vec<bool>>;

    /// Where a verdict has to leave the message as it is: sees to it, and tells if it was still held.
    async fn settle_in_place(
        &self,
        _copy: &MessageCopy<'_, Self>,
    ) -> Option<TransportResult<bool>> {
        None
    }

    async fn store(
        &self,
        copies: &[MessageCopy<'_, Self>],
    ) -> TransportResult<Vec<TransportResult<()>>>;

    /// Deletes each. The flag marks one whose copy is in the failure store.
    async fn remove(
        &self,
        held: &[(&Self::Receipt, bool)],
    ) -> TransportResult<Vec<TransportResult<bool>>>;

    /// Makes each ready again where it lies.
    async fn requeue(&self, held: &[&Self::Receipt]) -> TransportResult<Vec<bool>>;

    /// Whether the next holder can tell [`put_back`](Self::requeue) from a crash.
    fn reports_releases(&self) -> bool;

    /// `held` is how many this process has from the queue, for a server that does not say.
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
    /// The server's name for it. Without one, its content names it.
    pub(crate) id: Option<String>,
    /// Its crashes since it was stored.
    pub(crate) crashes: u32,
    /// Set if it has to be stored again before a worker may have it.
    pub(crate) reroute: Option<Destination>,
}

/// Where a copy goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    /// As near to the head of its queue as the server allows.
    Front,
    /// Into its queue, after this wait.
    Queue(Duration),
    Failed,
}

pub(crate) struct MessageCopy<'a, B: Broker> {
    pub(crate) of: &'a Fetched<B>,
    pub(crate) to: Destination,
    /// `None` to store it byte for byte.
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

/// Notes in `packet` when it is due, for a server that may hand it out before that.
#[cfg(any(feature = "amqp", feature = "sqs"))]
pub(crate) fn set_due(packet: &mut Packet, delay: Duration) {
    let due = std::time::UNIX_EPOCH.elapsed().unwrap_or_default() + delay;
    packet.set_header(crate::codec::header::DUE, due.as_millis() + 1);
}

/// Takes that note off again, and returns what is left of the delay, if anything.
#[cfg(any(feature = "amqp", feature = "sqs"))]
pub(crate) fn take_due(packet: &mut Packet) -> Option<Duration> {
    let due =
        Duration::from_millis(packet.headers.remove(crate::codec::header::DUE)?.parse().ok()?);
    due.checked_sub(std::time::UNIX_EPOCH.elapsed().ok()?).filter(|left| !left.is_zero())
}

/// Rounded up, so that nothing is due early.
pub(crate) fn whole_seconds(time: Duration) -> u64 {
    time.as_secs() + u64::from(time.subsec_nanos() > 0)
}
