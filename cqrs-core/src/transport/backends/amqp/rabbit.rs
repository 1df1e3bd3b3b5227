//! A broker's steps on RabbitMQ.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;

use async_trait::async_trait;
use lapin::BasicProperties;

use super::delays::{self, LEVELS};
use super::message::{self, ROOM_FOR_HEADERS};
use super::post::{Letter, Target, delay_parts};
use super::server::Server;
use super::session::{Part, Publish, Session};
use super::topology::Topology;
use crate::codec::Packet;
use crate::transport::backends::broker::{Answer, Broker, Copy, Place, Pulled};
use crate::transport::backends::connection::{Link, within};
use crate::transport::runtime::selection::QueueSelection;
use crate::transport::{Claim, Counts, LOG, Outgoing, Shelf, TransportError, TransportErrorKind};

/// A message between two levels of delay is in neither, so emptiness takes several looks.
const LOOKS: usize = 3;
const BETWEEN_LOOKS: Duration = Duration::from_millis(150);

const MOST_EARLY_TRIES: u32 = 20;

pub(super) struct Rabbit {
    /// The transport's.
    pub(super) name: String,
    pub(super) server: Server,
    pub(super) topology: Topology,
    pub(super) choice: Arc<QueueSelection>,
    /// Says which queue is read first, so that none starves.
    pub(super) turn: AtomicUsize,
    /// A server that is short of memory stops reading from a connection that publishes, so the
    /// acknowledgements that would free some go over another.
    pub(super) reader: Link<Session>,
    pub(super) writer: Link<Session>,
    /// For the warning that a policy cuts delays short.
    pub(super) ttl_warning: Once,
}

pub(super) struct Tag {
    pub(super) session: Arc<Session>,
    pub(super) number: u64,
    /// Set if giving the message back would count against its queue's delivery limit.
    pub(super) replacement: Option<Box<Publish>>,
}

pub(super) struct Origin {
    /// Its place among the transport's queues.
    pub(super) queue: usize,
    pub(super) properties: BasicProperties,
}

impl Rabbit {
    /// Runs `work` once `parts` are declared. A session from before a restart is replaced first.
    pub(super) async fn with<T, F>(
        &self,
        link: &Link<Session>,
        parts: &[Part],
        patience: Duration,
        work: impl Fn(Arc<Session>) -> F,
    ) -> Answer<T>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        let mut early_tries: u32 = 0;
        loop {
            let opened = link.get(Session::works, Session::open(&self.server)).await;
            let (session, is_new) = opened.map_err(|error| self.server.explain(error))?;
            if !session.is_usable() {
                self.give_up(link, session).await;
                continue;
            }
            let all = async {
                if self.topology.auto_setup {
                    let declaring =
                        session.declare(&self.topology, [&[Part::Base], parts].concat());
                    within(self.server.answer_timeout, declaring).await?;
                }
                within(patience, work(Arc::clone(&session))).await
            };
            let error = match all.await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            // A quorum queue that another process is still creating is declared, and not yet running.
            if error.to_string().contains("noproc") && early_tries < MOST_EARLY_TRIES {
                early_tries += 1;
                tokio::time::sleep(BETWEEN_LOOKS).await;
            } else if is_new || session.works() {
                if session.is_blocked() {
                    session.is_abandoned.store(true, Ordering::Relaxed);
                } else if !error.is_amqp_soft_error() {
                    self.give_up(link, session).await;
                }
                return Err(self.server.explain(error));
            }
        }
    }

    /// Runs `work` on the connection that never publishes.
    pub(super) async fn read<T, F>(&self, work: impl Fn(Arc<Session>) -> F) -> Answer<T>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        self.with(&self.reader, &[], self.server.answer_timeout, work).await
    }

    /// Its state is unknown. Once it is closed, the server takes back what it had handed out.
    async fn give_up(&self, link: &Link<Session>, session: Arc<Session>) {
        link.discard(&session).await;
        let patience = self.server.answer_timeout;
        tokio::spawn(async move { tokio::time::timeout(patience, session.close()).await });
    }

    /// Does something to each session's deliveries, and tells where the server has heard it.
    pub(super) async fn each<F>(
        &self,
        tags: &[&Tag],
        step: impl Fn(Arc<Session>, Vec<u64>) -> F + Sync,
    ) -> Vec<bool>
    where
        F: Future<Output = lapin::Result<()>> + Send,
    {
        let mut heard = Vec::new();
        for run in tags.chunk_by(|a, b| Arc::ptr_eq(&a.session, &b.session)) {
            let session = &run[0].session;
            let all = step(Arc::clone(session), run.iter().map(|tag| tag.number).collect());
            let has_worked = within(self.server.answer_timeout, all).await.is_ok();
            if !has_worked {
                if session.has_lost_only_its_channel() {
                    tracing::warn!(target: LOG, transport = self.name, "the server has taken this worker's messages back; if a handler ran for long, raise the server's `consumer_timeout`");
                }
                self.give_up(&self.reader, Arc::clone(session)).await;
            }
            heard.extend(run.iter().map(|_| has_worked));
        }
        heard
    }

    /// The sum, and whether any of the queues exists.
    pub(super) async fn length(&self, queues: Vec<String>) -> Answer<(u64, bool)> {
        let queues = &queues;
        let lengths = self.read(|session| async move { session.lengths(queues).await }).await?;
        Ok((lengths.iter().sum(), !lengths.is_empty()))
    }

    pub(super) fn queues(&self, shelf: Shelf) -> Vec<String> {
        self.choice.chosen().into_iter().flat_map(|at| self.topology.shelf(at, shelf)).collect()
    }

    fn levels(&self) -> Vec<String> {
        (0..LEVELS).map(|level| self.topology.delays.queue(level)).collect()
    }
}

#[async_trait]
impl Broker for Rabbit {
    type Receipt = Tag;
    type Original = Origin;

    const SCANS_REORDER: bool = true;

    fn room(&self) -> usize {
        ROOM_FOR_HEADERS
    }

    /// The body has a limit of its own, which the codec sees to.
    fn size(&self, packet: &Packet) -> usize {
        message::size_of_headers(packet)
    }

    fn check(&self, Outgoing { packet, delay, .. }: &Outgoing) -> Answer<()> {
        if *delay > delays::MAX_DURATION {
            return Err(TransportError::permanent(
                "RabbitMQ keeps a message for at most 10 years; check the unit of its `Delay`",
            ));
        }
        message::check(packet).map_err(TransportError::permanent)?;
        // It is routed only when it is due. With nowhere to go, it would hold up the retries behind it.
        if !delay.is_zero()
            && let Target::Exchange { routing_key } = self.target(packet)
            && self.topology.passes_by(&routing_key, &message::write(packet, None).1)
        {
            return Err(self.server.refusal(&format!(
                "it is delayed, and none of this transport's queues is bound for it (routing key `{routing_key}`); \
                 correct that, or delay it for another program's queue through a transport with `queues=`"
            )).with_kind(TransportErrorKind::Permanent));
        }
        Ok(())
    }

    async fn send(&self, batch: &[Outgoing]) -> Answer<Vec<Answer<()>>> {
        let letters = batch.iter().map(|Outgoing { packet, delay, .. }| Letter {
            packet,
            original: None,
            target: self.target(packet),
            delay: *delay,
        });
        self.post(letters.collect(), self.server.confirm_timeout).await
    }

    async fn pull(&self, shelf: Shelf, claim: Claim, scan: bool) -> Answer<Vec<Pulled<Self>>> {
        self.read(|session| self.get(session, shelf, claim, scan)).await
    }

    async fn begin_scan(&self, shelf: Shelf) -> Answer<()> {
        self.lock_for_scan(shelf).await
    }

    async fn end_scan(&self, shelf: Shelf) {
        self.unlock_after_scan(shelf).await;
    }

    async fn touch(&self, held: &[&Tag], _: Duration) -> Answer<Vec<bool>> {
        Ok(self.each(held, |session, _| async move { session.round_trip().await }).await)
    }

    async fn store(&self, copies: &[Copy<'_, Self>]) -> Answer<Vec<Answer<()>>> {
        // No wait for a blocked connection: the acknowledgements that would free memory come after this.
        let post = |letters| self.post(letters, Duration::ZERO);
        let mut stored =
            post(copies.iter().map(|copy| self.letter(copy, copy.to)).collect()).await?;
        // A retry must not wait for room in a queue that only its worker can empty.
        let refused: Vec<usize> = (0..copies.len())
            .filter(|at| stored[*at].is_err() && copies[*at].to == Place::Queue(Duration::ZERO))
            .collect();
        if !refused.is_empty() {
            let again =
                post(refused.iter().map(|at| self.letter(&copies[*at], Place::Back)).collect())
                    .await
                    .unwrap_or_else(|error| vec![Err(error); refused.len()]);
            refused.into_iter().zip(again).for_each(|(at, answer)| stored[at] = answer);
        }
        Ok(stored)
    }

    async fn remove(&self, held: &[(&Tag, bool)]) -> Answer<Vec<Answer<bool>>> {
        let tags: Vec<&Tag> = held.iter().map(|(tag, _)| *tag).collect();
        let ack =
            |session: Arc<Session>, tags: Vec<u64>| async move { session.acknowledge(tags).await };
        Ok(self.each(&tags, ack).await.into_iter().map(Ok).collect())
    }

    async fn put_back(&self, held: &[&Tag]) -> Answer<Vec<bool>> {
        Ok(self.restore(held).await)
    }

    fn tells_releases(&self) -> bool {
        false
    }

    async fn counts(&self, in_flight: u64) -> Answer<Counts> {
        let (delayed, _) = self.length(self.levels()).await?;
        let ready = self.length_between_scans(Shelf::Queue).await?;
        let failed = self.length_between_scans(Shelf::Failed).await?;
        Ok(Counts { ready, delayed, in_flight, failed, oldest: None })
    }

    async fn is_empty(&self) -> Answer<bool> {
        for look in 1..=LOOKS {
            let (delayed, has_levels) = self.length(self.levels()).await?;
            if delayed > 0 || self.length(self.queues(Shelf::Queue)).await?.0 > 0 {
                return Ok(false);
            }
            if !has_levels || look == LOOKS {
                break;
            }
            tokio::time::sleep(BETWEEN_LOOKS).await;
        }
        Ok(true)
    }

    async fn set_up(&self) -> Answer<()> {
        // With `auto_setup`, a level is declared by the first delay that needs it.
        let queues =
            (0..self.topology.queues.len()).flat_map(|at| self.topology.shelf(at, Shelf::Queue));
        let delays = if self.topology.auto_setup {
            Vec::new()
        } else {
            delay_parts(LEVELS - 1, queues.map(Part::Target).collect())
        };
        let parts = &[vec![Part::Base], delays].concat();
        let work = |session: Arc<Session>| async move {
            session.declare(&self.topology, parts.to_vec()).await
        };
        self.with(&self.writer, &[], 4 * self.server.answer_timeout, work).await
    }

    async fn close(&self) {
        for link in [&self.reader, &self.writer] {
            if let Some(session) = link.take().await {
                session.close().await;
            }
        }
    }
}
