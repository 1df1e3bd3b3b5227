//! A topic on RabbitMQ: a fanout exchange, with the queue `TOPIC/SERVICE` for each subscription.
//!
//! AMQP cannot list the queues of an exchange. So whoever creates a subscription first adds the service's
//! name to the queue `TOPIC.subscriptions`, whose messages are read and put back.

use std::sync::Arc;

use async_trait::async_trait;
use lapin::message::Delivery;

use super::broker::RabbitMq;
use super::session::Session;
use super::topology::{Topology, registry_name};
use crate::transport::backends::broker::BrokerTransport;
use crate::transport::topic::{Subscriber, TopicBackend, check_service_name};
use crate::transport::{Counts, Outgoing, Shelf, Transport, TransportResult};

pub(super) struct AmqpTopic {
    name: String,
    /// Has the exchange and no queue, so that publishing creates no subscription. Its delays are the topic's too.
    broker: Arc<RabbitMq>,
    publisher: BrokerTransport<RabbitMq>,
    /// This service's queue, which creates the subscription when it is first used.
    own: Arc<dyn Transport>,
}

impl AmqpTopic {
    pub(super) fn new(name: &str, broker: Arc<RabbitMq>, own: Arc<dyn Transport>) -> Self {
        let publisher = BrokerTransport::new(name, Arc::clone(&broker));
        Self { name: name.to_owned(), broker, publisher, own }
    }

    fn topology_of(&self, service: &str) -> TransportResult<Topology> {
        Topology::of_topic(&self.name, Some(service), false, false)
            .map_err(|why| self.broker.server.error_for(&why))
    }

    async fn exists(&self, queue: String) -> TransportResult<bool> {
        Ok(self.broker.length(vec![queue]).await?.1)
    }

    /// Returns the names in the registry. Deletes the repeats among them.
    async fn read_registry(&self) -> TransportResult<Vec<String>> {
        let registry = &registry_name(&self.name);
        if !self.exists(registry.clone()).await? {
            return Ok(Vec::new());
        }
        let read = |session: Arc<Session>| async move {
            let (mut entries, mut left): (Vec<Delivery>, usize) = (Vec::new(), 1);
            while left > 0 {
                let batch;
                (batch, left) = session.get(registry, left).await?;
                entries.extend(batch);
            }
            let (mut names, mut kept, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
            for entry in entries {
                let name = String::from_utf8_lossy(&entry.data).into_owned();
                if names.contains(&name) {
                    deleted.push(entry.delivery_tag);
                } else {
                    kept.push(entry.delivery_tag);
                    names.push(name);
                }
            }
            session.requeue(kept).await?;
            session.acknowledge(deleted).await.map(|()| names)
        };
        // Another reader would miss the entries that this one holds.
        let lock = format!("{registry}.lock");
        self.broker.lock(&lock).await?;
        let names = self.broker.with_consumer(read).await;
        self.broker.unlock(&lock).await;
        names
    }
}

#[async_trait]
impl TopicBackend for AmqpTopic {
    fn check(&self, event: &Outgoing) -> TransportResult<()> {
        self.publisher.check(event)
    }

    fn check_ordering(&self) -> TransportResult<()> {
        self.publisher.check_ordering()
    }

    async fn publish(&self, batch: &[Outgoing]) -> TransportResult<()> {
        self.publisher.send(batch).await
    }

    async fn set_up(&self) -> TransportResult<()> {
        self.publisher.set_up().await
    }

    async fn subscribe(
        &self,
        Subscriber { service, .. }: &Subscriber,
        _: bool,
    ) -> TransportResult<()> {
        if self.has_unread(service).await?.is_some() {
            return Ok(());
        }
        if !self.broker.topology.auto_setup {
            return Err(self.broker.server.error_for(&format!(
                "the service `{service}` has no subscription, and `auto_setup` is off; run `setup-transports`"
            )));
        }
        // An open connection would remember having declared the queue that has been removed since.
        self.own.close().await;
        self.own.set_up().await
    }

    async fn has_unread(&self, service: &str) -> TransportResult<Option<bool>> {
        let queue = self.topology_of(service)?.queues.remove(0).name;
        Ok(self.exists(queue).await?.then_some(false))
    }

    /// Delayed events wait in front of the exchange.
    async fn count_unread(&self, _: &str) -> TransportResult<Counts> {
        let (delayed, _) = self.broker.delayed(&self.broker.topology.delays).await?;
        Ok(Counts { delayed, ..Counts::default() })
    }

    async fn services(&self) -> TransportResult<Vec<String>> {
        let mut services = Vec::new();
        for name in self.read_registry().await? {
            // An entry outlives its subscription, so that no removal can race with a worker that starts.
            if check_service_name(&name).is_ok() && self.has_unread(&name).await?.is_some() {
                services.push(name);
            }
        }
        Ok(services)
    }

    /// The server does not tell how many messages workers hold.
    async fn count_queued(&self, service: &str) -> TransportResult<Counts> {
        let topology = self.topology_of(service)?;
        Ok(Counts {
            delayed: self.broker.delayed(&topology.delays).await?.0,
            ready: self.broker.length(topology.shelf(0, Shelf::Queue)).await?.0,
            failed: self.broker.length(topology.shelf(0, Shelf::Failed)).await?.0,
            ..Counts::default()
        })
    }

    async fn unsubscribe(&self, service: &str) -> TransportResult<()> {
        let topology = &self.topology_of(service)?;
        self.broker.with_consumer(|session| async move { session.delete(topology).await }).await
    }

    async fn close(&self) {
        self.publisher.close().await;
    }
}
