//! Implements [`Inspect`] on top of a [`Broker`]. A scan hides the messages from other processes, so
//! one scan is kept for as many pages as possible.

use std::ops::ControlFlow;

use async_trait::async_trait;

use super::scan::without_crash_count;
use super::transport::BrokerTransport;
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
        let inner = &self.0;
        if !request.section.is_newest_first() {
            return Ok(Page::default());
        }
        if let Some(page) = inner.snapshots.later_page(request) {
            return Ok(page);
        }
        let _only_scan = inner.listings.lock().await;
        // If the server is away, the scan reports that.
        let counts = inner.broker.counts(inner.leases.in_flight()).await.ok();
        if let Some(page) = inner.snapshots.recent_page(request, counts) {
            return Ok(page);
        }
        let mut snapshot = Snapshot::begin();
        let note = |position: Position, message: Fetched<B>| {
            snapshot.add(position, without_crash_count(message.packet), true);
            ControlFlow::Continue(Some(message.receipt))
        };
        *inner.counts_before_scan.lock() = counts;
        let scanned = inner.scan(request.section.shelf(), note).await;
        *inner.counts_before_scan.lock() = None;
        scanned.map(|()| inner.snapshots.store(snapshot, request))
    }

    async fn get(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        match self.0.snapshots.get(shelf, at) {
            Some(packet) => Ok(Some(packet)),
            None => self.peek(shelf, at).await,
        }
    }
}
