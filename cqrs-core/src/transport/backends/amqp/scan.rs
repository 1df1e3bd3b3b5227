//! Keeps a scan of a queue from harming its messages, or misleading other processes.
//!
//! AMQP cannot read a message without taking it. A quorum queue counts each requeued message as a
//! failed delivery, and drops it at its `delivery-limit`, so there a scan replaces the message with
//! a copy. The server's counts also leave out the messages that a scan holds, so a scan takes a
//! lock, and counting waits for that lock.
//!
//! The server requeues each message from `basic.get` on its own, and walks the queue for each. So a
//! scan takes its messages through a consumer. Where it must not, a long one replaces them with copies too.

use std::sync::Arc;
use std::time::Duration;

use lapin::message::Delivery;
use tokio::time::Instant;

use super::broker::{DeliveryTag, RabbitMq};
use super::message;
use super::session::{Publish, PublishOutcome, Session};
use crate::transport::{Shelf, TransportError, TransportResult};

const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The publish that stores `delivery` again at the end of `queue`, with no deliveries counted.
pub(super) fn replacement(queue: &str, delivery: &Delivery) -> Publish {
    Publish {
        exchange: String::new(),
        routing_key: queue.to_owned(),
        properties: message::without_routing(&delivery.properties),
        body: delivery.data.clone().into(),
        is_mandatory: true,
    }
}

/// Whether the delivery shows that its queue counts deliveries, as only a quorum queue does.
pub(super) fn is_counted(delivery: &Delivery) -> bool {
    let headers = delivery.properties.headers().as_ref();
    headers.is_some_and(|all| all.contains_key("x-delivery-count"))
}

impl RabbitMq {
    /// The exclusive queue whose existence is the lock. The server deletes it with its connection.
    fn lock_name(&self, shelf: Shelf) -> Option<String> {
        Some(format!("{}.lock", self.topology.shelf_if_any(shelf)?.pop()?))
    }

    fn busy(&self) -> TransportError {
        self.server
            .error_for("another process is listing its messages; try again when that is done")
    }

    pub(super) async fn lock_for_scan(&self, shelf: Shelf) -> TransportResult<()> {
        let Some(name) = &self.lock_name(shelf) else { return Ok(()) };
        self.lock(name).await
    }

    /// Waits until this process has the exclusive queue `name`.
    pub(super) async fn lock(&self, name: &str) -> TransportResult<()> {
        let deadline = Instant::now() + self.server.response_timeout;
        while !self.with_consumer(|session| async move { session.lock(name).await }).await? {
            if Instant::now() > deadline {
                return Err(self.busy());
            }
            tokio::time::sleep(LOCK_POLL_INTERVAL).await;
        }
        Ok(())
    }

    pub(super) async fn unlock_after_scan(&self, shelf: Shelf) {
        if let Some(name) = &self.lock_name(shelf) {
            // If the server is away, no other process can count either.
            let _ = self.wait_for_requeue(shelf).await;
            self.unlock(name).await;
        }
    }

    /// Waits until the server counts the messages that a scan has requeued. A queue answers a request for
    /// its length ahead of the requeues that it has yet to apply, but applies some between two requests.
    async fn wait_for_requeue(&self, shelf: Shelf) -> TransportResult<()> {
        let deadline = Instant::now() + self.server.response_timeout;
        let mut last = None;
        loop {
            let length = Some(self.length(self.queues(shelf)).await?.0);
            if length <= last || Instant::now() > deadline {
                return Ok(());
            }
            last = length;
        }
    }

    pub(super) async fn unlock(&self, name: &str) {
        // An error discards the connection, which releases the lock too.
        let _ = self.with_consumer(|session| async move { session.unlock(name).await }).await;
    }

    /// The number of ready messages on `shelf`, at a moment when no scan holds any.
    pub(super) async fn length_between_scans(&self, shelf: Shelf) -> TransportResult<u64> {
        let Some(name) = &self.lock_name(shelf) else { return Ok(0) };
        let deadline = Instant::now() + self.server.response_timeout;
        // A count is right if the lock was free before and after it, unless a whole scan ran in
        // between. The larger of two such counts is right even then.
        let mut counts: Vec<u64> = Vec::new();
        loop {
            if !self.with_consumer(|session| async move { session.is_locked(name).await }).await? {
                if let [first, second] = counts[..] {
                    return Ok(first.max(second));
                }
                counts.push(self.length(self.queues(shelf)).await?.0);
                continue;
            }
            counts.clear();
            if Instant::now() > deadline {
                return Err(self.busy());
            }
            tokio::time::sleep(LOCK_POLL_INTERVAL).await;
        }
    }

    /// Makes each message ready again. A message with a replacement is acknowledged once that is
    /// stored, and any other is requeued.
    pub(super) async fn restore(&self, held: &[&DeliveryTag]) -> Vec<bool> {
        let replaceable: Vec<(usize, Publish)> = (0..held.len())
            .filter(|at| held[*at].session.is_healthy())
            .filter_map(|at| Some((at, (**held[at].replacement.as_ref()?).clone())))
            .collect();
        let (indexes, copies): (Vec<usize>, Vec<Publish>) = replaceable.into_iter().unzip();
        let mut is_replaced = vec![false; held.len()];
        if !copies.is_empty() {
            let outcomes = self.publish(&copies, &[], Duration::ZERO).await.unwrap_or_default();
            for (at, outcome) in indexes.into_iter().zip(outcomes) {
                is_replaced[at] = outcome == PublishOutcome::Stored;
            }
        }
        let mut restored = vec![false; held.len()];
        for acknowledges in [true, false] {
            let indexes: Vec<usize> =
                (0..held.len()).filter(|at| is_replaced[*at] == acknowledges).collect();
            let tags: Vec<&DeliveryTag> = indexes.iter().map(|at| held[*at]).collect();
            let step = |session: Arc<Session>, tags: Vec<u64>| async move {
                if acknowledges {
                    session.acknowledge(tags).await
                } else {
                    session.requeue(tags).await
                }
            };
            for (at, was_confirmed) in
                indexes.into_iter().zip(self.for_each_session(&tags, step).await)
            {
                restored[at] = was_confirmed;
            }
        }
        restored
    }
}
