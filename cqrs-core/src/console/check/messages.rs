//! Decodes the messages that wait in queues and in failure stores, as a worker would.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::Report;
use crate::bus::AppInner;
use crate::codec::{History, Packet, header};
use crate::message::text::{MAX_NAME_BYTES, clip};
use crate::transport::inspect::{Entry, Inspect, PageRequest, Section};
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
    if transport.holds_failures {
        check_failures(app, queue, Section::Queued, report).await?;
    } else if transport.capabilities.lists_by_taking {
        report.unlisted.push(queue.name.to_string());
    } else {
        check_waiting(app, queue, report).await?;
    }
    check_failures(app, queue, Section::Failed, report).await
}

async fn check_waiting(
    app: &AppInner,
    queue: &Arc<Queue>,
    report: &mut Report,
) -> TransportResult<()> {
    let shelf = Shelf::Queue;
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
            found.iter().for_each(|packet| check_packet(app, queue, "transport", packet, report));
        }
    }
}

/// Reads failed messages with their bodies. On a broker, each body by itself would take a scan.
async fn check_failures(
    app: &AppInner,
    queue: &Arc<Queue>,
    section: Section,
    report: &mut Report,
) -> TransportResult<()> {
    let place = if section == Section::Failed { "the failure store of" } else { "transport" };
    let mut after = None;
    loop {
        let request =
            PageRequest { section, after, most: PAGE_SIZE, ids: Arc::default(), polls: false };
        let page = queue.inspect(|it| async move { it.page(&request).await }).await?;
        for Entry { position, packet, lacks_body, .. } in page.entries {
            let get =
                |it: Arc<dyn Inspect>| async move { it.get(section.shelf(), &position).await };
            let packet = if lacks_body { queue.inspect(get).await? } else { Some(packet) };
            packet.iter().for_each(|packet| check_packet(app, queue, place, packet, report));
        }
        after = page.next;
        if after.is_none() {
            return Ok(());
        }
    }
}

fn check_packet(
    app: &AppInner,
    queue: &Arc<Queue>,
    place: &str,
    packet: &Packet,
    report: &mut Report,
) {
    report.messages += 1;
    if let Err(error) = decode::check(app, origin_of(app, packet).unwrap_or(queue), packet) {
        let [name, id] = [header::TYPE, header::ID]
            .map(|it| clip(packet.header(it).unwrap_or("?"), MAX_NAME_BYTES));
        report.add(
            format!("messages `{name}` in {place} `{}`", queue.name),
            format!("{id}: {error}"),
        );
    }
}

/// The transport whose serializer and limits apply to a message that has failed.
fn origin_of<'a>(app: &'a AppInner, packet: &Packet) -> Option<&'a Arc<Queue>> {
    app.transport(&History::from_packet(packet).origin?)?.queue.as_ref()
}
