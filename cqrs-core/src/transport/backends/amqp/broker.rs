//! Implements [`Broker`] for RabbitMQ.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use lapin::BasicProperties;

use super::delays::{self, Delays, LEVELS, Lane};
use super::message::{self, MAX_HEADERS_SIZE};
use super::publish::{PublishRequest, Target, delay_declarations};
use super::server::Server;
use super::session::{Declaration, Publish, Session};
use super::topology::Topology;
use crate::codec::Packet;
use crate::transport::backends::broker::{
    Broker, Destination, Fetched, MessageCopy, per_connection,
};
use crate::transport::backends::connection::LazyConnection;
use crate::transport::runtime::selection::QueueSelection;
use crate::transport::{
    Claim, Counts, LOG, Outgoing, Settings, Shelf, TransportError, TransportErrorKind,
    TransportResult,
};

/// A message that is moving between two delay queues is in neither, so `is_empty` checks this many
/// times.
const EMPTY_CHECKS: usize = 3;
const RECHECK_DELAY: Duration = Duration::from_millis(150);

/// How often a call is repeated on a quorum queue that is declared, but not yet running.
const MAX_STARTUP_RETRIES: u32 = 20;

pub(super) struct RabbitMq {
    /// The transport's name.
    pub(super) name: String,
    pub(super) server: Arc<Server>,
    pub(super) topology: Topology,
    pub(super) selection: Arc<QueueSelection>,
    /// Rotates the queue that is read first, so that none starves.
    pub(super) next_queue: AtomicUsize,
    /// The connection that never publishes. A server that is short of memory stops reading from a
    /// connection that publishes, and must still get the acknowledgements that would free some.
    pub(super) consumer: LazyConnection<Session>,
    pub(super) publisher: LazyConnection<Session>,
    /// Whether the delay queues for a high priority are known to exist.
    pub(super) has_priority_lane: AtomicBool,
    /// Whether a fetch has missed its deadline, and none has brought a message since.
    pub(super) is_fetch_overdue: AtomicBool,
    pub(super) max_body_size: usize,
    /// For the warning that a policy cuts delays short.
    pub(super) ttl_warning: Once,
}

pub(super) struct DeliveryTag {
    pub(super) session: Arc<Session>,
    pub(super) number: u64,
    /// Set if giving the message back would count against its queue's delivery limit.
    pub(super) replacement: Option<Box<Publish>>,
}

/// What a copy of a message needs from the original.
pub(super) struct Origin {
    /// The index of the message's queue among the transport's queues.
    pub(super) queue: usize,
    pub(super) properties: BasicProperties,
}

impl RabbitMq {
    pub(super) fn new(server: Arc<Server>, topology: Topology, settings: &Settings) -> Self {
        Self {
            name: settings.transport.clone(),
            selection: Arc::new(QueueSelection::new(topology.queue_names())),
            next_queue: AtomicUsize::new(0),
            consumer: LazyConnection::new(),
            publisher: LazyConnection::new(),
            has_priority_lane: AtomicBool::new(false),
            is_fetch_overdue: AtomicBool::new(false),
            max_body_size: settings.limits.size,
            ttl_warning: Once::new(),
            server,
            topology,
        }
    }

    /// Runs `work` on a session, once `declarations` have been made. If a session from earlier
    /// turns out to be broken or silent, the work is done again on a new one.
    pub(super) async fn with_session<T, F>(
        &self,
        connection: &LazyConnection<Session>,
        declarations: &[Declaration],
        timeout: Duration,
        work: impl Fn(Arc<Session>) -> F,
    ) -> TransportResult<T>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        let mut startup_retries = 0;
        loop {
            let open =
                async { Session::open(&self.server).await.map_err(|it| self.server.explain(it)) };
            let (session, is_new) = connection.get(Session::is_healthy, open).await?;
            if !session.is_usable() {
                discard_session(connection, session);
                continue;
            }
            let all = async {
                if self.topology.auto_setup {
                    let declaring = session
                        .declare(&self.topology, [&[Declaration::Base], declarations].concat());
                    session.watchdog.watch(self.server.response_timeout, declaring).await?;
                }
                session.watchdog.watch(timeout, work(Arc::clone(&session))).await
            };
            let error = match all.await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            if !session.is_healthy() {
                discard_session(connection, Arc::clone(&session));
            }
            // A quorum queue that another process is still creating is declared, and not yet
            // running.
            if error.to_string().contains("noproc") && startup_retries < MAX_STARTUP_RETRIES {
                startup_retries += 1;
                tokio::time::sleep(RECHECK_DELAY).await;
            } else if is_new || session.is_healthy() {
                if session.is_blocked() {
                    session.is_abandoned.store(true, Ordering::Relaxed);
                } else if !error.is_amqp_soft_error() {
                    discard_session(connection, session);
                }
                return Err(self.server.explain(error));
            }
        }
    }

    /// Runs `work` on the connection that never publishes.
    pub(super) async fn with_consumer<T, F>(
        &self,
        work: impl Fn(Arc<Session>) -> F,
    ) -> TransportResult<T>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        self.with_session(&self.consumer, &[], self.server.response_timeout, work).await
    }

    /// Runs `step` on the delivery tags of each session. Returns for each tag whether the server
    /// has confirmed the step.
    pub(super) async fn for_each_session<F>(
        &self,
        tags: &[&DeliveryTag],
        step: impl Fn(Arc<Session>, Vec<u64>) -> F + Sync,
    ) -> Vec<bool>
    where
        F: Future<Output = lapin::Result<()>> + Send,
    {
        let run = |session: Arc<Session>, indexes: Vec<usize>| {
            let all =
                step(Arc::clone(&session), indexes.iter().map(|at| tags[*at].number).collect());
            async move {
                let has_worked =
                    session.watchdog.watch(self.server.response_timeout, all).await.is_ok();
                if !has_worked {
                    if session.has_lost_only_its_channel() {
                        tracing::warn!(target: LOG, transport = self.name, "the server has taken this worker's messages back; if a handler ran for long, raise the server's `consumer_timeout`");
                    }
                    self.consumer.discard(&session);
                    session.close().await;
                }
                vec![has_worked; indexes.len()]
            }
        };
        per_connection(tags.iter().map(|tag| &tag.session).collect(), run).await
    }

    /// The total number of ready messages in `queues`, and whether any of them exists.
    pub(super) async fn length(&self, queues: Vec<String>) -> TransportResult<(u64, bool)> {
        let queues = &queues;
        let lengths =
            self.with_consumer(|session| async move { session.lengths(queues).await }).await?;
        Ok((lengths.iter().sum(), !lengths.is_empty()))
    }

    pub(super) fn queues(&self, shelf: Shelf) -> Vec<String> {
        self.selection
            .selected()
            .into_iter()
            .flat_map(|at| self.topology.shelf(at, shelf))
            .collect()
    }

    /// The number of delayed messages, and whether any delay queue exists.
    pub(super) async fn delayed(&self, delays: &Delays) -> TransportResult<(u64, bool)> {
        let (mut total, mut has_levels) = (0, false);
        for lane in delays.lanes() {
            let queues = (0..LEVELS).map(|level| delays.queue(*lane, level));
            let (count, exists) = self.length(queues.collect()).await?;
            total += count;
            has_levels |= exists;
        }
        Ok((total, has_levels))
    }

    /// Whether delayed messages with a high priority can have their own queues. Without
    /// `auto_setup`, those are missing if an earlier release has set the transport up.
    pub(super) async fn has_priority_lane(&self) -> TransportResult<bool> {
        if !self.topology.auto_setup && !self.has_priority_lane.load(Ordering::Relaxed) {
            let last = self.topology.delays.queue(Lane::High, LEVELS - 1);
            self.has_priority_lane.store(self.length(vec![last]).await?.1, Ordering::Relaxed);
        }
        Ok(self.topology.auto_setup || self.has_priority_lane.load(Ordering::Relaxed))
    }
}

/// Closes a session whose state is unknown. The server then takes back the session's
/// unacknowledged deliveries.
fn discard_session(connection: &LazyConnection<Session>, session: Arc<Session>) {
    connection.discard(&session);
    tokio::spawn(async move { session.close().await });
}

fn is_timeout(error: &TransportError) -> bool {
    let cause = std::error::Error::source(error).and_then(|it| it.downcast_ref::<lapin::Error>());
    matches!(cause.map(lapin::Error::kind), Some(lapin::ErrorKind::IOError(it)) if it.kind() == std::io::ErrorKind::TimedOut)
}

#[async_trait]
impl Broker for RabbitMq {
    type Receipt = DeliveryTag;
    type Original = Origin;

    const SCANS_REORDER: bool = true;

    fn blames_connection(tag: &DeliveryTag) -> bool {
        tag.session.is_cut()
    }

    fn max_size(&self) -> usize {
        MAX_HEADERS_SIZE
    }

    /// Counts only the headers. The body has a limit of its own, which the codec enforces.
    fn size(&self, packet: &Packet) -> usize {
        message::size_of_headers(packet)
    }

    fn check(&self, Outgoing { packet, delay, .. }: &Outgoing) -> TransportResult<()> {
        if *delay > delays::MAX_DELAY {
            return Err(TransportError::permanent(
                "RabbitMQ keeps a message for at most 10 years; check the unit of its `Delay`",
            ));
        }
        message::check(packet).map_err(TransportError::permanent)?;
        // A delayed message is routed only when it is due. With nowhere to go, it would hold up the
        // retries behind it.
        if !delay.is_zero()
            && let Target::Exchange { routing_key } = self.target(packet)
            && self.topology.is_unroutable(&routing_key, &message::write(packet, None).1)
        {
            return Err(self.server.error_for(&format!(
                "it is delayed, and none of this transport's queues is bound for it (routing key `{routing_key}`); \
                 correct that, or delay it for another program's queue through a transport with `queues=`"
            )).with_kind(TransportErrorKind::Permanent));
        }
        Ok(())
    }

    async fn send(&self, batch: &[Outgoing]) -> TransportResult<Vec<TransportResult<()>>> {
        let requests = batch.iter().map(|Outgoing { packet, delay, .. }| PublishRequest {
            packet,
            original: None,
            target: self.target(packet),
            delay: *delay,
        });
        self.publish_all(requests.collect(), self.server.confirm_timeout).await
    }

    async fn fetch(
        &self,
        shelf: Shelf,
        claim: Claim,
        scan: bool,
    ) -> TransportResult<Vec<Fetched<Self>>> {
        // The size of a message shows only once it has arrived. So after a timeout, which may have
        // come from a large one on a slow link, the deadline allows for the largest.
        let is_overdue = self.is_fetch_overdue.load(Ordering::Relaxed);
        let fetch = |session: Arc<Session>| async move {
            let _in_flight =
                session.watchdog.expect(if is_overdue { self.max_body_size } else { 0 });
            self.fetch_from(session, shelf, claim, scan).await
        };
        let fetched = self.with_consumer(fetch).await;
        let is_overdue = match &fetched {
            Ok(messages) => is_overdue && messages.is_empty(),
            Err(error) => is_overdue || is_timeout(error),
        };
        self.is_fetch_overdue.store(is_overdue, Ordering::Relaxed);
        fetched
    }

    async fn begin_scan(&self, shelf: Shelf) -> TransportResult<()> {
        self.lock_for_scan(shelf).await
    }

    async fn end_scan(&self, shelf: Shelf) {
        self.unlock_after_scan(shelf).await;
    }

    async fn extend_leases(
        &self,
        held: &[&DeliveryTag],
        _: Duration,
    ) -> TransportResult<Vec<TransportResult<bool>>> {
        let confirm = |session: Arc<Session>, _| async move { session.round_trip().await };
        Ok(self.for_each_session(held, confirm).await.into_iter().map(Ok).collect())
    }

    async fn store(
        &self,
        copies: &[MessageCopy<'_, Self>],
    ) -> TransportResult<Vec<TransportResult<()>>> {
        // Does not wait for a blocked connection, since the acknowledgements that would free memory
        // come after this call.
        let publish_all = |requests| self.publish_all(requests, Duration::ZERO);
        let mut stored =
            publish_all(copies.iter().map(|copy| self.request_for_copy(copy, copy.to)).collect())
                .await?;
        // A retry must not wait for room in a queue that only its worker can empty.
        let refused: Vec<usize> = (0..copies.len())
            .filter(|at| {
                stored[*at].is_err() && copies[*at].to == Destination::Queue(Duration::ZERO)
            })
            .collect();
        if !refused.is_empty() {
            let again = publish_all(
                refused
                    .iter()
                    .map(|at| self.request_for_copy(&copies[*at], Destination::Front))
                    .collect(),
            )
            .await
            .unwrap_or_else(|error| vec![Err(error); refused.len()]);
            for (at, answer) in refused.into_iter().zip(again) {
                stored[at] = answer;
            }
        }
        Ok(stored)
    }

    async fn remove(
        &self,
        held: &[(&DeliveryTag, bool)],
    ) -> TransportResult<Vec<TransportResult<bool>>> {
        let tags: Vec<&DeliveryTag> = held.iter().map(|(tag, _)| *tag).collect();
        let ack =
            |session: Arc<Session>, tags: Vec<u64>| async move { session.acknowledge(tags).await };
        Ok(self.for_each_session(&tags, ack).await.into_iter().map(Ok).collect())
    }

    async fn requeue(&self, held: &[&DeliveryTag]) -> TransportResult<Vec<bool>> {
        Ok(self.restore(held).await)
    }

    fn reports_releases(&self) -> bool {
        false
    }

    async fn counts(&self, in_flight: u64) -> TransportResult<Counts> {
        let (delayed, _) = self.delayed(&self.topology.delays).await?;
        let ready = self.length_between_scans(Shelf::Queue).await?;
        let failed = self.length_between_scans(Shelf::Failed).await?;
        Ok(Counts { ready, delayed, in_flight, failed, oldest: None })
    }

    async fn is_empty(&self) -> TransportResult<bool> {
        for check in 1..=EMPTY_CHECKS {
            let (delayed, has_levels) = self.delayed(&self.topology.delays).await?;
            if delayed > 0 || self.length(self.queues(Shelf::Queue)).await?.0 > 0 {
                return Ok(false);
            }
            if !has_levels || check == EMPTY_CHECKS {
                break;
            }
            tokio::time::sleep(RECHECK_DELAY).await;
        }
        Ok(true)
    }

    async fn set_up(&self) -> TransportResult<()> {
        // With `auto_setup`, a level is declared by the first delay that needs it.
        let queues =
            (0..self.topology.queues.len()).flat_map(|at| self.topology.shelf(at, Shelf::Queue));
        let delays = if self.topology.auto_setup {
            Vec::new()
        } else {
            let tops = self.topology.delays.lanes().iter().map(|lane| (*lane, LEVELS - 1));
            delay_declarations(tops.collect(), queues.map(Declaration::Target).collect())
        };
        let declarations = &[vec![Declaration::Base], delays].concat();
        let work = |session: Arc<Session>| async move {
            session.declare(&self.topology, declarations.to_vec()).await
        };
        self.with_session(&self.publisher, &[], self.server.response_timeout, work).await
    }

    async fn close(&self) {
        let sessions = [self.consumer.take(), self.publisher.take()];
        join_all(sessions.iter().flatten().map(|session| session.close()).collect::<Vec<_>>())
            .await;
    }
}
