//! The event store in memory, with units of work that commit or roll back as in a database.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, OwnedMutexGuard, watch};

use super::{Checkpoint, Journal, Overview, Record, Snapshot, Stream};
use crate::bus::outbound::send::{self, OutboundMessage};
use crate::bus::storage::{Level, Storage};
use crate::message::{BusError, ErrorKind};

type Lock = Arc<tokio::sync::Mutex<()>>;

#[derive(Default)]
pub(crate) struct MemoryJournal {
    state: Mutex<State>,
    /// A unit holds it from its first append to its end.
    writer: Lock,
}

#[derive(Default)]
struct State {
    /// By position.
    events: Vec<Record>,
    /// The places of each stream's events among those.
    streams: HashMap<Stream, Vec<usize>>,
    snapshots: HashMap<Stream, Snapshot>,
    projections: HashMap<&'static str, (Lock, Checkpoint)>,
}

enum Change {
    Event(Stream, Record),
    Snapshot(Stream, Snapshot),
    Checkpoint(&'static str, u64),
}

struct Unit {
    journal: Arc<MemoryJournal>,
    /// Each with the levels around it. It is undone with any of them.
    changes: Mutex<Vec<(Vec<Fate>, Change)>>,
    writing: OnceCell<()>,
    locks: Mutex<Vec<OwnedMutexGuard<()>>>,
    news: Mutex<Option<watch::Sender<()>>>,
}

/// Whether a level has been kept.
type Fate = Arc<AtomicBool>;

struct Savepoint {
    unit: Arc<Unit>,
    /// Its own comes last.
    path: Vec<Fate>,
}

impl Savepoint {
    fn of(level: &dyn Level) -> &Self {
        (level as &dyn Any).downcast_ref().expect("the journal has made the level")
    }

    fn change(&self, change: Change) {
        self.unit.changes.lock().push((self.path.clone(), change));
    }

    fn own(&self) -> &Fate {
        &self.path[self.path.len() - 1]
    }
}

impl State {
    fn stream(&self, stream: &Stream, version: u64) -> impl ExactSizeIterator<Item = &Record> {
        let places: &[usize] = self.streams.get(stream).map_or(&[], Vec::as_slice);
        places[version.min(places.len() as u64) as usize..].iter().map(|at| &self.events[*at])
    }

    fn all(&self, position: u64, most: usize) -> Vec<Record> {
        self.events[position.min(self.events.len() as u64) as usize..]
            .iter()
            .take(most)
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
            Change::Snapshot(stream, snapshot) => drop(self.snapshots.insert(stream, snapshot)),
            Change::Checkpoint(name, position) => {
                self.projections.entry(name).or_default().1 =
                    Checkpoint { position, ..Checkpoint::default() }
            }
        }
    }
}

impl Unit {
    fn unsaved(&self, stream: &Stream, mut each: impl FnMut(&Record)) {
        for (_, change) in self.changes.lock().iter() {
            match change {
                Change::Event(own, record) if own == stream => each(record),
                _ => {}
            }
        }
    }

    /// A sibling under `join!` may have built on events that were then rolled back.
    fn has_gap(&self) -> bool {
        let (changes, state) = (self.changes.lock(), self.journal.state.lock());
        let mut versions = HashMap::new();
        changes.iter().any(|(_, change)| {
            let Change::Event(stream, record) = change else { return false };
            record.version
                != 1 + versions
                    .insert(stream, record.version)
                    .unwrap_or(state.stream(stream, 0).len() as u64)
        })
    }
}

#[async_trait]
impl Storage for MemoryJournal {
    fn open_unit(self: Arc<Self>) -> Arc<dyn Level> {
        let unit = Unit {
            journal: self,
            changes: Mutex::default(),
            writing: OnceCell::new(),
            locks: Mutex::default(),
            news: Mutex::default(),
        };
        Arc::new(Savepoint { unit: Arc::new(unit), path: vec![Fate::default()] })
    }
}

#[async_trait]
impl Level for Savepoint {
    fn nest(self: Arc<Self>) -> Arc<dyn Level> {
        Arc::new(Self {
            unit: Arc::clone(&self.unit),
            path: self.path.iter().cloned().chain([Fate::default()]).collect(),
        })
    }

    fn keep(&self) -> Result<(), BusError> {
        self.own().store(true, Ordering::Relaxed);
        Ok(())
    }

    fn undo(&self) {
        if !self.own().load(Ordering::Relaxed) {
            self.unit
                .changes
                .lock()
                .retain(|(path, _)| !path.iter().any(|level| Arc::ptr_eq(level, self.own())));
            if self.path.len() == 1 {
                self.unit.locks.lock().clear();
            }
        }
    }

    fn after_commit(&self, news: &watch::Sender<()>) {
        *self.unit.news.lock() = Some(news.clone());
    }

    fn seal(&self, _: bool) -> Result<bool, BusError> {
        self.keep().map(|()| !self.unit.locks.lock().is_empty())
    }

    async fn commit(&self, sends: &mut Vec<OutboundMessage>, _: bool) -> Result<(), BusError> {
        let _locks: Vec<OwnedMutexGuard<()>> = std::mem::take(&mut self.unit.locks.lock());
        if self.unit.has_gap() {
            return Err(BusError::new(
                ErrorKind::Database,
                "events were saved on top of others that were rolled back; save to one stream in turn",
            ));
        }
        send::write(sends).await?;
        let changes: Vec<(Vec<Fate>, Change)> = std::mem::take(&mut self.unit.changes.lock());
        let mut state = self.unit.journal.state.lock();
        changes.into_iter().for_each(|(_, change)| state.apply(change));
        self.unit.news.lock().iter().for_each(|news| news.send_replace(()));
        Ok(())
    }
}

#[async_trait]
impl Journal for MemoryJournal {
    async fn read(
        &self,
        unit: &dyn Level,
        stream: &Stream,
        version: u64,
        most: usize,
    ) -> Result<Vec<Record>, BusError> {
        let mut page: Vec<Record> =
            self.state.lock().stream(stream, version).take(most).cloned().collect();
        Savepoint::of(unit).unit.unsaved(stream, |record| {
            page.extend((record.version > version && page.len() < most).then(|| record.clone()))
        });
        Ok(page)
    }

    async fn append(
        &self,
        unit: &dyn Level,
        stream: &Stream,
        expected: u64,
        records: &[Record],
    ) -> Result<bool, BusError> {
        let level = Savepoint::of(unit);
        let lock = || async {
            let guard = Arc::clone(&self.writer).lock_owned().await;
            level.unit.locks.lock().push(guard);
        };
        level.unit.writing.get_or_init(lock).await;
        let mut latest = self.state.lock().stream(stream, 0).len() as u64;
        level.unit.unsaved(stream, |record| latest = record.version);
        if latest == expected {
            records
                .iter()
                .for_each(|record| level.change(Change::Event(stream.clone(), record.clone())));
        }
        Ok(latest == expected)
    }

    async fn snapshot(&self, _: &dyn Level, stream: &Stream) -> Result<Option<Snapshot>, BusError> {
        Ok(self.state.lock().snapshots.get(stream).cloned())
    }

    async fn keep_snapshot(
        &self,
        unit: &dyn Level,
        stream: &Stream,
        snapshot: &Snapshot,
    ) -> Result<(), BusError> {
        Savepoint::of(unit).change(Change::Snapshot(stream.clone(), snapshot.clone()));
        Ok(())
    }

    async fn committed(
        &self,
        stream: Option<Stream>,
        after: u64,
        most: usize,
    ) -> Result<Vec<Record>, BusError> {
        let state = self.state.lock();
        Ok(stream.map_or_else(
            || state.all(after, most),
            |stream| state.stream(&stream, after).take(most).cloned().collect(),
        ))
    }

    async fn overview(&self) -> Result<Overview, BusError> {
        let state = self.state.lock();
        let checkpoints = state.projections.iter().map(|(name, (_, checkpoint))| Checkpoint {
            name: (*name).to_owned(),
            ..checkpoint.clone()
        });
        Ok(Overview { head: state.events.len() as u64, checkpoints: checkpoints.collect() })
    }

    async fn enrol(&self, projection: &'static str) -> Result<(), BusError> {
        self.state.lock().projections.entry(projection).or_default();
        Ok(())
    }

    async fn take_projection(
        &self,
        unit: &dyn Level,
        projection: &'static str,
        waits: bool,
        most: usize,
    ) -> Result<Option<(u64, Vec<Record>)>, BusError> {
        let lock = Arc::clone(&self.state.lock().projections.entry(projection).or_default().0);
        let guard = if waits { Some(lock.lock_owned().await) } else { lock.try_lock_owned().ok() };
        Ok(guard.map(|guard| {
            Savepoint::of(unit).unit.locks.lock().push(guard);
            let state = self.state.lock();
            let position = state.projections[projection].1.position;
            (position, state.all(position, most))
        }))
    }

    async fn move_checkpoint(
        &self,
        unit: &dyn Level,
        projection: &'static str,
        position: u64,
    ) -> Result<(), BusError> {
        Savepoint::of(unit).change(Change::Checkpoint(projection, position));
        Ok(())
    }

    async fn note_failure(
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
            (checkpoint.failures, checkpoint.error) = (checkpoint.failures + 1, error);
        }
        Ok(())
    }
}
