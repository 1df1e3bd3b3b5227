//! Takes messages out of failure stores, either to replay them on their queues or to delete them.
//!
//! Each message is leased first, like a delivery, so that two operators never change the same one.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::store::{Store, StoredMessage, revision};
use crate::bus::AppInner;
use crate::codec::{Headers, History, Packet, header};
use crate::message::text::printable;
use crate::message::{BusError, ErrorKind};
use crate::transport::inspect::{MAX_PAGE_BYTES, OPERATOR_LEASE};
use crate::transport::{Delivery, Lease, Outgoing, Position, Queue, Transport, Verdict};

/// How many messages are leased at once. On a broker, each such batch takes a scan.
const MAX_BATCH_LENGTH: usize = 500;

/// The size that is assumed for a message whose body has not been read.
const UNKNOWN_SIZE: usize = MAX_PAGE_BYTES / 50;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Change {
    /// Sends a message back to its queue, with fresh retries.
    Retry,
    Remove,
}

/// A failure that is to be changed. If its message has failed again since, that is left alone.
pub(crate) struct Target {
    store: Arc<Store>,
    position: Position,
    revision: u64,
    size: usize,
    /// The queue for a retry, or `None` for a removal.
    destination: Option<Arc<Queue>>,
}

impl Target {
    /// Fails if this app cannot retry the message.
    pub(crate) fn new(
        app: &AppInner,
        message: &StoredMessage,
        change: Change,
    ) -> Result<Self, BusError> {
        Ok(Self {
            store: Arc::clone(&message.store),
            position: message.entry.position.clone(),
            revision: revision(message.packet(), &message.history),
            size: if message.entry.lacks_body { UNKNOWN_SIZE } else { message.packet().size() },
            destination: match change {
                Change::Retry => Some(Arc::clone(destination(app, message)?)),
                Change::Remove => None,
            },
        })
    }

    /// Only targets with the same route can share a batch.
    fn route(&self) -> (&str, Option<&str>) {
        (&self.store.key, self.destination.as_ref().map(|queue| &*queue.name))
    }
}

#[derive(Default)]
pub(crate) struct Changed {
    /// Leaves out the messages that somebody else has leased or changed.
    pub(crate) count: usize,
    /// One for each store and destination at which the change has stopped.
    pub(crate) errors: Vec<BusError>,
}

/// Changes the targets, which are listed newest first, beginning with the oldest. A transport that is away
/// holds up only its own messages. `advance` is told the length of each batch.
pub(crate) async fn apply(mut targets: Vec<Target>, mut advance: impl FnMut(usize)) -> Changed {
    targets.reverse();
    targets.sort_by(|a, b| a.route().cmp(&b.route()));
    let mut changed = Changed::default();
    let routes: Vec<&[Target]> = targets.chunk_by(|a, b| a.route() == b.route()).collect();
    for mut rest in routes {
        while let Some(batch) = next_batch(&mut rest) {
            if let Err(error) = apply_to_batch(batch, &mut changed.count).await {
                changed.errors.push(error);
                break;
            }
            advance(batch.len());
        }
    }
    changed
}

fn next_batch<'a>(rest: &mut &'a [Target]) -> Option<&'a [Target]> {
    let mut bytes = 0;
    let has_room = |target: &&Target| {
        let before = bytes;
        bytes += target.size;
        before < MAX_PAGE_BYTES
    };
    let length = rest.iter().take(MAX_BATCH_LENGTH).take_while(has_room).count();
    rest.split_off(..length).filter(|batch| !batch.is_empty())
}

async fn apply_to_batch(batch: &[Target], count: &mut usize) -> Result<(), BusError> {
    let store = &batch[0].store.queue;
    let taken = take(batch).await?;
    let each = |verdict: &dyn Fn(usize, &Packet) -> Verdict| {
        let all = taken.iter().enumerate();
        all.map(|(at, one)| (one.lease.clone(), verdict(at, &one.packet))).collect::<Vec<_>>()
    };
    match &batch[0].destination {
        None => {
            let verdicts = each(&|_, _| Verdict::Done);
            *count += settle(store, verdicts).await?;
        }
        Some(queue) if Arc::ptr_eq(store, queue) => {
            let delay = Duration::ZERO;
            let verdicts = each(&|_, it| Verdict::Retry { headers: replay_headers(it), delay });
            *count += settle(store, verdicts).await?;
            queue.notify_workers();
        }
        Some(queue) => {
            let copy = |Delivery { packet, .. }: &Delivery| {
                let delay = History::from_packet(packet).delay_left();
                Outgoing::new(Packet::new(replay_headers(packet), packet.body.clone()), delay)
            };
            let copied = queue.write(taken.iter().map(copy).collect()).await;
            let stays = |at| copied.as_ref().is_err_and(|error| error.for_message(at).is_some());
            *count += (0..taken.len()).filter(|at| !stays(*at)).count();
            let verdicts = each(&|at, _| if stays(at) { Verdict::Release } else { Verdict::Done });
            let settled = settle(store, verdicts).await;
            copied.map_err(|error| queue.send_failed(error)).and(settled)?;
        }
    }
    Ok(())
}

/// The queue on which the message would be replayed. Fails if this app cannot replay it.
fn destination<'a>(app: &'a AppInner, message: &StoredMessage) -> Result<&'a Arc<Queue>, BusError> {
    let origin_queue = app.transport(message.origin()).and_then(|transport| transport.queue.as_ref()).ok_or_else(|| {
        let text = format!(
            "message {} came from the transport `{}`, which this app has no queue for; add it, and try again",
            printable(&message.id()),
            printable(message.origin())
        );
        BusError::new(ErrorKind::Routing, text)
    })?;
    // A replay goes to a single Redis group or AMQP queue. Through a transport that reads another,
    // the message would never reach the consumer that failed.
    let readers = origin_queue.settings.readers();
    match message
        .history
        .reader
        .as_ref()
        .filter(|reader| !readers.is_empty() && !readers.contains(reader))
    {
        None => Ok(origin_queue),
        Some(reader) => {
            let text = format!(
                "message {} failed in the group or queue `{}`, which transport `{}` does not read here; retry it with the DSN that names that",
                printable(&message.id()),
                printable(reader),
                origin_queue.name
            );
            Err(BusError::new(ErrorKind::Routing, text))
        }
    }
}

/// The headers for a replay: earlier attempts no longer count, and the ordering key is restored.
fn replay_headers(packet: &Packet) -> Headers {
    let mut history = History::from_packet(packet);
    if history.unsent_until.is_some() {
        // The message was refused in the outbox, so no worker has seen it. Its history is dropped,
        // since the receiving program may know the transport by another name.
        let mut headers = packet.headers.clone();
        headers.remove(header::HISTORY);
        return headers;
    }
    history.reset_retries();
    history.replays = history.replays.saturating_add(1);
    let key = history.ordering_key.take();
    let mut headers = history.headers(packet);
    headers.extend(key.map(|key| (header::ORDERING_KEY.to_owned(), key)));
    headers
}

/// Leases the messages of a batch that are still in their store as they were, in the batch's order.
async fn take(batch: &[Target]) -> Result<Vec<Delivery>, BusError> {
    let Store { queue, section, .. } = &*batch[0].store;
    let (shelf, lease) = (section.shelf(), queue.settings.lease.max(OPERATOR_LEASE));
    let wanted: Vec<Position> = batch.iter().map(|target| target.position.clone()).collect();
    let taken = queue.call(|backend| async move { backend.take(shelf, &wanted, lease).await });
    let taken = taken.await.map_err(|error| queue.failed("cannot be changed", error))?;

    let (mut same, mut others) = (Vec::new(), Vec::new());
    for one in taken {
        let revision = revision(&one.packet, &History::from_packet(&one.packet));
        match batch.iter().position(|target| target.revision == revision) {
            Some(at) => same.push((at, one)),
            None => others.push((one.lease, Verdict::Release)),
        }
    }
    same.sort_by_key(|(at, _)| *at);
    if !others.is_empty() {
        // If this fails, their leases expire.
        let _ = settle(queue, others).await;
    }
    Ok(same.into_iter().map(|(_, one)| one).collect())
}

/// Applies the verdicts, and returns how many took effect.
async fn settle(store: &Queue, verdicts: Vec<(Lease, Verdict)>) -> Result<usize, BusError> {
    let settle = |backend: Arc<dyn Transport>| async move {
        let kept = backend.settle(&verdicts).await;
        if kept.is_err() {
            // Release the leases, or no listing would show these messages until the leases expire.
            let back: Vec<(Lease, Verdict)> =
                verdicts.into_iter().map(|(lease, _)| (lease, Verdict::Release)).collect();
            let _ = backend.settle(&back).await;
        }
        kept
    };
    let kept = store.call(settle).await;
    Ok(kept
        .map_err(|error| store.failed("cannot be changed", error))?
        .into_iter()
        .filter(|kept| *kept)
        .count())
}
