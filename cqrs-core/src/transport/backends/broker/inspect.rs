//! Implements [`Inspect`] on top of a [`Broker`]. A scan hides the messages from other processes, so
//! one scan is kept for as many pages as possible.

use std::ops::ControlFlow;
use std::time::Duration;

use async_trait::async_trait;

use super::scan::without_crash_count;
use super::transport::{BrokerTransport, Inner};
use super::{Broker, Fetched};
use crate::transport::inspect::{Inspect, Page, PageRequest, Snapshot, WaitingList};
use crate::transport::{Packet, Position, Shelf, Transport, TransportResult};

#[async_trait]
impl<B: Broker> Inspect for BrokerTransport<B> {
    fn transport(&self) -> &dyn Transport {
        self
    }

    fn waiting_list(&self) -> WaitingList {
        WaitingList::Unavailable
    }

    async fn page(&self, request: &PageRequest) -> TransportResult<Page> {
        if !request.section.is_newest_first() {
            return Ok(Page::default());
        }
        if let Some(page) = self.0.snapshots.later_page(request) {
            return Ok(page);
        }
        let (shelf, polls) = (request.section.shelf(), request.polls);
        let (page, outdated_by) = self.0.read_snapshot(shelf, polls, |it| it.page(request)).await?;
        Ok(Page { outdated_by, ..page })
    }

    async fn get(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        if !self.0.snapshots.lacks_body(shelf, at) {
            let (entry, _) = self.0.read_snapshot(shelf, true, |it| it.get(at)).await?;
            if entry.as_ref().is_none_or(|it| !it.lacks_body) {
                return Ok(entry.map(|it| it.packet));
            }
        }
        self.peek(shelf, at).await
    }
}

impl<B: Broker> Inner<B> {
    /// Reads a shelf's snapshot, after a scan if there is no recent one. Also returns its age, if it is outdated.
    async fn read_snapshot<T>(
        &self,
        shelf: Shelf,
        polls: bool,
        read: impl Fn(&Snapshot) -> T,
    ) -> TransportResult<(T, Option<Duration>)> {
        let _only_scan = self.listings.lock().await;
        // If the server is away, the scan reports that.
        let counts = self.broker.counts(self.leases.in_flight()).await.ok();
        if let Some(found) = self.snapshots.read_recent(shelf, counts, polls, &read) {
            return Ok(found);
        }
        let mut snapshot = Snapshot::begin();
        let note = |position: Position, message: Fetched<B>| {
            snapshot.add(position, without_crash_count(message.packet), true);
            ControlFlow::Continue(Some(message.receipt))
        };
        *self.counts_before_scan.lock() = counts;
        let scanned = self.scan(shelf, note).await;
        *self.counts_before_scan.lock() = None;
        scanned.map(|()| (self.snapshots.store(shelf, snapshot, read), None))
    }
}
