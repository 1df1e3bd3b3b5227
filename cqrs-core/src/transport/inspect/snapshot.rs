//! Pages through a shelf that can only be read whole. One reading serves many pages and searches.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Entry, MAX_PAGE_BYTES, Page, PageRequest};
use crate::codec::{History, Packet, header};
use crate::transport::{Counts, Position, Shelf};

/// Beyond this many bytes of bodies, a snapshot keeps only headers.
const MAX_BODY_BYTES: usize = 256 << 20;

/// While a shelf's length stays the same, a snapshot lasts this many times as long as it took to read.
const LIFETIME_FACTOR: u32 = 50;

/// Once the length has changed, it lasts this many times as long as it took beyond [`QUICK_READING`].
const OUTDATED_LIFETIME_FACTOR: u32 = 5;
const QUICK_READING: Duration = Duration::from_secs(1);

/// The least time for which the further pages of a listing come from the snapshot of its first.
const MIN_RETENTION: Duration = Duration::from_secs(60);

/// The messages of one shelf.
pub(crate) struct Snapshot {
    /// In a [`SnapshotCache`], newest first.
    entries: Vec<Entry>,
    body_bytes: usize,
    began: Instant,
    took: Duration,
}

impl Snapshot {
    pub(crate) fn begin() -> Self {
        Self { entries: Vec::new(), body_bytes: 0, began: Instant::now(), took: Duration::ZERO }
    }

    pub(crate) fn add(&mut self, position: Position, mut packet: Packet, has_body: bool) {
        self.body_bytes += packet.body.len();
        let lacks_body = !has_body || self.body_bytes > MAX_BODY_BYTES;
        // A copy, since the body may be a slice of a much larger buffer.
        packet.body = if lacks_body { Vec::new() } else { packet.body.to_vec() }.into();
        let failed_at = History::from_packet(&packet).errors.last().map_or(0, |error| error.at);
        let id = packet.header(header::ID).unwrap_or_default();
        // Within one second, ids are in the order in which the messages were sent.
        let cursor = format!("{failed_at:020} {id:.36} {position}");
        self.entries.push(Entry { lacks_body, ..Entry::new(position, cursor, packet) });
    }

    fn age(&self) -> Duration {
        self.began.elapsed().saturating_sub(self.took)
    }

    fn is_retained(&self) -> bool {
        self.age() < MIN_RETENTION.max(LIFETIME_FACTOR * self.took)
    }

    fn page(&self, request: &PageRequest) -> Page {
        let is_passed =
            |entry: &Entry| request.after.as_ref().is_some_and(|after| entry.cursor >= *after);
        let is_wanted = |entry: &&Entry| {
            let id = entry.packet.header(header::ID);
            request.ids.is_empty() || request.ids.iter().any(|it| Some(it.as_str()) == id)
        };
        let (mut page, mut bytes) = (Page::default(), 0);
        let rest = &self.entries[self.entries.partition_point(is_passed)..];
        for entry in rest.iter().filter(is_wanted) {
            if page.entries.len() == request.most || bytes >= MAX_PAGE_BYTES {
                page.next = page.entries.last().map(|last| last.cursor.clone());
                break;
            }
            bytes += entry.packet.size();
            page.entries.push(entry.clone());
        }
        page
    }
}

/// The latest snapshot of each shelf.
#[derive(Default)]
pub(crate) struct SnapshotCache(Mutex<[Option<Snapshot>; 2]>);

impl SnapshotCache {
    /// A later page of a listing, if the snapshot is still there.
    pub(crate) fn later_page(&self, request: &PageRequest) -> Option<Page> {
        request.after.as_ref()?;
        let all = self.0.lock();
        let snapshot = all[request.section.shelf() as usize].as_ref();
        snapshot.filter(|it| it.is_retained()).map(|it| it.page(request))
    }

    /// A page, if the snapshot is recent enough for a shelf that has these `counts` now.
    pub(crate) fn recent_page(
        &self,
        request: &PageRequest,
        counts: Option<Counts>,
    ) -> Option<Page> {
        let shelf = request.section.shelf();
        let length = counts.map(|it| if shelf == Shelf::Failed { it.failed } else { it.ready });
        let all = self.0.lock();
        let snapshot = all[shelf as usize].as_ref()?;
        let lifetime = match length == Some(snapshot.entries.len() as u64) {
            true => LIFETIME_FACTOR * snapshot.took,
            false => OUTDATED_LIFETIME_FACTOR * snapshot.took.saturating_sub(QUICK_READING),
        };
        (snapshot.age() < lifetime).then(|| snapshot.page(request))
    }

    /// Keeps a snapshot that has just been read, and returns a page of it.
    pub(crate) fn store(&self, mut snapshot: Snapshot, request: &PageRequest) -> Page {
        snapshot.entries.sort_unstable_by(|a, b| b.cursor.cmp(&a.cursor));
        snapshot.took = snapshot.began.elapsed();
        let page = snapshot.page(request);
        self.0.lock()[request.section.shelf() as usize] = Some(snapshot);
        page
    }

    /// The message at a position, if a snapshot has it with its body.
    pub(crate) fn get(&self, shelf: Shelf, at: &Position) -> Option<Packet> {
        let all = self.0.lock();
        let snapshot = all[shelf as usize].as_ref().filter(|it| it.is_retained())?;
        let entry = snapshot.entries.iter().find(|it| it.position == *at && !it.lacks_body)?;
        Some(entry.packet.clone())
    }

    /// Drops the messages that this process is about to change.
    pub(crate) fn forget(&self, shelf: Shelf, positions: &[Position]) {
        if let Some(snapshot) = &mut self.0.lock()[shelf as usize] {
            let positions: HashSet<_> = positions.iter().collect();
            snapshot.entries.retain(|entry| !positions.contains(&entry.position));
        }
    }

    /// Frees the memory of the snapshots that are too old for any use.
    pub(crate) fn drop_expired(&self) {
        for slot in &mut *self.0.lock() {
            slot.take_if(|snapshot| !snapshot.is_retained());
        }
    }
}
