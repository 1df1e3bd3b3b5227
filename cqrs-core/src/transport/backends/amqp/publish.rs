//! Publishes messages and their copies, and turns the server's answers into a result for each.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lapin::BasicProperties;

use super::broker::{Origin, RabbitMq};
use super::delays::{Delays, Lane};
use super::message;
use super::reply_code::{ACCESS_REFUSED, NOT_FOUND};
use super::session::{Declaration, Publish, PublishOutcome, Session};
use crate::codec::{History, Packet, header};
use crate::transport::backends::broker::{Destination, MessageCopy, set_due};
use crate::transport::stamps::stamp;
use crate::transport::{AmqpStamp, Shelf, TransportError, TransportErrorKind, TransportResult};

const BLOCKED_POLL_INTERVAL: Duration = Duration::from_millis(50);

pub(super) enum Target {
    Exchange { routing_key: String },
    Queue(String),
}

/// A packet that is to be published.
pub(super) struct PublishRequest<'a> {
    pub(super) packet: &'a Packet,
    /// The properties of the message that this one is a copy of.
    pub(super) original: Option<&'a BasicProperties>,
    pub(super) target: Target,
    pub(super) delay: Duration,
}

impl RabbitMq {
    /// Publishes the requests, and returns a result for each. `blocked_timeout` is how long to wait
    /// first if the server has blocked the connection.
    pub(super) async fn publish_all(
        &self,
        requests: Vec<PublishRequest<'_>>,
        blocked_timeout: Duration,
    ) -> TransportResult<Vec<TransportResult<()>>> {
        let lane = |request: &PublishRequest<'_>| match request.delay.is_zero() {
            true => Lane::Normal,
            false => self.topology.delays.lane(message::priority(request.packet, request.original)),
        };
        let uses_lanes = requests.iter().any(|request| lane(request) == Lane::High)
            && self.has_priority_lane().await?;
        let mut tops = BTreeMap::new();
        let mut targets = Vec::new();
        let mut prepare = |request: PublishRequest<'_>| {
            let lane = if uses_lanes { lane(&request) } else { Lane::Normal };
            let PublishRequest { packet, original, target, delay } = request;
            let delayed = (!delay.is_zero()).then(|| {
                let mut delayed = packet.clone();
                set_due(&mut delayed, delay);
                delayed
            });
            let (properties, mut headers) =
                message::write(delayed.as_ref().unwrap_or(packet), original);
            let (mut exchange, routing_key) = match target {
                Target::Exchange { routing_key } => (self.topology.exchange.clone(), routing_key),
                Target::Queue(name) => (String::new(), name),
            };
            if !delay.is_zero() {
                let queue: Option<&str> = exchange.is_empty().then_some(&routing_key);
                if let Some(target) = queue.map(|name| Declaration::Target(name.to_owned()))
                    && !targets.contains(&target)
                {
                    targets.push(target);
                }
                let level = Delays::add_routing_headers(&mut headers, lane, delay, queue);
                let top = tops.entry(lane).or_insert(level);
                *top = level.max(*top);
                exchange = self.topology.delays.entrance(Some(level));
            }
            Publish {
                is_mandatory: !self.topology.is_topic || exchange != self.topology.exchange,
                exchange,
                routing_key,
                properties: properties.with_headers(headers),
                body: packet.body.clone(),
            }
        };
        let batch = &requests.into_iter().map(&mut prepare).collect::<Vec<_>>();
        let declarations =
            if tops.is_empty() { Vec::new() } else { delay_declarations(tops, targets) };
        let outcomes = match self.publish(batch, &declarations, blocked_timeout).await {
            Ok(outcomes) => outcomes,
            Err(error) => return split_at_too_large(batch, &error).ok_or(error),
        };
        let mut answers: Vec<TransportResult<()>> =
            batch.iter().zip(&outcomes).map(|(one, outcome)| self.answer(one, *outcome)).collect();
        // A queue may have been deleted. The next publish declares it again, so a message is
        // unroutable for good only if that publish fails too.
        let unroutable: Vec<usize> =
            (0..batch.len()).filter(|at| outcomes[*at] == PublishOutcome::Unroutable).collect();
        if !unroutable.is_empty() && self.topology.auto_setup {
            let again: Vec<Publish> = unroutable.iter().map(|at| batch[*at].clone()).collect();
            let outcomes = self.publish(&again, &declarations, blocked_timeout).await;
            for (index, at) in unroutable.into_iter().enumerate() {
                let outcome = outcomes.as_ref().map(|each| each[index]).map_err(Clone::clone);
                answers[at] = outcome.and_then(|outcome| self.answer(&batch[at], outcome));
            }
        }
        Ok(answers)
    }

    pub(super) async fn publish(
        &self,
        batch: &[Publish],
        declarations: &[Declaration],
        blocked_timeout: Duration,
    ) -> TransportResult<Vec<PublishOutcome>> {
        self.wait_until_unblocked(blocked_timeout).await?;
        let has_published = &AtomicBool::new(false);
        let work = |session: Arc<Session>| async move {
            has_published.store(true, Ordering::Relaxed);
            session.publish(batch).await
        };
        let outcomes = self
            .with_session(&self.publisher, declarations, self.server.confirm_timeout, work)
            .await;
        outcomes.map_err(|error| match has_published.load(Ordering::Relaxed) {
            true if !is_refused_as_a_whole(batch, &error) => {
                error.with_kind(TransportErrorKind::UnknownOutcome)
            }
            // The user may not publish with this routing key, and may with others.
            true if channel_error(&error)
                .is_some_and(|(_, text)| text.contains("access to topic")) =>
            {
                error.with_kind(TransportErrorKind::Permanent)
            }
            _ => error,
        })
    }

    /// Waits for an alarm to end. A message that is published on a blocked connection arrives when
    /// the alarm ends, even if its publish has timed out, so each retry would add a copy.
    async fn wait_until_unblocked(&self, timeout: Duration) -> TransportResult<()> {
        let Some(session) = self.publisher.current() else { return Ok(()) };
        let deadline = tokio::time::Instant::now() + timeout;
        while session.is_blocked() {
            if tokio::time::Instant::now() >= deadline {
                return Err(self.server.error_for(
                    "the server blocks publishers, for a memory or disk alarm; run more workers, or give it more room",
                ));
            }
            tokio::time::sleep(BLOCKED_POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// Turns the outcome of one publish into its result.
    fn answer(&self, one: &Publish, outcome: PublishOutcome) -> TransportResult<()> {
        use TransportErrorKind::{Permanent, Transient, UnknownOutcome};
        let (kind, text) = match outcome {
            PublishOutcome::Stored => return Ok(()),
            PublishOutcome::Rejected => (
                // The default exchange leads to one queue. Any other may have led to more.
                if one.exchange.is_empty() { Transient } else { UnknownOutcome },
                "a queue rejected it; if that is full, run more workers, or raise its `x-max-length`".to_owned(),
            ),
            PublishOutcome::Unclear => (
                UnknownOutcome,
                "the server could not route one message of its batch; check the bindings".to_owned(),
            ),
            PublishOutcome::Unroutable => (Permanent, format!(
                "no queue is bound to the exchange `{}` for the routing key `{}`; bind one, or run `setup-transports`",
                one.exchange, one.routing_key
            )),
        };
        Err(self.server.error_for(&text).with_kind(kind))
    }

    /// Where to publish a packet. A replay goes only to the queue where it failed, since the other
    /// queues have had the message.
    pub(super) fn target(&self, packet: &Packet) -> Target {
        let queues = &self.topology.queues;
        let reader =
            packet.headers.get(header::QUEUE).cloned().or(History::from_packet(packet).reader);
        let named = queues.iter().find(|queue| Some(&queue.name) == reader.as_ref());
        match named.or(queues.first()).filter(|_| History::is_replay(packet, &self.name)) {
            Some(queue) => Target::Queue(queue.name.clone()),
            None => {
                let own = stamp(packet).and_then(|own: AmqpStamp| own.routing_key);
                Target::Exchange {
                    routing_key: own.unwrap_or_else(|| self.topology.routing_key.clone()),
                }
            }
        }
    }

    pub(super) fn request_for_copy<'a>(
        &self,
        copy: &'a MessageCopy<'_, Self>,
        to: Destination,
    ) -> PublishRequest<'a> {
        let Origin { queue, properties } = &copy.of.original;
        let name = match to {
            Destination::Failed => self.topology.shelf(*queue, Shelf::Failed).concat(),
            Destination::Queue(Duration::ZERO) => self.topology.queues[*queue].name.clone(),
            Destination::Queue(_) | Destination::Front => self.topology.returned(*queue),
        };
        PublishRequest {
            packet: copy.packet(),
            original: Some(properties),
            target: Target::Queue(name),
            delay: copy.delay(),
        }
    }
}

/// The reply code and the text with which the server has closed the channel.
fn channel_error(error: &TransportError) -> Option<(u16, &str)> {
    match std::error::Error::source(error)?.downcast_ref::<lapin::Error>()?.kind() {
        lapin::ErrorKind::ProtocolError(it) => Some((it.get_id(), it.get_message().as_str())),
        _ => None,
    }
}

/// Whether the exchange is missing or forbidden, and the batch has no message for another.
fn is_refused_as_a_whole(batch: &[Publish], error: &TransportError) -> bool {
    let route = |at: usize| (&batch[at].exchange, &batch[at].routing_key);
    matches!(channel_error(error), Some((ACCESS_REFUSED | NOT_FOUND, _)))
        && (1..batch.len()).all(|at| route(at) == route(0))
}

/// The result for each message if the server has closed the channel at one over its
/// `max_message_size`. The server may have stored the messages before that one, and has read none
/// after it.
fn split_at_too_large(
    batch: &[Publish],
    error: &TransportError,
) -> Option<Vec<TransportResult<()>>> {
    let (_, text) = channel_error(error).filter(|(_, text)| text.contains("is larger than"))?;
    let limit: usize = text.rsplit(' ').next()?.parse().ok()?;
    let first = batch.iter().position(|one| one.body.len() > limit)?;
    let kind = |at: usize| match at {
        _ if batch[at].body.len() > limit => TransportErrorKind::Permanent,
        _ if at < first => TransportErrorKind::UnknownOutcome,
        _ => TransportErrorKind::Transient,
    };
    Some((0..batch.len()).map(|at| Err(error.clone().with_kind(kind(at)))).collect())
}

/// What has to be declared for delays that enter each lane at its level in `tops` or below, and end
/// in `targets`.
pub(super) fn delay_declarations(
    tops: BTreeMap<Lane, u32>,
    targets: Vec<Declaration>,
) -> Vec<Declaration> {
    let levels = |(lane, top)| (0..=top).map(move |level| Declaration::Level(lane, level));
    [Declaration::Exit]
        .into_iter()
        .chain(targets)
        .chain(tops.into_iter().flat_map(levels))
        .collect()
}
