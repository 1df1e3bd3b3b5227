//! Implements [`Broker`] for RabbitMQ.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;

use async_trait::async_trait;
use lapin::BasicProperties;

use super::delays::{self, LEVELS};
use super::message::{self, MAX_HEADERS_SIZE};
use super::publish::{PublishRequest, Target, delay_declarations};
use super::server::Server;
use super::session::{Declaration, Publish, Session};
use super::topology::Topology;
use crate::codec::Packet;
use crate::transport::backends::broker::{Broker, Destination, Fetched, MessageCopy};
use crate::transport::backends::connection::{LazyConnection, with_timeout};
use crate::transport::runtime::selection::QueueSelection;
use crate::transport::{
    Claim, Counts, LOG, Outgoing, Shelf, TransportError, TransportErrorKind, TransportResult,
};

/// A message that is moving between two delay queues is in neither, so `is_empty` checks this many
/// times.
const EMPTY_CHECKS: usize = 3;
const RECHECK_DELAY: Duration = Duration::from_millis(150);

/// How often a call is repeated on a quorum queue that is declared, but not yet running.
const MAX_STARTUP_RETRIES: u32 = 20;

/// Setting up makes many declarations, so it may take this many times the timeout of one call.
const SET_UP_TIMEOUT_FACTOR: u32 = 4;

pub(super) struct RabbitMq {
    /// The transport's name.
    pub(super) name: String,
    pub(super) server: Server,
    pub(super) topology: Topology,
    pub(super) selection: Arc<QueueSelection>,
    /// Rotates the queue that is read first, so that none starves.
    pub(super) next_queue: AtomicUsize,
    /// The connection that never publishes. A server that is short of memory stops reading from a
    /// connection that publishes, and must still get the acknowledgements that would free some.
    pub(super) consumer: LazyConnection<Session>,
    pub(super) publisher: LazyConnection<Session>,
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
    /// Runs `work` on a session, once `declarations` have been made. A session from before a
    /// restart of the server is replaced first.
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
            let opened = connection.get(Session::is_healthy, Session::open(&self.server)).await;
            let (session, is_new) = opened.map_err(|error| self.server.explain(error))?;
            if !session.is_usable() {
                self.discard_session(connection, session).await;
                continue;
            }
            let all = async {
                if self.topology.auto_setup {
                    let declaring = session
                        .declare(&self.topology, [&[Declaration::Base], declarations].concat());
                    with_timeout(self.server.response_timeout, declaring).await?;
                }
                with_timeout(timeout, work(Arc::clone(&session))).await
            };
            let error = match all.await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            // A quorum queue that another process is still creating is declared, and not yet
            // running.
            if error.to_string().contains("noproc") && startup_retries < MAX_STARTUP_RETRIES {
                startup_retries += 1;
                tokio::time::sleep(RECHECK_DELAY).await;
            } else if is_new || session.is_healthy() {
                if session.is_blocked() {
                    session.is_abandoned.store(true, Ordering::Relaxed);
                } else if !error.is_amqp_soft_error() {
                    self.discard_session(connection, session).await;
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

    /// Closes a session whose state is unknown. The server then takes back the session's
    /// unacknowledged deliveries.
    async fn discard_session(&self, connection: &LazyConnection<Session>, session: Arc<Session>) {
        connection.discard(&session).await;
        let timeout = self.server.response_timeout;
        tokio::spawn(async move { tokio::time::timeout(timeout, session.close()).await });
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
        let mut confirmed = Vec::new();
        for run in tags.chunk_by(|a, b| Arc::ptr_eq(&a.session, &b.session)) {
            let session = &run[0].session;
            let all = step(Arc::clone(session), run.iter().map(|tag| tag.number).collect());
            let has_worked = with_timeout(self.server.response_timeout, all).await.is_ok();
            if !has_worked {
                if session.has_lost_only_its_channel() {
                    tracing::warn!(target: LOG, transport = self.name, "the server has taken this worker's messages back; if a handler ran for long, raise the server's `consumer_timeout`");
                }
                self.discard_session(&self.consumer, Arc::clone(session)).await;
            }
            confirmed.extend(run.iter().map(|_| has_worked));
        }
        confirmed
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

    fn levels(&self) -> Vec<String> {
        (0..LEVELS).map(|level| self.topology.delays.queue(level)).collect()
    }
}

#[async_trait]
impl Broker for RabbitMq {
    type Receipt = DeliveryTag;
    type Original = Origin;

    const SCANS_REORDER: bool = true;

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
        self.with_consumer(|session| self.fetch_from(session, shelf, claim, scan)).await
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
    ) -> TransportResult<Vec<bool>> {
        Ok(self
            .for_each_session(held, |session, _| async move { session.round_trip().await })
            .await)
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
        let (delayed, _) = self.length(self.levels()).await?;
        let ready = self.length_between_scans(Shelf::Queue).await?;
        let failed = self.length_between_scans(Shelf::Failed).await?;
        Ok(Counts { ready, delayed, in_flight, failed, oldest: None })
    }

    async fn is_empty(&self) -> TransportResult<bool> {
        for check in 1..=EMPTY_CHECKS {
            let (delayed, has_levels) = self.length(self.levels()).await?;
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
            delay_declarations(LEVELS - 1, queues.map(Declaration::Target).collect())
        };
        let declarations = &[vec![Declaration::Base], delays].concat();
        let work = |session: Arc<Session>| async move {
            session.declare(&self.topology, declarations.to_vec()).await
        };
        self.with_session(
            &self.publisher,
            &[],
            SET_UP_TIMEOUT_FACTOR * self.server.response_timeout,
            work,
        )
        .await
    }

    async fn close(&self) {
        for connection in [&self.consumer, &self.publisher] {
            if let Some(session) = connection.take().await {
                session.close().await;
            }
        }
    }
}
