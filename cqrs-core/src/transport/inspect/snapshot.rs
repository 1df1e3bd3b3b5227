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

/// For a reader that [polls](PageRequest::polls), it lasts at least this long then.
const MIN_POLLED_LIFETIME: Duration = Duration::from_secs(15);

/// Once the length has changed, it serves only readers that poll, for this many times as long as it took
/// beyond [`QUICK_READING`].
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

    pub(crate) fn get(&self, at: &Position) -> Option<Entry> {
        self.entries.iter().find(|entry| entry.position == *at).cloned()
    }

    pub(crate) fn page(&self, request: &PageRequest) -> Page {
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

    /// Reads the snapshot, if it is recent enough for a shelf that has these `counts` now. If the shelf has
    /// changed since, this also returns the snapshot's age.
    pub(crate) fn read_recent<T>(
        &self,
        shelf: Shelf,
        counts: Option<Counts>,
        polls: bool,
        read: impl FnOnce(&Snapshot) -> T,
    ) -> Option<(T, Option<Duration>)> {
        let length = counts.map(|it| if shelf == Shelf::Failed { it.failed } else { it.ready });
        let all = self.0.lock();
        let snapshot = all[shelf as usize].as_ref()?;
        let (age, took) = (snapshot.age(), snapshot.took);
        let is_outdated = length != Some(snapshot.entries.len() as u64);
        let lifetime = match (is_outdated, polls) {
            (false, false) => LIFETIME_FACTOR * took,
            (false, true) => MIN_POLLED_LIFETIME.max(LIFETIME_FACTOR * took),
            (true, false) => Duration::ZERO,
            (true, true) => OUTDATED_LIFETIME_FACTOR * took.saturating_sub(QUICK_READING),
        };
        (age < lifetime).then(|| (read(snapshot), is_outdated.then_some(age + took)))
    }

    /// Reads a snapshot that has just been taken, and keeps it.
    pub(crate) fn store<T>(
        &self,
        shelf: Shelf,
        mut snapshot: Snapshot,
        read: impl FnOnce(&Snapshot) -> T,
    ) -> T {
        snapshot.entries.sort_unstable_by(|a, b| b.cursor.cmp(&a.cursor));
        snapshot.took = snapshot.began.elapsed();
        read(self.0.lock()[shelf as usize].insert(snapshot))
    }

    /// Whether the snapshot has the message at a position, but not its body.
    pub(crate) fn lacks_body(&self, shelf: Shelf, at: &Position) -> bool {
        let all = self.0.lock();
        all[shelf as usize].as_ref().and_then(|it| it.get(at)).is_some_and(|it| it.lacks_body)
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
