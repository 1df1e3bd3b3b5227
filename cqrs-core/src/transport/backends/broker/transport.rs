//! A broker as a transport.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;

use super::holds::{Hold, Holds, State};
use super::scan::Listings;
use super::watch::Watch;
use super::{Answer, Broker};
use crate::codec::{Headers, Packet, header};
use crate::transport::{
    Claim, Counts, Delivery, Lease, Outgoing, Position, Shelf, Transport, TransportError, Verdict,
};

/// Left free in a new message, so that it can carry its attempts and a short error.
const HEADROOM: usize = 1024;

/// How often one claim looks again when all that it got had to be stored anew.
const MOST_LOOKS: usize = 4;

pub(crate) struct Brokered<B: Broker>(Arc<Shared<B>>);

pub(super) struct Shared<B: Broker> {
    pub(super) name: String,
    pub(super) broker: Arc<B>,
    pub(super) holds: Holds<B>,
    pub(super) watch: Watch<B>,
    /// Also makes the scans of this process take turns.
    pub(super) listings: tokio::sync::Mutex<Listings>,
}

impl<B: Broker> Brokered<B> {
    /// `name` is the transport's.
    pub(crate) fn new(name: &str, broker: Arc<B>) -> Self {
        Self(Arc::new(Shared {
            name: name.to_owned(),
            broker,
            holds: Holds::new(),
            watch: Watch::new(),
            listings: tokio::sync::Mutex::default(),
        }))
    }

    /// A message with a history is on its way into or out of a failure store, and gives up text to fit.
    fn admit(&self, message: &Outgoing) -> Answer<Outgoing> {
        let broker = &self.0.broker;
        broker.check(message)?;
        let (size, most) = (broker.size(&message.packet), broker.room().saturating_sub(HEADROOM));
        if size <= most {
            return Ok(message.clone());
        }
        let has_room = [header::HISTORY, header::RELAYED]
            .iter()
            .any(|name| message.packet.header(name).is_some());
        let fitted = self.0.fitted(message.packet.clone()).filter(|_| has_room);
        fitted.map(|packet| Outgoing::new(packet, message.delay)).ok_or_else(|| {
            TransportError::permanent(format!(
                "it takes {size} bytes there, and the limit is {most}; send a reference to the \
                 data, or raise both the server's limit and the transport's `max_message_size`"
            ))
        })
    }

    /// What a wait has brought, under the lease of `claim`.
    async fn arrived(&self, claim: Claim) -> Answer<Vec<Arc<Hold<B>>>> {
        let mut arrived = self.0.watch.take(claim.messages);
        arrived.retain(|hold| hold.is_held());
        if !arrived.is_empty() {
            let holds: Vec<&Hold<B>> = arrived.iter().map(|hold| &**hold).collect();
            self.0.touch(&holds, claim.lease).await?;
            arrived.retain(|hold| hold.is_held());
        }
        Ok(arrived)
    }
}

#[async_trait]
impl<B: Broker> Transport for Brokered<B> {
    fn check(&self, message: &Outgoing) -> Answer<()> {
        self.admit(message).map(drop)
    }

    fn check_ordering(&self) -> Answer<()> {
        self.0.broker.check_ordering()
    }

    async fn send(&self, batch: &[Outgoing]) -> Answer<()> {
        let admitted: Vec<Answer<Outgoing>> = batch.iter().map(|one| self.admit(one)).collect();
        let fit: Vec<Outgoing> = admitted.iter().flatten().cloned().collect();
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
        let each = admitted
            .into_iter()
            .map(|one| one.and_then(|_| sent.next().unwrap_or_else(unanswered)));
        TransportError::for_batch(each)
    }

    async fn receive(&self, claim: Claim) -> Answer<Vec<Delivery>> {
        let shared = &self.0;
        shared.expire().await;
        let mut holds = shared.divert(self.arrived(claim).await?).await?;
        if B::WAITS_INSTEAD_OF_LOOKING && holds.is_empty() && shared.watch.is_waiting() {
            return Ok(Vec::new());
        }
        for _ in 0..MOST_LOOKS {
            let bytes: usize = holds.iter().map(|hold| hold.message.packet.body.len()).sum();
            if holds.len() >= claim.messages || bytes >= claim.bytes {
                break;
            }
            let rest = Claim {
                messages: claim.messages - holds.len(),
                bytes: claim.bytes - bytes,
                ..claim
            };
            let pulled = match shared.broker.pull(Shelf::Queue, rest, false).await {
                Ok(pulled) => pulled,
                Err(error) if holds.is_empty() => return Err(error),
                Err(_) => break,
            };
            let (count, has_detours) =
                (pulled.len(), pulled.iter().any(|one| one.detour.is_some()));
            let new = pulled.into_iter().map(|one| Hold::new(one, Shelf::Queue, claim.lease));
            match shared.divert(new.collect()).await {
                Ok(kept) => holds.extend(kept),
                Err(error) if holds.is_empty() => return Err(error),
                Err(_) => break,
            }
            if !has_detours {
                // A wait would take a message while a suspect runs alone, and share its blame.
                if count < rest.messages && !holds.iter().any(|hold| hold.is_suspect()) {
                    shared.watch.drained.notify_one();
                }
                break;
            }
        }
        Ok(holds.into_iter().map(|hold| shared.holds.deliver(hold)).collect())
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Answer<Vec<bool>> {
        let all =
            || leases.iter().map(|lease| lease.receipt::<Hold<B>>().filter(|hold| hold.is_held()));
        self.0.touch(&all().flatten().collect::<Vec<&Hold<B>>>(), length).await?;
        Ok(all().map(|hold| hold.is_some()).collect())
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Answer<Vec<bool>> {
        let all =
            || batch.iter().map(|(lease, verdict)| Some((lease.receipt::<Hold<B>>()?, verdict)));
        let outcome = self.0.settle(&all().flatten().collect::<Vec<(&Hold<B>, &Verdict)>>()).await;
        if outcome.is_err() {
            let is_open =
                |one: Option<(&Hold<B>, &Verdict)>| one.is_some_and(|(hold, _)| hold.is_held());
            TransportError::for_batch(
                all().map(|one| if is_open(one) { outcome.clone() } else { Ok(()) }),
            )?;
        }
        Ok(all().map(|one| one.is_some_and(|(hold, _)| hold.state() == State::Settled)).collect())
    }

    async fn is_empty(&self) -> Answer<bool> {
        self.0.expire().await;
        Ok(self.0.holds.in_flight() == 0 && self.0.broker.is_empty().await?)
    }

    async fn counts(&self) -> Answer<Counts> {
        self.0.expire().await;
        // A scan holds the messages that it has passed, and the server would not count them.
        let _no_scan = self.0.listings.lock().await;
        self.0.broker.counts(self.0.holds.in_flight()).await
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Answer<Vec<(Position, Headers)>> {
        self.0.browse(shelf, from, most).await
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> Answer<Option<Packet>> {
        self.0.peek(shelf, at).await
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Answer<Vec<Delivery>> {
        self.0.expire().await;
        self.0.take(shelf, wanted, lease).await
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        Arc::clone(&self.0).arrivals()
    }

    async fn set_up(&self) -> Answer<()> {
        self.0.broker.set_up().await
    }

    async fn close(&self) {
        self.0.give_back().await;
        self.0.broker.close().await;
    }
}
