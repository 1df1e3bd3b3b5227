//! Implements [`Transport`] on top of a [`Broker`].

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;

use super::Broker;
use super::leases::{LeaseState, LeaseStatus, LeaseTable};
use super::long_poll::LongPoll;
use super::scan::Listings;
use crate::codec::{Headers, Packet, header};
use crate::transport::inspect::SnapshotCache;
use crate::transport::{
    Claim, Counts, Delivery, Lease, Outgoing, Position, Shelf, Transport, TransportError,
    TransportResult, Verdict,
};

/// The bytes that are left free in a new message, so that it can later carry its attempts and a
/// short error.
const HEADROOM: usize = 1024;

/// How often one claim fetches again when messages that it got had to be rerouted.
const MAX_FETCHES_PER_CLAIM: usize = 4;

pub(crate) struct BrokerTransport<B: Broker>(pub(super) Arc<Inner<B>>);

pub(super) struct Inner<B: Broker> {
    pub(super) name: String,
    pub(super) broker: Arc<B>,
    pub(super) leases: LeaseTable<B>,
    pub(super) long_poll: LongPoll<B>,
    /// The lock also keeps this process to one scan at a time.
    pub(super) listings: tokio::sync::Mutex<Listings>,
    pub(super) snapshots: SnapshotCache,
    /// Set while a snapshot is being read, so that counting need not wait for that.
    pub(super) counts_before_scan: parking_lot::Mutex<Option<Counts>>,
}

impl<B: Broker> BrokerTransport<B> {
    /// `name` is the transport's name.
    pub(crate) fn new(name: &str, broker: Arc<B>) -> Self {
        Self(Arc::new(Inner {
            name: name.to_owned(),
            broker,
            leases: LeaseTable::new(),
            long_poll: LongPoll::new(),
            listings: tokio::sync::Mutex::default(),
            snapshots: SnapshotCache::default(),
            counts_before_scan: parking_lot::Mutex::default(),
        }))
    }

    /// Checks that the server would take `message`. A message with a history is on its way into or
    /// out of a failure store, so its error texts are shortened to fit.
    fn validate(&self, message: &Outgoing) -> TransportResult<Outgoing> {
        let broker = &self.0.broker;
        broker.check(message)?;
        let size = broker.size(&message.packet);
        let limit = broker.max_size().saturating_sub(HEADROOM);
        if size <= limit {
            return Ok(message.clone());
        }
        let may_shorten = [header::HISTORY, header::RELAYED]
            .iter()
            .any(|name| message.packet.header(name).is_some());
        let fitted = self.0.fitted(message.packet.clone()).filter(|_| may_shorten);
        fitted.map(|packet| Outgoing::new(packet, message.delay)).ok_or_else(|| {
            TransportError::permanent(format!(
                "it takes {size} bytes there, and the limit is {limit}; send a reference to the \
                 data, or raise both the server's limit and the transport's `max_message_size`"
            ))
        })
    }

    /// Takes the messages that a long poll has received, and extends their leases to that of
    /// `claim`.
    async fn take_long_polled(&self, claim: Claim) -> TransportResult<Vec<Arc<LeaseState<B>>>> {
        let mut arrived = self.0.long_poll.take(claim.messages);
        arrived.retain(|lease| lease.is_held());
        if !arrived.is_empty() {
            let leases: Vec<&LeaseState<B>> = arrived.iter().map(|lease| &**lease).collect();
            let extended = self.0.extend_leases(&leases, claim.lease).await?;
            extended.into_iter().try_for_each(|answer| answer.map(drop))?;
            arrived.retain(|lease| lease.is_held());
        }
        Ok(arrived)
    }
}

#[async_trait]
impl<B: Broker> Transport for BrokerTransport<B> {
    fn check(&self, message: &Outgoing) -> TransportResult<()> {
        self.validate(message).map(drop)
    }

    fn check_ordering(&self) -> TransportResult<()> {
        self.0.broker.check_ordering()
    }

    async fn send(&self, batch: &[Outgoing]) -> TransportResult<()> {
        let validated: Vec<TransportResult<Outgoing>> =
            batch.iter().map(|one| self.validate(one)).collect();
        let fit: Vec<Outgoing> = validated.iter().flatten().cloned().collect();
        let sent = if fit.is_empty() { Ok(Vec::new()) } else { self.0.broker.send(&fit).await };
        let mut sent = match sent {
            Err(error) if fit.len() == batch.len() || error.refuses_whole_batch() => {
                return Err(error);
            }
            Err(error) => vec![Err(error); fit.len()].into_iter(),
            Ok(each) => each.into_iter(),
        };
        let unanswered =
            || Err(TransportError::unknown_outcome("the server did not answer for it"));
        let each = validated
            .into_iter()
            .map(|one| one.and_then(|_| sent.next().unwrap_or_else(unanswered)));
        TransportError::for_batch(each)
    }

    async fn receive(&self, claim: Claim) -> TransportResult<Vec<Delivery>> {
        let inner = &self.0;
        inner.expire().await;
        let mut leases = inner.reroute_all(self.take_long_polled(claim).await?).await?;
        if B::LONG_POLL_REPLACES_FETCH && leases.is_empty() && inner.long_poll.is_waiting() {
            return Ok(Vec::new());
        }
        for _ in 0..MAX_FETCHES_PER_CLAIM {
            let bytes: usize = leases.iter().map(|lease| lease.message.packet.body.len()).sum();
            if leases.len() >= claim.messages || bytes >= claim.bytes {
                break;
            }
            let rest = Claim {
                messages: claim.messages - leases.len(),
                bytes: claim.bytes - bytes,
                ..claim
            };
            let fetched = match inner.broker.fetch(Shelf::Queue, rest, false).await {
                Ok(fetched) => fetched,
                Err(error) if leases.is_empty() => return Err(error),
                Err(_) => break,
            };
            let count = fetched.len();
            let has_reroutes = fetched.iter().any(|one| one.reroute.is_some());
            match inner.reroute_all(inner.leases.start(fetched, claim.lease)).await {
                Ok(kept) => leases.extend(kept),
                Err(error) if leases.is_empty() => return Err(error),
                Err(_) => break,
            }
            if !has_reroutes {
                // A long poll would fetch a message while a suspected poison message runs alone,
                // and a crash would then count against both.
                if count < rest.messages && !leases.iter().any(|lease| lease.is_suspected_poison())
                {
                    inner.long_poll.drained.notify_one();
                }
                break;
            }
        }
        Ok(leases.into_iter().map(|lease| inner.leases.deliver(lease)).collect())
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> TransportResult<Vec<bool>> {
        let held: Vec<Option<&LeaseState<B>>> = leases
            .iter()
            .map(|lease| lease.receipt::<LeaseState<B>>().filter(|lease| lease.is_held()))
            .collect();
        // A lease that a verdict is using is about to end, and the others must not wait for it.
        let (free, _guards): (Vec<&LeaseState<B>>, Vec<_>) = (held.iter().flatten())
            .filter_map(|lease| Some((*lease, lease.in_use.try_lock().ok()?)))
            .unzip();
        let extended = self.0.extend_leases(&free, length).await?;
        extended.into_iter().try_for_each(|answer| answer.map(drop))?;
        let is_kept =
            |lease: &LeaseState<B>| lease.is_held() || lease.status() == LeaseStatus::Settled;
        Ok(held.into_iter().map(|lease| lease.is_some_and(is_kept)).collect())
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> TransportResult<Vec<bool>> {
        let all = || {
            batch.iter().map(|(lease, verdict)| Some((lease.receipt::<LeaseState<B>>()?, verdict)))
        };
        let outcome = self.0.settle(&all().flatten().collect::<Vec<_>>()).await;
        if outcome.is_err() {
            let is_unsettled = |one: Option<(&LeaseState<B>, &Verdict)>| {
                one.is_some_and(|(lease, _)| lease.is_held())
            };
            TransportError::for_batch(
                all().map(|one| if is_unsettled(one) { outcome.clone() } else { Ok(()) }),
            )?;
        }
        Ok(all()
            .map(|one| one.is_some_and(|(lease, _)| lease.status() == LeaseStatus::Settled))
            .collect())
    }

    async fn is_empty(&self) -> TransportResult<bool> {
        self.0.expire().await;
        Ok(self.0.leases.in_flight() == 0 && self.0.broker.is_empty().await?)
    }

    async fn counts(&self) -> TransportResult<Counts> {
        self.0.expire().await;
        self.0.snapshots.drop_expired();
        // A scan holds the messages that it has passed, and the server would not count them.
        if let Some(counts) = *self.0.counts_before_scan.lock() {
            return Ok(counts);
        }
        let _no_scan = self.0.listings.lock().await;
        self.0.broker.counts(self.0.leases.in_flight()).await
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> TransportResult<Vec<(Position, Headers)>> {
        self.0.browse(shelf, from, most).await
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        self.0.peek(shelf, at).await
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> TransportResult<Vec<Delivery>> {
        self.0.expire().await;
        self.0.take(shelf, wanted, lease).await
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        Arc::clone(&self.0).arrivals()
    }

    async fn set_up(&self) -> TransportResult<()> {
        self.0.broker.set_up().await
    }

    async fn close(&self) {
        self.0.release_unclaimed().await;
        self.0.broker.close().await;
    }
}
