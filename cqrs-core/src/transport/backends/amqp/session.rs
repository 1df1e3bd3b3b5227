//! A connection to RabbitMQ, with its channel and a record of what it has declared.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::join_all;
use lapin::message::{BasicReturnMessage, Delivery};
use lapin::options::{
    BasicAckOptions, BasicGetOptions, BasicNackOptions, BasicPublishOptions, BasicQosOptions,
    ConfirmSelectOptions, QueueDeclareOptions,
};
use lapin::types::FieldTable;
use lapin::{BasicProperties, Channel, Connection, ErrorKind};
use parking_lot::Mutex;

use super::delays::Lane;
use super::fields::{table, text};
use super::reply_code::{ACCESS_REFUSED, NOT_FOUND, RESOURCE_LOCKED, SUCCESS};
use super::server::Server;
use super::socket::Socket;
use super::tags::OpenTags;
use super::topology::{QUEUE_TYPE, Topology};
use crate::deadline::within;
use crate::transport::Shelf;
use crate::transport::backends::watchdog::Watchdog;

/// A consumer that receives nothing for this long has lost the remaining messages to other workers.
const CONSUMER_IDLE_TIMEOUT: Duration = Duration::from_millis(20);

/// The consumers of a scan share this tag, one after the other. To requeue messages, the server walks their
/// queue once for each consumer tag among them.
const SCAN_CONSUMER_TAG: &str = "scan";

/// How long the server has to agree that a connection is closed.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// `join_all` starts its futures in order only if there are at most this many.
const MAX_ORDERED_JOIN: usize = 30;

/// A connection and its channel. A delivery tag is valid only on its own channel, so a tag from an
/// earlier session can settle nothing.
pub(super) struct Session {
    connection: Connection,
    channel: Channel,
    socket: Socket,
    pub(super) watchdog: Watchdog,
    /// Set if the server had closed the channel by the time that the connection was closed.
    was_refused: AtomicBool,
    tags: Mutex<OpenTags>,
    /// Locked from when a prefetch limit is set until a consumer has been started with that limit.
    setting_qos: tokio::sync::Mutex<()>,
    /// Held while a consumer has [`SCAN_CONSUMER_TAG`].
    scan_tag: tokio::sync::Mutex<()>,
    declared: Mutex<HashSet<Declaration>>,
    /// Locked during declarations, so that no call uses a queue that another is still creating.
    declaring: tokio::sync::Mutex<()>,
    /// Locked while a batch is published, so that any returned message belongs to that batch.
    publishing: tokio::sync::Mutex<()>,
    /// Set once a publish has timed out while the server blocked the connection. Its late answers
    /// would be taken for those of the next batch, so the session only serves to tell when the
    /// block ends.
    pub(super) is_abandoned: AtomicBool,
    /// Whether each queue that was left to the vhost's default type has turned out to be a quorum
    /// queue.
    quorum_queues: Mutex<HashMap<usize, bool>>,
}

/// A group of exchanges, queues and bindings that are declared together.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Declaration {
    /// The transport's exchange and queues.
    Base,
    /// The exchange through which delayed messages leave.
    Exit,
    /// One level of delay.
    Level(Lane, u32),
    /// The binding from the exit to this queue.
    Target(String),
}

#[derive(Clone)]
pub(super) struct Publish {
    pub(super) exchange: String,
    pub(super) routing_key: String,
    pub(super) properties: BasicProperties,
    pub(super) body: Bytes,
    /// Whether it is an error if no queue gets it. A topic may have no subscription.
    pub(super) is_mandatory: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PublishOutcome {
    Stored,
    Unroutable,
    /// One of the message's queues has refused it. Any other queues have stored it.
    Rejected,
    /// The server has returned one message of the batch, and it is not known which.
    Unclear,
}

impl Session {
    pub(super) async fn open(server: &Server) -> lapin::Result<Self> {
        let socket = Socket::default();
        let opening = async {
            let connection = server.connect(socket.clone()).await?;
            let channel = connection.create_channel().await?;
            channel.confirm_select(ConfirmSelectOptions::default()).await?;
            lapin::Result::Ok((connection, channel))
        };
        let opened = within(server.connect_timeout, opening).await;
        let (connection, channel) = opened.inspect_err(|_| socket.shut_down())?;
        Ok(Self {
            connection,
            channel,
            socket,
            watchdog: Watchdog::default(),
            was_refused: AtomicBool::new(false),
            tags: Mutex::default(),
            setting_qos: Default::default(),
            scan_tag: Default::default(),
            declared: Mutex::default(),
            declaring: Default::default(),
            publishing: Default::default(),
            is_abandoned: AtomicBool::new(false),
            quorum_queues: Mutex::default(),
        })
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.channel.status().connected()
    }

    /// Whether the server has stopped reading from the connection, for a memory or disk alarm.
    pub(super) fn is_blocked(&self) -> bool {
        self.is_healthy() && self.connection.status().blocked()
    }

    pub(super) fn is_usable(&self) -> bool {
        self.is_blocked() || !self.is_abandoned.load(Ordering::Relaxed)
    }

    pub(super) fn has_lost_only_its_channel(&self) -> bool {
        !self.is_healthy() && self.connection.status().connected()
    }

    /// Whether the connection has ended, and not because the server closed the channel.
    pub(super) fn is_cut(&self) -> bool {
        !self.connection.status().connected() && !self.was_refused.load(Ordering::Relaxed)
    }

    /// Returns once the server has dealt with all that was sent before.
    pub(super) async fn round_trip(&self) -> lapin::Result<()> {
        let _guard = self.setting_qos.lock().await;
        self.channel.basic_qos(0, BasicQosOptions::default()).await
    }

    /// Fetches up to `count` messages with `basic.get`. Also returns how many are left in the
    /// queue.
    pub(super) async fn get(
        &self,
        queue: &str,
        count: usize,
    ) -> lapin::Result<(Vec<Delivery>, usize)> {
        let gets = (0..count).map(|_| async {
            let got = self.channel.basic_get(queue.into(), BasicGetOptions::default()).await;
            self.watchdog.note_progress();
            got
        });
        let answers = join_all(gets).await.into_iter().collect::<lapin::Result<Vec<_>>>()?;
        let counts = answers.iter().map(|got| got.as_ref().map_or(0, |got| got.message_count));
        let left = counts.min().unwrap_or(0) as usize;
        let mut batch: Vec<_> = answers.into_iter().flatten().map(|got| got.delivery).collect();
        // `join_all` may have sent the requests in any order.
        batch.sort_unstable_by_key(|delivery| delivery.delivery_tag);
        Ok((self.track_tags(batch), left))
    }

    /// Takes up to `count` messages through a consumer, which ends before any of them is settled.
    pub(super) async fn consume(
        &self,
        queue: &str,
        count: usize,
        is_scan: bool,
    ) -> lapin::Result<Vec<Delivery>> {
        let scan_tag = is_scan.then(|| self.scan_tag.try_lock().ok()).flatten();
        // For an empty tag, the server makes one up.
        let tag = if scan_tag.is_some() { SCAN_CONSUMER_TAG } else { "" };
        let guard = self.setting_qos.lock().await;
        self.channel
            .basic_qos(count.try_into().unwrap_or(u16::MAX), BasicQosOptions::default())
            .await?;
        let mut consumer = self
            .channel
            .basic_consume(queue.into(), tag.into(), Default::default(), FieldTable::default())
            .await?;
        drop(guard);
        let mut batch = Vec::with_capacity(count);
        while batch.len() < count {
            let Ok(next) = tokio::time::timeout(CONSUMER_IDLE_TIMEOUT, consumer.try_next()).await
            else {
                break;
            };
            let Some(delivery) = next? else { break };
            batch.push(delivery);
        }
        // Deliveries that were already on their way arrive before the reply to the cancel.
        let cancel = self.channel.basic_cancel(consumer.tag(), Default::default());
        let rest = async {
            while let Some(delivery) = consumer.try_next().await? {
                self.watchdog.note_progress();
                batch.push(delivery);
            }
            Ok(())
        };
        tokio::try_join!(cancel, rest)?;
        Ok(self.track_tags(batch))
    }

    fn track_tags(&self, batch: Vec<Delivery>) -> Vec<Delivery> {
        for delivery in &batch {
            self.tags.lock().delivered(delivery.delivery_tag);
        }
        batch
    }

    /// The fewest frames that settle the sorted `tags`: for each a tag, and whether it covers all before.
    fn frames<'a>(&self, tags: &'a [u64]) -> impl Iterator<Item = (u64, bool)> + use<'a> {
        let (leading, rest) = tags.split_at(self.tags.lock().leading(tags));
        let first = leading.last().map(|tag| (*tag, true));
        first.into_iter().chain(rest.iter().map(|tag| (*tag, false)))
    }

    pub(super) async fn acknowledge(&self, mut tags: Vec<u64>) -> lapin::Result<()> {
        tags.sort_unstable();
        let ack = |(tag, multiple)| self.channel.basic_ack(tag, BasicAckOptions { multiple });
        self.settle(self.frames(&tags).map(ack).collect(), &tags).await
    }

    /// For each frame, the server walks the queue to find the messages' old place. So a frame for each
    /// message of a long scan would take quadratic time.
    pub(super) async fn requeue(&self, mut tags: Vec<u64>) -> lapin::Result<()> {
        tags.sort_unstable();
        let nack = |(tag, multiple)| {
            self.channel.basic_nack(tag, BasicNackOptions { multiple, requeue: true })
        };
        self.settle(self.frames(&tags).map(nack).collect(), &tags).await
    }

    async fn settle(
        &self,
        calls: Vec<impl Future<Output = lapin::Result<()>>>,
        tags: &[u64],
    ) -> lapin::Result<()> {
        in_order(calls).await.into_iter().collect::<lapin::Result<()>>()?;
        self.round_trip().await?;
        self.tags.lock().settled(tags);
        Ok(())
    }

    /// Makes the declarations that this session has not made yet. A refusal closes its channel, so
    /// this opens a channel of its own.
    pub(super) async fn declare(
        &self,
        topology: &Topology,
        mut declarations: Vec<Declaration>,
    ) -> lapin::Result<()> {
        if declarations.iter().all(|declaration| self.declared.lock().contains(declaration)) {
            return Ok(());
        }
        let _guard = self.declaring.lock().await;
        declarations.retain(|declaration| !self.declared.lock().contains(declaration));
        if declarations.is_empty() {
            return Ok(());
        }
        let channel = self.connection.create_channel().await?;
        for declaration in declarations {
            match &declaration {
                Declaration::Base => {
                    if topology.is_topic && self.lengths(&topology.queue_names()).await?.is_empty()
                    {
                        topology.register_subscription(&channel).await?;
                    }
                    topology.declare(&channel).await?
                }
                Declaration::Exit => topology.delays.declare_exit(&channel).await?,
                Declaration::Level(lane, level) => {
                    topology.delays.declare_level(&channel, *lane, *level).await?
                }
                Declaration::Target(queue) => {
                    topology.delays.declare_target(&channel, queue).await?
                }
            }
            self.declared.lock().insert(declaration);
            self.watchdog.note_progress();
        }
        channel.close(SUCCESS, "OK".into()).await
    }

    /// Deletes the topology's queues and its delays, with their messages. Its exchange stays.
    pub(super) async fn delete(&self, topology: &Topology) -> lapin::Result<()> {
        let channel = self.connection.create_channel().await?;
        let shelves = |at: usize| [Shelf::Failed, Shelf::Queue].map(|it| topology.shelf(at, it));
        let own = (0..topology.queues.len()).flat_map(shelves).flatten();
        for queue in topology.delays.queues().into_iter().chain(own.collect::<Vec<_>>()) {
            channel.queue_delete(queue.into(), Default::default()).await?;
            self.watchdog.note_progress();
        }
        for exchange in topology.delays.exchanges() {
            channel.exchange_delete(exchange.into(), Default::default()).await?;
            self.watchdog.note_progress();
        }
        channel.close(SUCCESS, "OK".into()).await
    }

    /// The ready messages in each queue, up to the first that does not exist.
    pub(super) async fn lengths(&self, queues: &[String]) -> lapin::Result<Vec<u64>> {
        let channel = self.connection.create_channel().await?;
        let mut lengths = Vec::new();
        for queue in queues {
            let check = QueueDeclareOptions::default().passive();
            match channel.queue_declare(queue.as_str().into(), check, FieldTable::default()).await {
                Ok(found) => lengths.push(found.message_count().into()),
                Err(error) if is_missing(&error) => return Ok(lengths),
                Err(error) => return Err(error),
            }
        }
        channel.close(SUCCESS, "OK".into()).await.map(|()| lengths)
    }

    /// Makes a call on a channel of its own. If the server refuses it, the inner error is the reply
    /// code.
    async fn attempt<F: Future<Output = lapin::Result<()>>>(
        &self,
        call: impl FnOnce(Channel) -> F,
    ) -> lapin::Result<Result<(), u16>> {
        let channel = self.connection.create_channel().await?;
        match call(channel.clone()).await {
            Ok(()) => channel.close(SUCCESS, "OK".into()).await.map(Ok),
            Err(error) => match error.kind() {
                ErrorKind::ProtocolError(refusal) if error.is_amqp_soft_error() => {
                    Ok(Err(refusal.get_id()))
                }
                _ => Err(error),
            },
        }
    }

    /// Creates the exclusive queue `name`. False if another connection has it. A user who may not
    /// create it goes on without.
    pub(super) async fn lock(&self, name: &str) -> lapin::Result<bool> {
        let options = QueueDeclareOptions { exclusive: true, ..Default::default() };
        let arguments = table([(QUEUE_TYPE, text("classic"))]);
        let declare = |channel: Channel| async move {
            channel.queue_declare(name.into(), options, arguments).await.map(drop)
        };
        Ok(match self.attempt(declare).await? {
            Err(RESOURCE_LOCKED) => false,
            Err(ACCESS_REFUSED) => !self.is_locked(name).await?,
            _ => true,
        })
    }

    pub(super) async fn unlock(&self, name: &str) -> lapin::Result<()> {
        let delete = |channel: Channel| async move {
            channel.queue_delete(name.into(), Default::default()).await.map(drop)
        };
        self.attempt(delete).await.map(drop)
    }

    /// Whether another connection has the exclusive queue `name`.
    pub(super) async fn is_locked(&self, name: &str) -> lapin::Result<bool> {
        let check = |channel: Channel| async move {
            let options = QueueDeclareOptions::default().passive();
            channel.queue_declare(name.into(), options, FieldTable::default()).await.map(drop)
        };
        Ok(self.attempt(check).await? == Err(RESOURCE_LOCKED))
    }

    /// Whether `name`, which belongs to the configured queue at index `at`, is a quorum queue.
    pub(super) async fn is_quorum(
        &self,
        topology: &Topology,
        at: usize,
        name: &str,
    ) -> lapin::Result<bool> {
        let known = topology.is_quorum(at, name).or(self.quorum_queues.lock().get(&at).copied());
        if let Some(is_quorum) = known {
            return Ok(is_quorum);
        }
        let declare = |channel| async move { topology.declare_as_quorum(&channel, at).await };
        let is_quorum = self.attempt(declare).await?.is_ok();
        self.quorum_queues.lock().insert(at, is_quorum);
        Ok(is_quorum)
    }

    pub(super) async fn publish(&self, batch: &[Publish]) -> lapin::Result<Vec<PublishOutcome>> {
        let _in_flight = self.watchdog.expect(batch.iter().map(|one| one.body.len()).sum());
        let _guard = self.publishing.lock().await;
        let sending = batch.iter().map(|one| async {
            let (exchange, key) = (one.exchange.as_str().into(), one.routing_key.as_str().into());
            let options = BasicPublishOptions { mandatory: one.is_mandatory, immediate: false };
            self.channel
                .basic_publish(exchange, key, options, &one.body, one.properties.clone())
                .await
        });
        let mut outcomes = Vec::new();
        let mut returned = Vec::new();
        for confirm in in_order(sending.collect()).await {
            let confirmation = confirm?.await?;
            self.watchdog.note_progress();
            outcomes.push(if confirmation.is_ack() {
                PublishOutcome::Stored
            } else {
                PublishOutcome::Rejected
            });
            returned.extend(confirmation.take_message());
        }
        returned.extend(self.channel.wait_for_confirms().await?);
        // A return has no tag, and lapin hands it to whichever confirm comes next.
        for BasicReturnMessage { delivery, .. } in &returned {
            let is_it = |one: &Publish| {
                (one.exchange.as_str(), one.routing_key.as_str(), &one.body[..])
                    == (
                        delivery.exchange.as_str(),
                        delivery.routing_key.as_str(),
                        &delivery.data[..],
                    )
                    && one.properties.headers() == delivery.properties.headers()
            };
            let at = (0..batch.len())
                .find(|at| outcomes[*at] == PublishOutcome::Stored && is_it(&batch[*at]));
            match at {
                Some(at) => outcomes[at] = PublishOutcome::Unroutable,
                None => outcomes.fill(PublishOutcome::Unclear),
            }
            // A queue may have been deleted.
            self.declared.lock().clear();
        }
        Ok(outcomes)
    }

    pub(super) async fn close(&self) {
        self.was_refused.fetch_or(self.has_lost_only_its_channel(), Ordering::Relaxed);
        let _ = within(CLOSE_TIMEOUT, self.connection.close(SUCCESS, "OK".into())).await;
        self.socket.shut_down();
    }
}

/// Runs many calls concurrently, and starts them in order.
async fn in_order<F: Future>(calls: Vec<F>) -> Vec<F::Output> {
    let mut calls = calls.into_iter().peekable();
    let mut outputs = Vec::new();
    while calls.peek().is_some() {
        outputs.extend(join_all(calls.by_ref().take(MAX_ORDERED_JOIN).collect::<Vec<_>>()).await);
    }
    outputs
}

fn is_missing(error: &lapin::Error) -> bool {
    matches!(error.kind(), ErrorKind::ProtocolError(refusal) if refusal.get_id() == NOT_FOUND && refusal.get_message().as_str().contains("no queue"))
}
