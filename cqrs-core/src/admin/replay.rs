//! Takes messages out of failure stores: back to their queues, or away for good.

use std::sync::Arc;
use std::time::Duration;

use super::failure_store::FailedMessage;
use crate::bus::AppInner;
use crate::codec::{Headers, History, Packet, header};
use crate::message::text::printable;
use crate::message::{BusError, ErrorKind};
use crate::transport::{Delivery, Lease, Outgoing, Position, Queue, Transport, Verdict};

/// Bodies come with the leases, so this bounds the memory.
const MAX_GROUP_SIZE: usize = 50;

/// Returns how many were removed. One that somebody else holds, or has taken, is left out.
pub(crate) async fn remove(records: &[FailedMessage]) -> Result<usize, BusError> {
    let mut removed = 0;
    for group in groups(records) {
        let verdicts = take(group).await?.into_iter().map(|taken| (taken.lease, Verdict::Done));
        removed += settle(&group[0].queue, verdicts.collect()).await?;
    }
    Ok(removed)
}

/// The queue to which a replay goes.
pub(crate) fn destination<'a>(
    app: &'a AppInner,
    record: &FailedMessage,
) -> Result<&'a Arc<Queue>, BusError> {
    let home = app.transport(record.origin()).and_then(|transport| transport.queue.as_ref()).ok_or_else(|| {
        let text = format!(
            "message {} came from the transport `{}`, which this app has no queue for; add it, and try again",
            printable(&record.id()),
            printable(record.origin())
        );
        BusError::new(ErrorKind::Routing, text)
    })?;
    // A replay is for one reader alone, so through another it would never reach the one that failed.
    let readers = home.settings.readers();
    match record
        .history
        .reader
        .as_ref()
        .filter(|reader| !readers.is_empty() && !readers.contains(reader))
    {
        None => Ok(home),
        Some(reader) => {
            let text = format!(
                "message {} failed in the group or queue `{}`, which transport `{}` does not read here; retry it with the DSN that names that",
                printable(&record.id()),
                printable(reader),
                home.name
            );
            Err(BusError::new(ErrorKind::Routing, text))
        }
    }
}

/// Sends each back to its queue with fresh retries, and returns how many went.
pub(crate) async fn retry(app: &AppInner, records: &[FailedMessage]) -> Result<usize, BusError> {
    let mut sent = 0;
    for group in groups(records) {
        let (store, home) = (&group[0].queue, destination(app, &group[0])?);
        let taken = take(group).await?;
        if Arc::ptr_eq(store, home) {
            let again = |one: &Delivery| {
                let verdict =
                    Verdict::Retry { headers: replay_headers(&one.packet), delay: Duration::ZERO };
                (one.lease.clone(), verdict)
            };
            sent += settle(store, taken.iter().map(again).collect()).await?;
            home.notify_workers();
            continue;
        }
        let copy = |Delivery { packet, .. }: &Delivery| {
            let delay = History::of(packet).delay_left();
            Outgoing::new(Packet::new(replay_headers(packet), packet.body.clone()), delay)
        };
        let copied = home.write(taken.iter().map(copy).collect()).await;
        let verdicts = taken.iter().enumerate().map(|(at, one)| {
            let stays = copied.as_ref().is_err_and(|error| error.for_message(at).is_some());
            (one.lease.clone(), if stays { Verdict::Release } else { Verdict::Done })
        });
        let settled = settle(store, verdicts.collect()).await;
        sent += copied.map_err(|error| home.send_failed(error)).and(settled)?;
    }
    Ok(sent)
}

fn replay_headers(packet: &Packet) -> Headers {
    let mut history = History::of(packet);
    if history.unsent_until.is_some() {
        // No worker has had it, and another program's may call the transport by another name.
        let mut headers = packet.headers.clone();
        headers.remove(header::HISTORY);
        return headers;
    }
    history.forgive();
    let key = history.ordering_key.take();
    let mut headers = history.headers(packet);
    headers.extend(key.map(|key| (header::ORDERING_KEY.to_owned(), key)));
    headers
}

/// Runs of records with one store and one origin.
fn groups(records: &[FailedMessage]) -> Vec<&[FailedMessage]> {
    let alike = |a: &FailedMessage, b: &FailedMessage| {
        Arc::ptr_eq(&a.queue, &b.queue)
            && a.shelf == b.shelf
            && a.origin() == b.origin()
            && a.history.reader == b.history.reader
    };
    records.chunk_by(alike).flat_map(|run| run.chunks(MAX_GROUP_SIZE)).collect()
}

async fn take(group: &[FailedMessage]) -> Result<Vec<Delivery>, BusError> {
    let FailedMessage { queue, shelf, .. } = &group[0];
    let (shelf, lease) = (*shelf, queue.settings.lease.max(Duration::from_secs(60)));
    let wanted: Vec<Position> = group.iter().map(|record| record.position.clone()).collect();
    let taken = queue.call(|backend| async move { backend.take(shelf, &wanted, lease).await });
    taken.await.map_err(|error| queue.failed("cannot be changed", error))
}

async fn settle(store: &Queue, verdicts: Vec<(Lease, Verdict)>) -> Result<usize, BusError> {
    let settle = |backend: Arc<dyn Transport>| async move {
        let kept = backend.settle(&verdicts).await;
        if kept.is_err() {
            // Or no listing would show them until their leases have run out.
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
