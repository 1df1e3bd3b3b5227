//! Decodes the messages that wait in queues and in failure stores, as a worker would.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::Report;
use crate::bus::AppInner;
use crate::codec::{History, Packet, header};
use crate::message::text::{MAX_NAME_BYTES, clip};
use crate::transport::{Endpoint, Queue, Shelf, TransportResult};
use crate::worker::{decode, default_transports::has_handler_for};

const PAGE_SIZE: usize = 500;
/// How many bodies are read at once.
const CONCURRENCY: usize = 8;

pub(super) async fn check(app: &AppInner, report: &mut Report) {
    for transport in &app.transports {
        let is_own = |queue: &&Arc<Queue>| {
            queue.settings.workflow.is_none()
                && (transport.holds_failures
                    || (transport.is_consumed && has_handler_for(app, queue)))
        };
        let Some(queue) = transport.queue.as_ref().filter(is_own) else { continue };
        if let Err(error) = check_transport(app, transport, queue, report).await {
            report.add(format!("transport `{}`, which could not be read", queue.name), error);
        }
    }
}

async fn check_transport(
    app: &AppInner,
    transport: &Endpoint,
    queue: &Arc<Queue>,
    report: &mut Report,
) -> TransportResult<()> {
    #[cfg(feature = "_sql")]
    for database in &transport.capabilities.databases {
        let database = database.clone();
        if !crate::transport::io::run(async move { database.exists().await }).await? {
            return Ok(());
        }
    }
    match transport.capabilities.lists_by_taking && !transport.holds_failures {
        true => report.unlisted.push(queue.name.to_string()),
        false => check_shelf(app, queue, Shelf::Queue, report).await?,
    }
    check_shelf(app, queue, Shelf::Failed, report).await
}

async fn check_shelf(
    app: &AppInner,
    queue: &Arc<Queue>,
    shelf: Shelf,
    report: &mut Report,
) -> TransportResult<()> {
    let place = if shelf == Shelf::Failed { "the failure store of" } else { "transport" };
    let mut from = None;
    loop {
        let page = queue
            .call(|backend| async move { backend.browse(shelf, from.as_ref(), PAGE_SIZE).await })
            .await?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        from = Some(last.clone());
        let peek =
            |(at, _)| queue.call(move |backend| async move { backend.peek(shelf, &at).await });
        let mut packets = stream::iter(page).map(peek).buffered(CONCURRENCY);
        while let Some(found) = packets.next().await.transpose()? {
            // A worker may have finished it meanwhile.
            let Some(packet) = found else { continue };
            report.messages += 1;
            if let Err(error) =
                decode::check(app, origin_of(app, &packet).unwrap_or(queue), &packet)
            {
                let [name, id] = [header::TYPE, header::ID]
                    .map(|it| clip(packet.header(it).unwrap_or("?"), MAX_NAME_BYTES));
                report.add(
                    format!("messages `{name}` in {place} `{}`", queue.name),
                    format!("{id}: {error}"),
                );
            }
        }
    }
}

/// The transport whose serializer and limits apply to a message that has failed.
fn origin_of<'a>(app: &'a AppInner, packet: &Packet) -> Option<&'a Arc<Queue>> {
    app.transport(&History::from_packet(packet).origin?)?.queue.as_ref()
}
