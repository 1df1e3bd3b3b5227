//! The in-memory event store, for tests and for apps with `events_in_memory`.
//!
//! It imitates a database's transactions: each unit of work buffers its changes, and applies them
//! when it commits.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, OwnedMutexGuard};

use super::{Checkpoint, EventStoreBackend, Overview, Record, Snapshot, Stream};
use crate::bus::{Scope, UnitId};
use crate::message::{BusError, ErrorKind};
use crate::sourcing::RawEvent;
use crate::transaction::Participant;

type Lock = Arc<tokio::sync::Mutex<()>>;

#[derive(Default)]
pub(crate) struct MemoryBackend {
    state: Arc<Mutex<State>>,
    /// The units of work that have changes or locks.
    units: Mutex<HashMap<UnitId, Weak<Uncommitted>>>,
    /// A unit of work holds this lock from its first append until it ends.
    writer: Lock,
}

/// The committed data.
#[derive(Default)]
struct State {
    /// All events, in the order of their positions.
    events: Vec<Record>,
    /// For each stream, the indexes of its events in `events`.
    streams: HashMap<Stream, Vec<usize>>,
    snapshots: HashMap<Stream, Snapshot>,
    projections: HashMap<&'static str, (Lock, Checkpoint)>,
}

enum Change {
    Event(Stream, Record),
    /// With a checksum, it takes effect only if the stored snapshot has that.
    Snapshot(Stream, Snapshot, Option<i64>),
    /// Replaces the event with this version.
    Replacement(Stream, u64, RawEvent),
    Checkpoint(&'static str, u64),
}

/// One unit of work's changes and locks. The unit's root scope owns it.
struct Uncommitted {
    state: Arc<Mutex<State>>,
    changes: Mutex<Vec<(Weak<ChangeToken>, Change)>>,
    has_writer_lock: OnceCell<()>,
    has_projection_locks: OnceCell<()>,
    locks: Mutex<Vec<OwnedMutexGuard<()>>>,
}

/// Enlisted in the scope that makes a change. A rollback drops it, which undoes the change.
struct ChangeToken;

impl Participant for ChangeToken {}

impl MemoryBackend {
    fn find(&self, scope: &Scope) -> Option<Arc<Uncommitted>> {
        self.units.lock().get(&scope.unit_id())?.upgrade()
    }

    fn find_or_enlist(&self, scope: &Scope) -> Result<Arc<Uncommitted>, BusError> {
        let mut units = self.units.lock();
        units.retain(|_, unit| unit.strong_count() > 0);
        if let Some(unit) = units.get(&scope.unit_id()).and_then(Weak::upgrade) {
            return Ok(unit);
        }
        let unit = Arc::new(Uncommitted {
            state: Arc::clone(&self.state),
            changes: Mutex::default(),
            has_writer_lock: OnceCell::new(),
            has_projection_locks: OnceCell::new(),
            locks: Mutex::default(),
        });
        scope.root().enlist(Arc::clone(&unit) as _)?;
        units.insert(scope.unit_id(), Arc::downgrade(&unit));
        Ok(unit)
    }

    async fn lock_for_writing(&self, scope: &Scope) -> Result<Arc<Uncommitted>, BusError> {
        let uncommitted = self.find_or_enlist(scope)?;
        let lock = || async {
            let guard = Arc::clone(&self.writer).lock_owned().await;
            uncommitted.locks.lock().push(guard);
        };
        uncommitted.has_writer_lock.get_or_init(lock).await;
        Ok(uncommitted)
    }

    fn change(
        &self,
        scope: &Scope,
        changes: impl IntoIterator<Item = Change>,
    ) -> Result<(), BusError> {
        let unit = self.find_or_enlist(scope)?;
        let token = Arc::new(ChangeToken);
        unit.changes
            .lock()
            .extend(changes.into_iter().map(|change| (Arc::downgrade(&token), change)));
        scope.enlist(token)
    }
}

impl Snapshot {
    fn may_replace(stored: Option<&Self>, seen: Option<i64>) -> bool {
        seen.is_none_or(|seen| seen == stored.map_or(0, |stored| stored.checksum))
    }
}

impl State {
    fn stream(&self, stream: &Stream, version: u64) -> impl ExactSizeIterator<Item = &Record> {
        let indexes: &[usize] = self.streams.get(stream).map_or(&[], Vec::as_slice);
        indexes[version.min(indexes.len() as u64) as usize..]
            .iter()
            .map(|index| &self.events[*index])
    }

    fn all(&self, position: u64, limit: usize) -> Vec<Record> {
        self.events[position.min(self.events.len() as u64) as usize..]
            .iter()
            .take(limit)
            .cloned()
            .collect()
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Event(stream, record) => {
                let recorded_at = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
                self.streams.entry(stream).or_default().push(self.events.len());
                self.events.push(Record {
                    position: self.events.len() as u64 + 1,
                    recorded_at,
                    ..record
                });
            }
            Change::Snapshot(stream, snapshot, seen) => {
                if Snapshot::may_replace(self.snapshots.get(&stream), seen) {
                    self.snapshots.insert(stream, snapshot);
                }
            }
            Change::Replacement(stream, version, event) => {
                let index = self.streams.get(&stream).and_then(|all| all.get(version as usize - 1));
                if let Some(index) = index {
                    self.events[*index].event = event;
                }
            }
            Change::Checkpoint(name, position) => {
                self.projections.entry(name).or_default().1 =
                    Checkpoint { position, ..Checkpoint::default() }
            }
        }
    }
}

impl Uncommitted {
    /// The changes that have not been rolled back.
    fn changes(&self) -> parking_lot::MutexGuard<'_, Vec<(Weak<ChangeToken>, Change)>> {
        let mut changes = self.changes.lock();
        changes.retain(|(token, _)| token.strong_count() > 0);
        changes
    }

    fn visit_events(&self, stream: &Stream, mut visit: impl FnMut(&Record)) {
        for (_, change) in self.changes().iter() {
            match change {
                Change::Event(own, record) if own == stream => visit(record),
                _ => {}
            }
        }
    }
}

impl Participant for Uncommitted {
    /// Checks that each stream's versions have no gaps. A handler under `join!` may have appended
    /// after a sibling's events, which were then rolled back.
    fn validate(&self) -> Result<(), BusError> {
        let changes = self.changes();
        let state = self.state.lock();
        let mut versions = HashMap::new();
        for (_, change) in changes.iter() {
            let Change::Event(stream, record) = change else { continue };
            let before = versions.insert(stream, record.version);
            if record.version != 1 + before.unwrap_or(state.stream(stream, 0).len() as u64) {
                let text = "events were saved on top of others that were rolled back; save to one stream in turn";
                return Err(BusError::new(ErrorKind::Database, text));
            }
        }
        Ok(())
    }

    fn after_commit(&self) {
        let changes = std::mem::take(&mut *self.changes());
        let mut state = self.state.lock();
        for (_, change) in changes {
            state.apply(change);
        }
        self.locks.lock().clear();
    }
}

#[async_trait]
impl EventStoreBackend for MemoryBackend {
    async fn read(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        limit: usize,
    ) -> Result<Vec<Record>, BusError> {
        let mut page: Vec<_> =
            self.state.lock().stream(stream, version).take(limit).cloned().collect();
        if let Some(uncommitted) = self.find(scope) {
            uncommitted.visit_events(stream, |record| {
                if record.version > version && page.len() < limit {
                    page.push(record.clone());
                }
            });
            for (_, change) in uncommitted.changes().iter() {
                if let Change::Replacement(own, version, event) = change
                    && own == stream
                    && let Some(record) = page.iter_mut().find(|it| it.version == *version)
                {
                    record.event = event.clone();
                }
            }
        }
        Ok(page)
    }

    async fn append(
        &self,
        scope: &Scope,
        stream: &Stream,
        expected: u64,
        records: &[Record],
    ) -> Result<bool, BusError> {
        let uncommitted = self.lock_for_writing(scope).await?;
        let mut latest = self.state.lock().stream(stream, 0).len() as u64;
        uncommitted.visit_events(stream, |record| latest = record.version);
        if latest == expected {
            self.change(
                scope,
                records.iter().map(|record| Change::Event(stream.clone(), record.clone())),
            )?;
        }
        Ok(latest == expected)
    }

    async fn snapshot(&self, scope: &Scope, stream: &Stream) -> Result<Option<Snapshot>, BusError> {
        let mut latest = self.state.lock().snapshots.get(stream).cloned();
        if let Some(uncommitted) = self.find(scope) {
            for (_, change) in uncommitted.changes().iter() {
                if let Change::Snapshot(own, snapshot, seen) = change
                    && own == stream
                    && Snapshot::may_replace(latest.as_ref(), *seen)
                {
                    latest = Some(snapshot.clone());
                }
            }
        }
        Ok(latest)
    }

    async fn save_snapshot(
        &self,
        scope: &Scope,
        stream: &Stream,
        snapshot: &Snapshot,
        seen: i64,
    ) -> Result<(), BusError> {
        self.change(scope, [Change::Snapshot(stream.clone(), snapshot.clone(), Some(seen))])
    }

    async fn begin_rewrite(&self, scope: &Scope, stream: &Stream) -> Result<(), BusError> {
        let uncommitted = self.lock_for_writing(scope).await?;
        let all: Vec<Lock> =
            self.state.lock().projections.values().map(|(lock, _)| Arc::clone(lock)).collect();
        let lock_all = || async {
            for lock in all {
                let guard = lock.lock_owned().await;
                uncommitted.locks.lock().push(guard);
            }
        };
        uncommitted.has_projection_locks.get_or_init(lock_all).await;
        self.change(scope, [Change::Snapshot(stream.clone(), Snapshot::tombstone(), None)])
    }

    async fn replace(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        event: RawEvent,
    ) -> Result<(), BusError> {
        self.change(scope, [Change::Replacement(stream.clone(), version, event)])
    }

    async fn read_committed(
        &self,
        stream: Option<Stream>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Record>, BusError> {
        let state = self.state.lock();
        Ok(stream.map_or_else(
            || state.all(after, limit),
            |stream| state.stream(&stream, after).take(limit).cloned().collect(),
        ))
    }

    async fn scan(&self, after: u64, limit: usize) -> Result<Vec<(u64, Record)>, BusError> {
        Ok(self
            .state
            .lock()
            .all(after, limit)
            .into_iter()
            .map(|record| (record.position, record))
            .collect())
    }

    async fn overview(&self) -> Result<Overview, BusError> {
        let state = self.state.lock();
        let checkpoints = state.projections.iter().map(|(name, (_, checkpoint))| Checkpoint {
            name: (*name).to_owned(),
            ..checkpoint.clone()
        });
        Ok(Overview { head: state.events.len() as u64, checkpoints: checkpoints.collect() })
    }

    async fn has_event(
        &self,
        aggregate: Arc<str>,
        names: Vec<&'static str>,
    ) -> Result<bool, BusError> {
        let is_it = |it: &Record| it.aggregate == aggregate && names.contains(&&*it.event.name);
        Ok(self.state.lock().events.iter().any(is_it))
    }

    async fn register_projection(&self, projection: &'static str) -> Result<(), BusError> {
        self.state.lock().projections.entry(projection).or_default();
        Ok(())
    }

    async fn lock_projection(
        &self,
        scope: &Scope,
        projection: &'static str,
        wait: bool,
        limit: usize,
    ) -> Result<Option<(u64, Vec<Record>)>, BusError> {
        let lock = Arc::clone(&self.state.lock().projections.entry(projection).or_default().0);
        let guard = if wait { Some(lock.lock_owned().await) } else { lock.try_lock_owned().ok() };
        let uncommitted = self.find_or_enlist(scope)?;
        Ok(guard.map(|guard| {
            uncommitted.locks.lock().push(guard);
            let state = self.state.lock();
            let position = state.projections[projection].1.position;
            (position, state.all(position, limit))
        }))
    }

    async fn save_checkpoint(
        &self,
        scope: &Scope,
        projection: &'static str,
        position: u64,
    ) -> Result<(), BusError> {
        self.change(scope, [Change::Checkpoint(projection, position)])
    }

    async fn record_failure(
        &self,
        projection: &'static str,
        position: u64,
        error: String,
    ) -> Result<(), BusError> {
        if let Some((_, checkpoint)) = self
            .state
            .lock()
            .projections
            .get_mut(projection)
            .filter(|(_, checkpoint)| checkpoint.position == position)
        {
            checkpoint.failures += 1;
            checkpoint.error = error;
        }
        Ok(())
    }
}
