//! [`Topic`], which makes a transport of a topic and of one service's subscription to it.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use super::refill::Refill;
use super::{Subscriber, TopicBackend, TopicSettings};
use crate::codec::{Headers, History, Packet};
use crate::transport::inspect::Inspect;
use crate::transport::{
    Claim, Counts, Delivery, LOG, Lease, Outgoing, Position, Shelf, Transport, TransportError,
    TransportResult, Verdict, io,
};

/// The bounds on the time between two rounds of retention. Within them, it is a quarter of the retention.
const MIN_RETENTION_INTERVAL: Duration = Duration::from_millis(100);
const MAX_RETENTION_INTERVAL: Duration = Duration::from_secs(60);

/// Marks the [`Position`] of an event that is still in the log.
pub(super) const IN_LOG: &str = "log:";

pub(crate) struct Topic {
    name: String,
    pub(super) backend: Arc<dyn TopicBackend>,
    /// That of the subscription's queue.
    pub(super) inspector: Arc<dyn Inspect>,
    /// `None` in a program that only publishes.
    subscription: Option<Subscription>,
    does_io: bool,
    retention_interval: Duration,
    /// This process's last round of retention, and when it began.
    retention_round: Mutex<Option<(Instant, JoinHandle<()>)>>,
}

pub(super) struct Subscription {
    pub(super) subscriber: Subscriber,
    starts_at_oldest: bool,
    queue: Arc<dyn Transport>,
    /// Whether this process has made sure that the subscription exists.
    is_created: AtomicBool,
    refill: Refill,
    /// Wakes the workers after a short claim that does not mean that nothing is left.
    has_more: Arc<Notify>,
}

impl Topic {
    /// `queue` is the subscription's. It is not used in a program that only publishes.
    pub(crate) fn new(
        name: &str,
        settings: &TopicSettings,
        backend: Arc<dyn TopicBackend>,
        queue: Arc<dyn Transport>,
        inspector: Arc<dyn Inspect>,
    ) -> Self {
        let retention = settings.retention.unwrap_or(TopicSettings::DEFAULT_RETENTION);
        Self {
            name: name.to_owned(),
            backend,
            inspector,
            does_io: queue.does_io(),
            subscription: settings.subscriber.clone().map(|subscriber| Subscription {
                subscriber,
                starts_at_oldest: settings.starts_at_oldest,
                queue,
                is_created: AtomicBool::new(false),
                refill: Refill::default(),
                has_more: Arc::default(),
            }),
            retention_interval: (retention / 4)
                .clamp(MIN_RETENTION_INTERVAL, MAX_RETENTION_INTERVAL),
            retention_round: Mutex::default(),
        }
    }

    /// Creates this service's subscription, unless it exists or the program only publishes.
    pub(crate) async fn subscribe(&self) -> TransportResult<()> {
        let Some(own) = &self.subscription else { return Ok(()) };
        self.backend.subscribe(&own.subscriber, own.starts_at_oldest).await?;
        own.is_created.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Every service that has a subscription, with the counts of its queue and of its part of the log.
    pub(crate) async fn subscriptions(&self) -> TransportResult<Vec<(String, Counts)>> {
        let mut services = self.backend.services().await?;
        services.sort_unstable();
        let mut all = Vec::new();
        for service in services {
            let unread = self.backend.count_unread(&service).await?;
            let counts = total(unread, self.backend.count_queued(&service).await?);
            all.push((service, counts));
        }
        Ok(all)
    }

    /// Returns false if the service has no subscription.
    pub(crate) async fn unsubscribe(&self, service: &str) -> TransportResult<bool> {
        let existed = self.backend.has_unread(service).await?.is_some();
        self.backend.unsubscribe(service).await?;
        self.subscription.iter().for_each(|own| own.is_created.store(false, Ordering::Relaxed));
        Ok(existed)
    }

    /// Starts a round of retention in the background, if one is due. Publishers call this too, since a
    /// topic may have no worker at all.
    pub(crate) fn apply_retention_if_due(&self) {
        let mut round = self.retention_round.lock();
        let is_due = round.as_ref().is_none_or(|(began, task)| {
            task.is_finished() && began.elapsed() >= self.retention_interval
        });
        let Some(Ok(runtime)) = (is_due && self.does_io).then(io::runtime) else { return };
        let (backend, topic) = (Arc::clone(&self.backend), self.name.clone());
        let task = runtime.spawn(async move {
            if let Err(error) = backend.apply_retention().await {
                tracing::warn!(target: LOG, topic, %error, "cannot delete the events that are past the retention; trying again later");
            }
        });
        *round = Some((Instant::now(), task));
    }

    /// The subscription, if it exists. Looking at it must not create it, as its queue would on RabbitMQ.
    pub(super) async fn existing(&self) -> TransportResult<Option<&Subscription>> {
        let Some(own) = &self.subscription else { return Ok(None) };
        let exists = own.is_created.load(Ordering::Relaxed)
            || self.backend.has_unread(&own.subscriber.service).await?.is_some();
        Ok(exists.then_some(own))
    }

    /// Copies from the log what `claim` needs. Returns whether the log may have more.
    async fn refill(&self, own: &Subscription, claim: Claim) -> TransportResult<bool> {
        match own.refill.before_claim(&self.backend, &own.subscriber, claim.messages).await? {
            Some(has_more) => Ok(has_more),
            None => {
                tracing::warn!(target: LOG, topic = self.name, "the subscription of this running worker was removed, and begins anew");
                // From the oldest event on, it would repeat all that it has handled.
                self.backend.subscribe(&own.subscriber, false).await.map(|()| true)
            }
        }
    }

    /// Sends messages from a failure transport back to this service's queue alone.
    async fn replay(&self, batch: &[Outgoing]) -> TransportResult<()> {
        match self.existing().await? {
            Some(own) => own.queue.send(batch).await,
            None => Err(TransportError::permanent(
                "this program has no subscription to the topic; retry the event with the service in which it has failed",
            )),
        }
    }

    /// The next page of the events in the log that the subscription will take.
    async fn browse_log(
        &self,
        subscriber: &Subscriber,
        after: Option<&str>,
        most: usize,
    ) -> TransportResult<Vec<(Position, Headers)>> {
        let mut after = after.map(str::to_owned);
        loop {
            let from = after.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            let mut page = self.backend.read(&subscriber.service, from, most).await?;
            after = page.last().map(|(at, _)| at.clone());
            page.retain(|(_, packet)| subscriber.wants(packet));
            if !page.is_empty() || after.is_none() {
                let entry = |(at, packet): (String, Packet)| {
                    (Position::new(format!("{IN_LOG}{at}")), packet.headers)
                };
                return Ok(page.into_iter().map(entry).collect());
            }
        }
    }
}

fn total(unread: Counts, queued: Counts) -> Counts {
    Counts {
        ready: unread.ready + queued.ready,
        delayed: unread.delayed + queued.delayed,
        oldest: unread.oldest.max(queued.oldest),
        ..queued
    }
}

fn in_log(position: &Position) -> Option<&str> {
    position.as_str().strip_prefix(IN_LOG)
}

#[async_trait]
impl Transport for Topic {
    fn check(&self, message: &Outgoing) -> TransportResult<()> {
        self.backend.check(message)
    }

    fn check_ordering(&self) -> TransportResult<()> {
        self.backend.check_ordering()
    }

    async fn send(&self, batch: &[Outgoing]) -> TransportResult<()> {
        self.apply_retention_if_due();
        let is_replay = |one: &Outgoing| History::is_replay(&one.packet, &self.name);
        if !batch.iter().any(is_replay) {
            return self.backend.publish(batch).await;
        }
        let mut results = Vec::new();
        for run in batch.chunk_by(|a, b| is_replay(a) == is_replay(b)) {
            let sent = match is_replay(&run[0]) {
                true => self.replay(run).await,
                false => self.backend.publish(run).await,
            };
            let failure = |at: usize| sent.as_ref().err()?.for_message(at).cloned();
            results.extend((0..run.len()).map(|at| failure(at).map_or(Ok(()), Err)));
        }
        TransportError::for_batch(results)
    }

    async fn receive(&self, claim: Claim) -> TransportResult<Vec<Delivery>> {
        let Some(own) = &self.subscription else { return Ok(Vec::new()) };
        if !own.is_created.load(Ordering::Relaxed) {
            self.subscribe().await?;
        }
        self.apply_retention_if_due();
        // The copying comes first, since nobody renews a lease before this call returns. If it fails, the
        // queue's messages still go on.
        let refilled = self.refill(own, claim).await;
        let mut deliveries = own.queue.receive(claim).await?;
        let is_short = deliveries.len() < claim.messages;
        own.refill.after_claim(claim.messages, deliveries.len());

        let unwanted = deliveries.extract_if(.., |one| !own.subscriber.wants(&one.packet));
        let unwanted: Vec<_> = unwanted.map(|one| (one.lease, Verdict::Done)).collect();
        let settled =
            if unwanted.is_empty() { Ok(Vec::new()) } else { own.queue.settle(&unwanted).await };
        match settled.and(refilled) {
            Err(error) if deliveries.is_empty() => return Err(error),
            Ok(has_more) if (has_more && is_short) || !unwanted.is_empty() => {
                own.has_more.notify_one();
            }
            _ => {}
        }
        Ok(deliveries)
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> TransportResult<Vec<bool>> {
        match &self.subscription {
            Some(own) => own.queue.renew(leases, length).await,
            None => Ok(vec![false; leases.len()]),
        }
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> TransportResult<Vec<bool>> {
        match &self.subscription {
            Some(own) => own.queue.settle(batch).await,
            None => Ok(vec![false; batch.len()]),
        }
    }

    async fn is_empty(&self) -> TransportResult<bool> {
        let Some(own) = &self.subscription else { return Ok(true) };
        // The log comes first, so that an event cannot slip from there to the queue unseen.
        match self.backend.has_unread(&own.subscriber.service).await? {
            Some(has_unread) => Ok(!has_unread && own.queue.is_empty().await?),
            None => Ok(true),
        }
    }

    async fn counts(&self) -> TransportResult<Counts> {
        let Some(own) = self.existing().await? else { return Ok(Counts::default()) };
        let unread = self.backend.count_unread(&own.subscriber.service).await?;
        Ok(total(unread, own.queue.counts().await?))
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> TransportResult<Vec<(Position, Headers)>> {
        let Some(Subscription { subscriber, queue, .. }) = self.existing().await? else {
            return Ok(Vec::new());
        };
        let after = from.and_then(in_log);
        let page =
            if after.is_none() { queue.browse(shelf, from, most).await? } else { Vec::new() };
        if !page.is_empty() || shelf == Shelf::Failed {
            return Ok(page);
        }
        self.browse_log(subscriber, after, most).await
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        let Some(own) = self.existing().await? else { return Ok(None) };
        let Some(at) = in_log(at).filter(|_| shelf == Shelf::Queue) else {
            return own.queue.peek(shelf, at).await;
        };
        let mut found = self.backend.read(&own.subscriber.service, Bound::Included(at), 1).await?;
        Ok(found.pop().filter(|(position, _)| position == at).map(|(_, packet)| packet))
    }

    /// An event that is still in the log cannot be taken by itself.
    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> TransportResult<Vec<Delivery>> {
        match self.existing().await? {
            Some(own) => own.queue.take(shelf, wanted, lease).await,
            None => Ok(Vec::new()),
        }
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        let Some(own) = &self.subscription else { return stream::empty().boxed() };
        let has_more = stream::unfold(Arc::clone(&own.has_more), |has_more| async move {
            has_more.notified().await;
            Some(((), has_more))
        });
        stream::select(stream::select(self.backend.arrivals(), own.queue.arrivals()), has_more)
            .boxed()
    }

    async fn set_up(&self) -> TransportResult<()> {
        self.backend.set_up().await?;
        if let Some(own) = &self.subscription {
            own.queue.set_up().await?;
        }
        self.subscribe().await?;
        self.backend.apply_retention().await
    }

    async fn close(&self) {
        let round = self.retention_round.lock().take();
        if let Some((_, task)) = round {
            let _ = task.await;
        }
        if let Some(own) = &self.subscription {
            own.refill.finish().await;
            own.queue.close().await;
        }
        self.backend.close().await;
    }

    fn does_io(&self) -> bool {
        self.does_io
    }
}
