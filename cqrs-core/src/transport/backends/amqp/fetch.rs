//! Fetches the messages for a claim. The server pushes nothing between claims, so no message waits
//! behind a busy worker.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use lapin::message::Delivery;

use super::broker::{DeliveryTag, Origin, RabbitMq};
use super::session::Session;
use super::{message, scan};
use crate::codec::header;
use crate::transport::backends::broker::{self, Destination, Fetched, PipelinedFetch, take_due};
use crate::transport::{Claim, LOG, Shelf};

/// From this many messages on, a consumer is quicker than a request for each.
const MIN_BATCH_FOR_CONSUMER: usize = 32;

/// A scan's claims grow. One that has reached their full size shows that the scan is a long one.
const LONG_SCAN_CLAIM: usize = broker::scan::MAX_BATCH_SIZE;

/// A message that arrives more than this too early had its delay cut short. A smaller difference
/// may come from the clocks.
const MAX_CLOCK_SKEW: std::time::Duration = std::time::Duration::from_secs(5);

/// The queue that a batch of deliveries comes from.
struct FetchSource<'a> {
    /// The index of the queue among the transport's queues.
    queue: usize,
    shelf: Shelf,
    name: &'a str,
    is_scan: bool,
    /// Whether the scan has to replace each message with a copy. See [`scan`].
    needs_copies: bool,
}

impl RabbitMq {
    fn fetched(
        &self,
        session: &Arc<Session>,
        source: &FetchSource<'_>,
        delivery: Delivery,
    ) -> Fetched<Self> {
        let FetchSource { queue, shelf, name, is_scan, needs_copies } = *source;
        let replacement = (is_scan && (needs_copies || scan::is_counted(&delivery)))
            .then(|| Box::new(scan::replacement(name, &delivery)));
        let mut packet = message::read(&delivery.properties, delivery.data);
        // A policy's `message-ttl` overrides that of a delay queue if it is shorter, so a message
        // can arrive early.
        let left = take_due(&mut packet).filter(|_| shelf == Shelf::Queue);
        if left > Some(MAX_CLOCK_SKEW) {
            self.ttl_warning.call_once(|| {
                tracing::warn!(target: LOG, transport = self.name, "a delayed message came early, and waits on. A policy's `message-ttl` seems to match this transport's own queues, where it would delete failed messages too; narrow its pattern, or set a `failure_transport` on another back end");
            });
        }
        if self.topology.queues.len() > 1 {
            packet.set_header(header::QUEUE, &self.topology.queues[queue].name);
        }
        // The server only tells that there was a crash, so the count has to go into a copy.
        let has_crashed = delivery.redelivered && shelf == Shelf::Queue;
        Fetched {
            receipt: DeliveryTag {
                session: Arc::clone(session),
                number: delivery.delivery_tag,
                replacement,
            },
            original: Origin { queue, properties: delivery.properties },
            packet,
            id: None,
            crashes: has_crashed.into(),
            reroute: left.map(Destination::Queue).or(has_crashed.then_some(Destination::Front)),
        }
    }

    pub(super) async fn fetch_from(
        &self,
        session: Arc<Session>,
        shelf: Shelf,
        claim: Claim,
        is_scan: bool,
    ) -> lapin::Result<Vec<Fetched<Self>>> {
        let mut pipeline = PipelinedFetch::new(claim);
        let may_consume = self.topology.allows_temporary_consumers();
        let min_batch_for_consumer = if is_scan { 2 } else { MIN_BATCH_FOR_CONSUMER };
        let mut selected = self.selection.selected();
        let first = self.next_queue.fetch_add(1, Ordering::Relaxed) % selected.len().max(1);
        selected.rotate_left(first);
        for (at, name) in selected
            .into_iter()
            .flat_map(|at| self.topology.shelf(at, shelf).into_iter().map(move |name| (at, name)))
            .collect::<Vec<_>>()
        {
            let needs_copies = is_scan
                && ((!may_consume && claim.messages >= LONG_SCAN_CLAIM)
                    || session.is_quorum(&self.topology, at, &name).await?);
            let source = FetchSource { queue: at, shelf, name: &name, is_scan, needs_copies };
            let mut left = 1;
            while let count @ 1.. = pipeline.next_batch_size().min(left) {
                let batch: Vec<Delivery>;
                (batch, left) = if may_consume && count >= min_batch_for_consumer {
                    let batch = session.consume(&name, count, is_scan).await?;
                    // If the consumer timed out, a single request tells whether the queue is really
                    // empty.
                    let rest = if batch.len() == count { left - count } else { 1 };
                    (batch, rest)
                } else {
                    session.get(&name, count).await?
                };
                pipeline.add(
                    batch.into_iter().map(|one| self.fetched(&session, &source, one)).collect(),
                );
            }
        }
        Ok(pipeline.finish())
    }
}
