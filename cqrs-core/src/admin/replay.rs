//! Takes messages out of failure stores, either to replay them on their queues or to delete them.
//!
//! Each message is leased first, like a delivery, so that two operators never change the same one.

use std::sync::Arc;
use std::time::Duration;

use super::failure_store::FailedMessage;
use crate::bus::AppInner;
use crate::codec::{Headers, History, Packet, header};
use crate::message::text::printable;
use crate::message::{BusError, ErrorKind};
use crate::transport::{Delivery, Lease, Outgoing, Position, Queue, Transport, Verdict};

/// How many messages are leased at once. Leasing loads their bodies, so this bounds the memory.
const MAX_GROUP_SIZE: usize = 50;

/// Nothing renews these leases, so they last this long even if the transport's are shorter.
const MIN_LEASE: Duration = Duration::from_secs(60);

/// Deletes the messages, and returns how many were deleted. Skips a message that someone else has
/// leased or removed.
pub(crate) async fn remove(records: &[FailedMessage]) -> Result<usize, BusError> {
    let mut removed = 0;
    for group in groups(records) {
        let verdicts = take(group).await?.into_iter().map(|taken| (taken.lease, Verdict::Done));
        removed += settle(&group[0].queue, verdicts.collect()).await?;
    }
    Ok(removed)
}

/// The queue on which `record` would be replayed. Fails if this app cannot replay it.
pub(crate) fn destination<'a>(
    app: &'a AppInner,
    record: &FailedMessage,
) -> Result<&'a Arc<Queue>, BusError> {
    let origin_queue = app.transport(record.origin()).and_then(|transport| transport.queue.as_ref()).ok_or_else(|| {
        let text = format!(
            "message {} came from the transport `{}`, which this app has no queue for; add it, and try again",
            printable(&record.id()),
            printable(record.origin())
        );
        BusError::new(ErrorKind::Routing, text)
    })?;
    // A replay goes to a single Redis group or AMQP queue. Through a transport that reads another,
    // the message would never reach the consumer that failed.
    let readers = origin_queue.settings.readers();
    match record
        .history
        .reader
        .as_ref()
        .filter(|reader| !readers.is_empty() && !readers.contains(reader))
    {
        None => Ok(origin_queue),
        Some(reader) => {
            let text = format!(
                "message {} failed in the group or queue `{}`, which transport `{}` does not read here; retry it with the DSN that names that",
                printable(&record.id()),
                printable(reader),
                origin_queue.name
            );
            Err(BusError::new(ErrorKind::Routing, text))
        }
    }
}

/// Sends each message back to its queue with fresh retries, and returns how many were sent.
pub(crate) async fn retry(app: &AppInner, records: &[FailedMessage]) -> Result<usize, BusError> {
    let mut sent = 0;
    for group in groups(records) {
        let store = &group[0].queue;
        let origin_queue = destination(app, &group[0])?;
        let taken = take(group).await?;
        if Arc::ptr_eq(store, origin_queue) {
            let again = |one: &Delivery| {
                let verdict =
                    Verdict::Retry { headers: replay_headers(&one.packet), delay: Duration::ZERO };
                (one.lease.clone(), verdict)
            };
            sent += settle(store, taken.iter().map(again).collect()).await?;
            origin_queue.notify_workers();
            continue;
        }
        let copy = |Delivery { packet, .. }: &Delivery| {
            let delay = History::from_packet(packet).delay_left();
            Outgoing::new(Packet::new(replay_headers(packet), packet.body.clone()), delay)
        };
        let copied = origin_queue.write(taken.iter().map(copy).collect()).await;
        let verdicts = taken.iter().enumerate().map(|(at, one)| {
            let stays = copied.as_ref().is_err_and(|error| error.for_message(at).is_some());
            (one.lease.clone(), if stays { Verdict::Release } else { Verdict::Done })
        });
        let settled = settle(store, verdicts.collect()).await;
        sent += copied.map_err(|error| origin_queue.send_failed(error)).and(settled)?;
    }
    Ok(sent)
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
    let key = history.ordering_key.take();
    let mut headers = history.headers(packet);
    headers.extend(key.map(|key| (header::ORDERING_KEY.to_owned(), key)));
    headers
}

/// Splits `records` into runs that share a store and a destination.
fn groups(records: &[FailedMessage]) -> Vec<&[FailedMessage]> {
    let alike = |a: &FailedMessage, b: &FailedMessage| {
        Arc::ptr_eq(&a.queue, &b.queue)
            && a.shelf == b.shelf
            && a.origin() == b.origin()
            && a.history.reader == b.history.reader
    };
    records.chunk_by(alike).flat_map(|run| run.chunks(MAX_GROUP_SIZE)).collect()
}

/// Leases the messages of a group that are still in their store.
async fn take(group: &[FailedMessage]) -> Result<Vec<Delivery>, BusError> {
    let FailedMessage { queue, shelf, .. } = &group[0];
    let shelf = *shelf;
    let lease = queue.settings.lease.max(MIN_LEASE);
    let wanted: Vec<Position> = group.iter().map(|record| record.position.clone()).collect();
    let taken = queue.call(|backend| async move { backend.take(shelf, &wanted, lease).await });
    taken.await.map_err(|error| queue.failed("cannot be changed", error))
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
