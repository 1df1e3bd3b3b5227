//! Implements [`Inspect`] for a user's back end, with the methods of [`Transport`] alone.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::{Entry, Inspect, Page, PageRequest, Section, Snapshot, SnapshotCache, WaitingList};
use crate::transport::{Packet, Position, Shelf, Transport, TransportResult};

const HEADERS_PER_CALL: usize = 500;

/// The bodies of one page are read at once, and their sizes are not known beforehand.
const MAX_PAGE_LENGTH: usize = 32;

pub(crate) struct CustomInspector {
    transport: Arc<dyn Transport>,
    snapshots: SnapshotCache,
}

impl CustomInspector {
    pub(crate) fn new(transport: Arc<dyn Transport>) -> Self {
        Self { transport, snapshots: SnapshotCache::default() }
    }

    /// The back end lists the oldest first, so the first page takes the headers of all.
    async fn newest_first(&self, request: &PageRequest) -> TransportResult<Page> {
        if let Some(page) = self.snapshots.later_page(request) {
            return Ok(page);
        }
        let (mut snapshot, mut from) = (Snapshot::begin(), None);
        loop {
            let shelf = request.section.shelf();
            let listed = self.transport.browse(shelf, from.as_ref(), HEADERS_PER_CALL).await?;
            let Some((last, _)) = listed.last() else {
                return Ok(self.snapshots.store(shelf, snapshot, |it| it.page(request)));
            };
            from = Some(last.clone());
            for (position, headers) in listed {
                snapshot.add(position, Packet::new(headers, ""), false);
            }
        }
    }

    async fn oldest_first(&self, request: &PageRequest) -> TransportResult<Page> {
        let from = request.after.as_ref().map(Position::new);
        let listed = self.transport.browse(Shelf::Queue, from.as_ref(), request.most).await?;
        let entry = |(position, headers): (Position, _)| {
            let cursor = position.to_string();
            Entry::new(position, cursor, Packet::new(headers, ""))
        };
        let next = listed.last().map(|(position, _)| position.to_string());
        Ok(Page::new(listed.into_iter().map(entry).collect(), next))
    }
}

#[async_trait]
impl Inspect for CustomInspector {
    fn transport(&self) -> &dyn Transport {
        &*self.transport
    }

    fn waiting_list(&self) -> WaitingList {
        WaitingList::Undivided
    }

    async fn page(&self, request: &PageRequest) -> TransportResult<Page> {
        let request = &PageRequest { most: request.most.min(MAX_PAGE_LENGTH), ..request.clone() };
        let Page { entries, next, .. } = match request.section {
            Section::Failed | Section::Queued => self.newest_first(request).await?,
            Section::Ready => self.oldest_first(request).await?,
            Section::Delayed | Section::Running => Page::default(),
        };
        let with_body = |entry: Entry| async move {
            let packet = self.transport.peek(request.section.shelf(), &entry.position).await?;
            TransportResult::Ok(packet.map(|packet| Entry { packet, lacks_body: false, ..entry }))
        };
        let entries = try_join_all(entries.into_iter().map(with_body)).await?;
        Ok(Page::new(entries.into_iter().flatten().collect(), next))
    }
}
