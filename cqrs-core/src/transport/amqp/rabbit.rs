//! A broker's steps on RabbitMQ.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use lapin::BasicProperties;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicGetOptions, BasicNackOptions};

use super::delays::{self, Delays, LEVELS};
use super::message::{self, ROOM_FOR_HEADERS};
use super::server::Server;
use super::session::{Outcome, Part, Publish, Session, in_order};
use super::topology::Topology;
use crate::codec::{History, Packet, header};
use crate::transport::broker::{Answer, Broker, Copy, Place, Pulled, Waves};
use crate::transport::link::{Link, within};
use crate::transport::stamps::stamp;
use crate::transport::{AmqpStamp, Choice, Claim, Counts, LOG, Outgoing, Shelf, TransportError};

/// A message between two levels of delay is in neither, so emptiness takes several looks.
const LOOKS: usize = 3;
const BETWEEN_LOOKS: Duration = Duration::from_millis(150);

const MOST_EARLY_TRIES: u32 = 20;

pub(super) struct Rabbit {
    /// The transport's.
    pub(super) name: String,
    pub(super) server: Server,
    pub(super) topology: Topology,
    pub(super) choice: Arc<Choice>,
    /// Says which queue is read first, so that none starves.
    pub(super) turn: AtomicUsize,
    /// A server that is short of memory stops reading from a connection that publishes, so the
    /// acknowledgements that would free some go over another.
    pub(super) reader: Link<Session>,
    pub(super) writer: Link<Session>,
}

pub(super) struct Tag {
    session: Arc<Session>,
    number: u64,
}

pub(super) struct Origin {
    /// Its place among the transport's queues.
    queue: usize,
    properties: BasicProperties,
}

enum Target {
    Exchange { routing_key: String },
    Queue(String),
}

struct Letter<'a> {
    packet: &'a Packet,
    original: Option<&'a BasicProperties>,
    target: Target,
    delay: Duration,
}

impl Rabbit {
    /// Runs `work` once `parts` are declared. A session from before a restart is replaced first.
    async fn with<T, F>(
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
            let (session, is_new) = opened.map_err(|error| self.server.explain(&error))?;
            let all = async {
                if self.topology.auto_setup {
                    let declaring =
                        session.declare(&self.topology, [&[Part::Base], parts].concat());
                    within(self.server.answer_timeout, declaring).await?;
                }
                within(patience, work(Arc::clone(&session))).await
            };
            let error: lapin::Error = match all.await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            // A quorum queue that another connection is still creating is declared, and not yet running.
            if error.to_string().contains("noproc") && early_tries < MOST_EARLY_TRIES {
                early_tries += 1;
                tokio::time::sleep(BETWEEN_LOOKS).await;
            } else if is_new || session.works() {
                if !error.is_amqp_soft_error() {
                    self.give_up(link, session).await;
                }
                return Err(self.server.explain(&error));
            }
        }
    }

    /// Its state is unknown. Once it is closed, the server takes back what it had handed out.
    async fn give_up(&self, link: &Link<Session>, session: Arc<Session>) {
        link.discard(&session).await;
        let patience: Duration = self.server.answer_timeout;
        tokio::spawn(async move { tokio::time::timeout(patience, session.close()).await });
    }

    async fn post(&self, letters: Vec<Letter<'_>>) -> Answer<Vec<Answer<()>>> {
        let (mut top, mut targets): (Option<u32>, Vec<Part>) = (None, Vec::new());
        let mut publish = |Letter { packet, original, target, delay }: Letter<'_>| {
            let (properties, mut headers) = message::write(packet, original);
            let (mut exchange, routing_key): (String, String) = match target {
                Target::Exchange { routing_key } => (self.topology.exchange.clone(), routing_key),
                Target::Queue(name) => (String::new(), name),
            };
            if !delay.is_zero() {
                let queue: Option<&str> = exchange.is_empty().then_some(&routing_key);
                targets.extend(
                    queue
                        .map(|name| Part::Target(name.to_owned()))
                        .filter(|part| !targets.contains(part)),
                );
                let level: Option<u32> = Some(Delays::steer(&mut headers, delay, queue));
                (top, exchange) = (top.max(level), self.topology.delays.entrance(level));
            }
            Publish {
                exchange,
                routing_key,
                properties: properties.with_headers(headers),
                body: packet.body.clone(),
            }
        };
        let batch: &[Publish] = &letters.into_iter().map(&mut publish).collect::<Vec<Publish>>();
        let parts: Vec<Part> = top.map(|top| delay_parts(top, targets)).unwrap_or_default();
        let work = |session: Arc<Session>| async move { session.publish(batch).await };
        let outcomes: Vec<Outcome> =
            self.with(&self.writer, &parts, self.server.confirm_timeout, work).await?;
        let answer = |(one, outcome): (&Publish, Outcome)| {
            match outcome {
            Outcome::Stored => Ok(()),
            Outcome::Rejected => Err(self.server.refusal("a queue rejected it; if that is full, run more workers, or raise its `x-max-length`")),
            Outcome::Unroutable => Err(self.server.refusal(&format!(
                "no queue is bound to the exchange `{}` for the routing key `{}`; bind one, or run `setup-transports`",
                one.exchange, one.routing_key
            ))),
        }
        };
        Ok(batch.iter().zip(outcomes).map(answer).collect())
    }

    /// A replay goes to the queue where it failed, since the others have had the message.
    fn target(&self, packet: &Packet) -> Target {
        let queues = &self.topology.queues;
        let named =
            queues.iter().find(|queue| Some(queue.name.as_str()) == packet.header(header::QUEUE));
        match named.or(queues.first()).filter(|_| History::is_replay(packet, &self.name)) {
            Some(queue) => Target::Queue(queue.name.clone()),
            None => {
                let own: Option<String> = stamp(packet).and_then(|own: AmqpStamp| own.routing_key);
                Target::Exchange {
                    routing_key: own.unwrap_or_else(|| self.topology.routing_key.clone()),
                }
            }
        }
    }

    fn letter<'a>(&self, copy: &'a Copy<'_, Self>, to: Place) -> Letter<'a> {
        let Origin { queue, properties } = &copy.of.original;
        let name: String = match to {
            Place::Failed => self.topology.shelf(*queue, Shelf::Failed).concat(),
            Place::Queue(Duration::ZERO) => self.topology.queues[*queue].name.clone(),
            Place::Queue(_) | Place::Back => self.topology.returned(*queue),
        };
        Letter {
            packet: copy.packet(),
            original: Some(properties),
            target: Target::Queue(name),
            delay: copy.delay(),
        }
    }

    fn pulled(
        &self,
        session: &Arc<Session>,
        queue: usize,
        shelf: Shelf,
        delivery: Delivery,
    ) -> Pulled<Self> {
        let mut packet: Packet = message::read(&delivery.properties, delivery.data);
        if self.topology.queues.len() > 1 {
            packet.set_header(header::QUEUE, &self.topology.queues[queue].name);
        }
        // The server only tells that there was a crash, so the count has to go into a copy.
        let has_crashed: bool = delivery.redelivered && shelf == Shelf::Queue;
        Pulled {
            receipt: Tag { session: Arc::clone(session), number: delivery.delivery_tag },
            original: Origin { queue, properties: delivery.properties },
            packet,
            id: None,
            crashes: has_crashed.into(),
            detour: has_crashed.then_some(Place::Back),
        }
    }

    async fn get(
        &self,
        session: Arc<Session>,
        shelf: Shelf,
        claim: Claim,
    ) -> lapin::Result<Vec<Pulled<Self>>> {
        let (mut waves, mut chosen): (Waves<Self>, Vec<usize>) =
            (Waves::new(claim), self.choice.chosen());
        let first: usize = self.turn.fetch_add(1, Ordering::Relaxed) % chosen.len().max(1);
        chosen.rotate_left(first);
        for (at, name) in chosen
            .into_iter()
            .flat_map(|at| self.topology.shelf(at, shelf).into_iter().map(move |name| (at, name)))
            .collect::<Vec<(usize, String)>>()
        {
            let mut left: usize = 1;
            while let count @ 1.. = waves.next().min(left) {
                let gets = (0..count).map(|_| {
                    session.channel.basic_get(name.as_str().into(), BasicGetOptions::default())
                });
                let mut wave: Vec<Pulled<Self>> = Vec::new();
                for got in in_order(gets.collect()).await {
                    let got = got?;
                    left = got.as_ref().map_or(0, |got| got.message_count as usize);
                    wave.extend(got.map(|got| self.pulled(&session, at, shelf, got.delivery)));
                }
                waves.add(wave);
            }
        }
        Ok(waves.finish())
    }

    /// Does something to each delivery, and tells where the server has heard it.
    async fn each<F>(
        &self,
        tags: &[&Tag],
        step: impl Fn(Arc<Session>, u64) -> F + Sync,
    ) -> Vec<bool>
    where
        F: Future<Output = lapin::Result<()>> + Send,
    {
        let mut heard: Vec<bool> = Vec::new();
        for run in tags.chunk_by(|a, b| Arc::ptr_eq(&a.session, &b.session)) {
            let session: &Arc<Session> = &run[0].session;
            let steps: Vec<F> =
                run.iter().map(|tag| step(Arc::clone(session), tag.number)).collect();
            let all = async {
                in_order(steps).await.into_iter().collect::<lapin::Result<()>>()?;
                session.round_trip().await
            };
            let has_worked: bool = within(self.server.answer_timeout, all).await.is_ok();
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
    async fn length(&self, queues: Vec<String>) -> Answer<(u64, bool)> {
        let queues: &[String] = &queues;
        let work = |session: Arc<Session>| async move { session.lengths(queues).await };
        let lengths: Vec<u64> =
            self.with(&self.reader, &[], self.server.answer_timeout, work).await?;
        Ok((lengths.iter().sum(), !lengths.is_empty()))
    }

    fn queues(&self, shelf: Shelf) -> Vec<String> {
        self.choice.chosen().into_iter().flat_map(|at| self.topology.shelf(at, shelf)).collect()
    }

    fn levels(&self) -> Vec<String> {
        (0..LEVELS).map(|level| self.topology.delays.queue(level)).collect()
    }
}

fn delay_parts(top: u32, targets: Vec<Part>) -> Vec<Part> {
    [Part::Exit].into_iter().chain(targets).chain((0..=top).map(Part::Level)).collect()
}

#[async_trait]
impl Broker for Rabbit {
    type Receipt = Tag;
    type Original = Origin;

    fn room(&self) -> usize {
        ROOM_FOR_HEADERS
    }

    /// The body has a limit of its own, which the codec sees to.
    fn size(&self, packet: &Packet) -> usize {
        message::size_of_headers(packet)
    }

    fn check(&self, Outgoing { packet, delay }: &Outgoing) -> Answer<()> {
        if *delay > delays::LONGEST {
            return Err(TransportError::new(
                "RabbitMQ keeps a message for at most 10 years; check the unit of its `Delay`",
            ));
        }
        message::check(packet).map_err(TransportError::new)?;
        // It is routed only when it is due. With nowhere to go, it would hold up the retries behind it.
        if !delay.is_zero()
            && let Target::Exchange { routing_key } = self.target(packet)
            && self.topology.passes_by(&routing_key, &message::write(packet, None).1)
        {
            return Err(self.server.refusal(&format!(
                "it is delayed, and none of this transport's queues is bound for it (routing key `{routing_key}`); \
                 correct that, or delay it for another program's queue through a transport with `queues=`"
            )));
        }
        Ok(())
    }

    async fn send(&self, batch: &[Outgoing]) -> Answer<Vec<Answer<()>>> {
        let letters = batch.iter().map(|Outgoing { packet, delay }| Letter {
            packet,
            original: None,
            target: self.target(packet),
            delay: *delay,
        });
        self.post(letters.collect()).await
    }

    async fn pull(&self, shelf: Shelf, claim: Claim, _: bool) -> Answer<Vec<Pulled<Self>>> {
        self.with(&self.reader, &[], self.server.answer_timeout, |session| {
            self.get(session, shelf, claim)
        })
        .await
    }

    async fn touch(&self, held: &[&Tag], _: Duration) -> Answer<Vec<bool>> {
        Ok(self.each(held, |_, _| std::future::ready(Ok(()))).await)
    }

    async fn store(&self, copies: &[Copy<'_, Self>]) -> Answer<Vec<Answer<()>>> {
        let mut stored: Vec<Answer<()>> =
            self.post(copies.iter().map(|copy| self.letter(copy, copy.to)).collect()).await?;
        // A retry must not wait for room in a queue that only its worker can empty.
        let refused: Vec<usize> = (0..copies.len())
            .filter(|at| stored[*at].is_err() && copies[*at].to == Place::Queue(Duration::ZERO))
            .collect();
        if !refused.is_empty() {
            let again: Vec<Answer<()>> = self
                .post(refused.iter().map(|at| self.letter(&copies[*at], Place::Back)).collect())
                .await?;
            refused.into_iter().zip(again).for_each(|(at, answer)| stored[at] = answer);
        }
        Ok(stored)
    }

    async fn remove(&self, held: &[(&Tag, bool)]) -> Answer<Vec<Answer<bool>>> {
        let tags: Vec<&Tag> = held.iter().map(|(tag, _)| *tag).collect();
        let ack = |session: Arc<Session>, tag: u64| async move {
            session.channel.basic_ack(tag, BasicAckOptions::default()).await
        };
        Ok(self.each(&tags, ack).await.into_iter().map(Ok).collect())
    }

    async fn put_back(&self, held: &[&Tag]) -> Answer<Vec<bool>> {
        let requeue: BasicNackOptions = BasicNackOptions { multiple: false, requeue: true };
        Ok(self
            .each(
                held,
                |session, tag| async move { session.channel.basic_nack(tag, requeue).await },
            )
            .await)
    }

    fn tells_releases(&self) -> bool {
        false
    }

    async fn counts(&self, in_flight: u64) -> Answer<Counts> {
        let (delayed, _) = self.length(self.levels()).await?;
        let (ready, _) = self.length(self.queues(Shelf::Queue)).await?;
        let (failed, _) = self.length(self.queues(Shelf::Failed)).await?;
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
        let delays: Vec<Part> = if self.topology.auto_setup {
            Vec::new()
        } else {
            delay_parts(LEVELS - 1, queues.map(Part::Target).collect())
        };
        let parts: &[Part] = &[vec![Part::Base], delays].concat();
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
