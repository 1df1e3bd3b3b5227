//! Lists and removes the subscriptions to a topic, those of other services included.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::bus::AppInner;
use crate::message::text::{printable, suggest};
use crate::message::{BusError, ErrorKind};
use crate::transport::topic::{Topic, check_service_name};
use crate::transport::{Counts, Queue};

/// How far one service has come with a [topic](crate::topics).
#[derive(Clone, Debug, Serialize)]
pub struct SubscriptionStatus {
    topic: String,
    service: String,
    lag: u64,
    failed: u64,
    oldest_seconds: Option<f64>,
}

impl SubscriptionStatus {
    /// The topic's name.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// The name of the service that has the subscription.
    pub fn service(&self) -> &str {
        &self.service
    }

    /// How many events the service has yet to handle or to pass over. That includes those that are
    /// delayed or wait for a retry, and, except on RabbitMQ, those that a worker holds.
    pub fn lag(&self) -> u64 {
        self.lag
    }

    /// How many events are in the subscription's own failure store.
    pub fn failed(&self) -> u64 {
        self.failed
    }

    /// How long the oldest event that is due has waited. RabbitMQ does not tell.
    pub fn oldest(&self) -> Option<Duration> {
        self.oldest_seconds.map(Duration::from_secs_f64)
    }
}

/// The app's topics, without those that only `only_modules` leaves out.
pub(crate) fn topics(app: &AppInner) -> impl Iterator<Item = &Arc<Queue>> {
    let included = app.transports.iter().filter(|it| it.is_consumed && it.topic().is_some());
    included.flat_map(|transport| &transport.queue)
}

pub(crate) fn named<'a>(
    app: &'a AppInner,
    name: &str,
) -> Result<(&'a Queue, Arc<Topic>), BusError> {
    let queue = app.transport(name).and_then(|transport| transport.queue.as_deref());
    queue.zip(queue.and_then(Queue::topic)).ok_or_else(|| {
        let hint = suggest(name, topics(app).map(|queue| &*queue.name));
        let text = format!("the app has no topic `{}`; {hint}", printable(name));
        BusError::new(ErrorKind::Routing, text)
    })
}

pub(crate) async fn list(app: &AppInner, name: &str) -> Result<Vec<SubscriptionStatus>, BusError> {
    let (queue, topic) = named(app, name)?;
    let all = queue.call(|_| async move { topic.subscriptions().await }).await;
    let status = |(service, counts): (String, Counts)| SubscriptionStatus {
        topic: name.to_owned(),
        service,
        lag: counts.ready + counts.delayed + counts.in_flight,
        failed: counts.failed,
        oldest_seconds: counts.oldest.map(|age| age.as_secs_f64()),
    };
    Ok(all
        .map_err(|error| queue.failed("cannot be read", error))?
        .into_iter()
        .map(status)
        .collect())
}

/// Returns false if the service has no subscription.
pub(crate) async fn remove(app: &AppInner, name: &str, service: &str) -> Result<bool, BusError> {
    let (queue, topic) = named(app, name)?;
    check_service_name(service).map_err(|why| BusError::new(ErrorKind::Misuse, why))?;
    let service = service.to_owned();
    let removed = queue.call(|_| async move { topic.unsubscribe(&service).await }).await;
    removed.map_err(|error| queue.failed("cannot be changed", error))
}
