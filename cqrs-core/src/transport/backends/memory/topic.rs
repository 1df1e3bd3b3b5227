//! A topic in memory. With `in-memory://NAME`, the apps of one process share it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::MemoryTransport;
use crate::transport::topic::{Subscriber, TopicBackend, TopicSettings};
use crate::transport::{Counts, KeyLimits, Outgoing, Transport, TransportResult};

/// The shared topics, by the DSN's location and the topic's name. One lives as long as an app has it.
static SHARED: Mutex<BTreeMap<(String, String), Weak<Shared>>> = Mutex::new(BTreeMap::new());

pub(crate) struct MemoryTopic {
    shared: Arc<Shared>,
    /// False if no other app can join the topic.
    keeps_log: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    published: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    /// The events within the retention, each with the time at which it was published.
    log: VecDeque<(Instant, Outgoing)>,
    retention: Option<Duration>,
    /// A service's queue exists from its app's build on, so that its apps have the same one.
    queues: BTreeMap<String, Arc<MemoryTransport>>,
    subscriptions: BTreeMap<String, Subscriber>,
}

impl State {
    fn apply_retention(&mut self) {
        let retention = self.retention.unwrap_or(TopicSettings::DEFAULT_RETENTION);
        let expired = self.log.partition_point(|(at, _)| at.elapsed() >= retention);
        self.log.drain(..expired);
    }

    fn deliver<'a>(&self, subscriber: &Subscriber, events: impl Iterator<Item = &'a Outgoing>) {
        if let Some(queue) = self.queues.get(&subscriber.service) {
            queue.add(events.filter(|event| subscriber.wants(&event.packet)));
        }
    }
}

impl MemoryTopic {
    /// Opens the topic, and the queue of its subscription. A topic without a `location` is its app's own,
    /// and has its subscription at once.
    pub(crate) fn open(
        location: &str,
        name: &str,
        settings: &TopicSettings,
        limits: KeyLimits,
    ) -> (Self, Arc<MemoryTransport>) {
        let keeps_log = !location.is_empty();
        let shared = if keeps_log { shared(location, name) } else { Arc::default() };
        let mut queue = Arc::new(MemoryTransport::new(limits));
        let mut state = shared.state.lock();
        state.retention = settings.retention.or(state.retention);
        if let Some(subscriber @ Subscriber { service, .. }) = &settings.subscriber {
            queue = Arc::clone(state.queues.entry(service.clone()).or_insert(queue));
            if !keeps_log {
                state.subscriptions.insert(service.clone(), subscriber.clone());
            }
        }
        drop(state);
        (Self { shared, keeps_log }, queue)
    }
}

fn shared(location: &str, name: &str) -> Arc<Shared> {
    let mut all = SHARED.lock();
    all.retain(|_, topic| topic.strong_count() > 0);
    let known = all.entry((location.to_owned(), name.to_owned())).or_default();
    let topic = known.upgrade().unwrap_or_default();
    *known = Arc::downgrade(&topic);
    topic
}

#[async_trait]
impl TopicBackend for MemoryTopic {
    fn check_ordering(&self) -> TransportResult<()> {
        Ok(())
    }

    async fn publish(&self, batch: &[Outgoing]) -> TransportResult<()> {
        let mut state = self.shared.state.lock();
        state.subscriptions.values().for_each(|one| state.deliver(one, batch.iter()));
        if self.keeps_log {
            state.apply_retention();
            state.log.extend(batch.iter().map(|event| (Instant::now(), event.clone())));
        }
        self.shared.published.send_replace(());
        Ok(())
    }

    async fn set_up(&self) -> TransportResult<()> {
        Ok(())
    }

    async fn subscribe(
        &self,
        subscriber: &Subscriber,
        starts_at_oldest: bool,
    ) -> TransportResult<()> {
        let mut state = self.shared.state.lock();
        let earlier = state.subscriptions.insert(subscriber.service.clone(), subscriber.clone());
        if earlier.is_none() && starts_at_oldest {
            state.apply_retention();
            let from_now = |(at, event): &(Instant, Outgoing)| Outgoing {
                delay: event.delay.saturating_sub(at.elapsed()),
                ..event.clone()
            };
            let kept: Vec<_> = state.log.iter().map(from_now).collect();
            state.deliver(subscriber, kept.iter());
        }
        Ok(())
    }

    async fn has_unread(&self, service: &str) -> TransportResult<Option<bool>> {
        Ok(self.shared.state.lock().subscriptions.contains_key(service).then_some(false))
    }

    async fn services(&self) -> TransportResult<Vec<String>> {
        Ok(self.shared.state.lock().subscriptions.keys().cloned().collect())
    }

    async fn count_queued(&self, service: &str) -> TransportResult<Counts> {
        let queue = self.shared.state.lock().queues.get(service).cloned();
        queue.unwrap_or_default().counts().await
    }

    async fn unsubscribe(&self, service: &str) -> TransportResult<()> {
        let mut state = self.shared.state.lock();
        state.subscriptions.remove(service);
        state.queues.get(service).iter().for_each(|queue| queue.clear());
        Ok(())
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        let next = |mut published: watch::Receiver<()>| async move {
            published.changed().await.ok().map(|()| ((), published))
        };
        stream::unfold(self.shared.published.subscribe(), next).boxed()
    }
}
