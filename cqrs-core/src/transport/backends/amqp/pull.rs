//! How a claim is filled. The server pushes nothing between claims, so no message waits behind a busy worker.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use lapin::message::Delivery;

use super::rabbit::{Origin, Rabbit, Tag};
use super::session::Session;
use super::{browse, message};
use crate::codec::header;
use crate::transport::backends::broker::{Place, Pulled, Waves, take_due};
use crate::transport::{Claim, LOG, Shelf};

/// From this many messages on, a consumer is quicker than a request for each.
const WORTH_A_CONSUMER: usize = 32;

/// A delay that ends more than this too soon was cut short, and does not just show that clocks differ.
const MAX_CLOCK_SKEW: std::time::Duration = std::time::Duration::from_secs(5);

/// Where a wave of deliveries comes from.
struct Source<'a> {
    /// The place of its queue among the transport's.
    queue: usize,
    shelf: Shelf,
    name: &'a str,
    is_scan: bool,
    is_quorum: bool,
}

impl Rabbit {
    fn pulled(
        &self,
        session: &Arc<Session>,
        source: &Source<'_>,
        delivery: Delivery,
    ) -> Pulled<Self> {
        let Source { queue, shelf, name, is_scan, is_quorum } = *source;
        let replacement = (is_scan && (is_quorum || browse::is_counted(&delivery)))
            .then(|| Box::new(browse::replacement(name, &delivery)));
        let mut packet = message::read(&delivery.properties, delivery.data);
        // A policy's `message-ttl` beats that of a delay's queue, if it is shorter.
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
        Pulled {
            receipt: Tag {
                session: Arc::clone(session),
                number: delivery.delivery_tag,
                replacement,
            },
            original: Origin { queue, properties: delivery.properties },
            packet,
            id: None,
            crashes: has_crashed.into(),
            detour: left.map(Place::Queue).or(has_crashed.then_some(Place::Back)),
        }
    }

    pub(super) async fn get(
        &self,
        session: Arc<Session>,
        shelf: Shelf,
        claim: Claim,
        is_scan: bool,
    ) -> lapin::Result<Vec<Pulled<Self>>> {
        let (mut waves, mut chosen) = (Waves::new(claim), self.choice.chosen());
        let first = self.turn.fetch_add(1, Ordering::Relaxed) % chosen.len().max(1);
        chosen.rotate_left(first);
        for (at, name) in chosen
            .into_iter()
            .flat_map(|at| self.topology.shelf(at, shelf).into_iter().map(move |name| (at, name)))
            .collect::<Vec<(usize, String)>>()
        {
            let is_quorum = is_scan && session.is_quorum(&self.topology, at, &name).await?;
            let source = Source { queue: at, shelf, name: &name, is_scan, is_quorum };
            let mut left = 1;
            while let count @ 1.. = waves.next().min(left) {
                let wave: Vec<Delivery>;
                (wave, left) =
                    if count >= WORTH_A_CONSUMER && self.topology.allows_brief_consumers() {
                        let wave = session.consume(&name, count).await?;
                        // After a lull, a single request tells whether the queue is really empty.
                        let rest = if wave.len() == count { left - count } else { 1 };
                        (wave, rest)
                    } else {
                        session.get(&name, count).await?
                    };
                waves
                    .add(wave.into_iter().map(|one| self.pulled(&session, &source, one)).collect());
            }
        }
        Ok(waves.finish())
    }
}
