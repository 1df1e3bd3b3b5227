//! What a back end has to add to its queues, in order to carry topics.

use std::ops::Bound;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream};

use super::Subscriber;
use crate::transport::{Counts, Outgoing, Packet, TransportResult};

/// The result of one batch of copying from a log to a subscription's queue.
#[derive(Clone, Copy, Default)]
pub(crate) struct Copied {
    /// How many claimed messages this batch is good for. Events with a fairness key do not count: their
    /// keys take turns only in the queue, so the copying has to run ahead.
    pub(crate) supply: usize,
    /// Whether the log may have more for the subscription.
    pub(crate) has_more: bool,
}

/// One topic on one server. The defaults are those of a back end without a log.
#[async_trait]
pub(crate) trait TopicBackend: Send + Sync {
    /// See [`Transport::check`](crate::transport::Transport::check).
    fn check(&self, _event: &Outgoing) -> TransportResult<()> {
        Ok(())
    }

    /// See [`Transport::check_ordering`](crate::transport::Transport::check_ordering).
    fn check_ordering(&self) -> TransportResult<()>;

    /// Stores the events for all subscriptions, which may be none.
    async fn publish(&self, batch: &[Outgoing]) -> TransportResult<()>;

    /// Creates what a publisher needs.
    async fn set_up(&self) -> TransportResult<()>;

    /// Creates the subscription, unless it exists.
    async fn subscribe(
        &self,
        subscriber: &Subscriber,
        starts_at_oldest: bool,
    ) -> TransportResult<()>;

    /// Whether the log has events that the service's queue has yet to get, or `None` if the service
    /// has no subscription.
    async fn has_unread(&self, service: &str) -> TransportResult<Option<bool>>;

    /// Copies the next events from the log to the subscription's queue, and moves the subscription's
    /// position past them, in one step. Returns `None` if there is no such subscription.
    async fn copy(&self, _subscriber: &Subscriber) -> TransportResult<Option<Copied>> {
        Ok(Some(Copied::default()))
    }

    /// Counts the events that the service's queue has yet to get, whatever their types.
    async fn count_unread(&self, _service: &str) -> TransportResult<Counts> {
        Ok(Counts::default())
    }

    /// Reads up to `most` events from the log, each with its position there. Without a bound, it
    /// begins at the first that the service's queue has yet to get.
    async fn read(
        &self,
        _service: &str,
        _from: Bound<&str>,
        _most: usize,
    ) -> TransportResult<Vec<(String, Packet)>> {
        Ok(Vec::new())
    }

    /// The services that have a subscription. This creates nothing.
    async fn services(&self) -> TransportResult<Vec<String>>;

    /// Counts the messages in any service's queue.
    async fn count_queued(&self, service: &str) -> TransportResult<Counts>;

    /// Deletes a subscription with its queue and its failure store.
    async fn unsubscribe(&self, service: &str) -> TransportResult<()>;

    /// Deletes the events that are past the retention, and that every subscription has got. Stores
    /// the retention first, if this program sets one.
    async fn apply_retention(&self) -> TransportResult<()> {
        Ok(())
    }

    /// Yields whenever events may have been published.
    fn arrivals(&self) -> BoxStream<'static, ()> {
        Box::pin(stream::empty())
    }

    async fn close(&self) {}
}
