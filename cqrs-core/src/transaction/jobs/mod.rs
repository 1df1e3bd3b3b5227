//! The records of jobs, of groups and of the keys of `Replace`, which senders and workers share.
//!
//! | module | job |
//! |---|---|
//! | [`record`], [`store`] | what is stored, and where |
//! | [`writes`] | stores new records, in the commit that sends their messages |
//! | [`run`], [`read_ahead`] | decides whether a delivered message may run |
//! | [`ending`] | ends a record in its handler's transaction |
//! | [`watcher`] | renews the leases of running jobs, and tells them when they are cancelled |
//! | [`status`], [`waiters`] | reads and cancels a job, and waits for its end |
//! | [`groups`] | finds out when every member of a group has ended |
//! | [`workflows`] | the records, histories and mailboxes of workflows |
//! | [`maintenance`] | finishes what a process that died has left undone |
//!
//! A job ends once, since its record is only ever changed from open to ended. Concurrent reads and
//! writes share a round trip, through a [`Batcher`] for each kind.

mod ending;
mod groups;
mod maintenance;
mod read_ahead;
mod record;
mod run;
mod status;
mod store;
mod waiters;
mod watcher;
pub(crate) mod workflows;
mod writes;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) use self::ending::JobEnding;
pub(crate) use self::read_ahead::ReadAhead;
pub(crate) use self::record::{Ending, FinalCommand, GroupRecord, JobName};
pub use self::record::{GroupOutcome, JobState};
use self::record::{KeyState, KeyUpdate, Note, NoteName, NoteWrite, Record};
pub(crate) use self::run::{Admission, JobRun, MAX_RESULT_BYTES, RunGuard, Ticket};
pub(crate) use self::status::Snapshot;
use self::store::JobStore;
#[cfg(feature = "_sql")]
pub(crate) use self::store::SqlJobStore;
pub(crate) use self::store::{Retention, Store, StuckCount, WorkflowStore};
use self::waiters::Waiters;
pub(crate) use self::waiters::Waiting;
use self::watcher::Watcher;
use self::workflows::{Intake, Known, Loaded};
pub(crate) use self::writes::{JobChange, JobWrites, KeyClaim, Tracking};
use super::AppDatabase;
use crate::clock::Clock;
use crate::message::{BusError, ErrorKind, MessageId};
use crate::transport::{
    Batcher, Outgoing, Queue, SharedState, TransportError, TransportResult, Withdraw, io,
};

/// On SQLite, how long a caller waits for a write that can as well be finished in the background. A
/// handler's transaction may have the write lock for much longer.
const BRIEF_WAIT: Duration = Duration::from_millis(250);

/// The least time between two announcements of ended jobs.
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(2);

/// Learns that a group's final command has been queued.
pub(crate) type SentObserver = Box<dyn Fn(&Queue, &Outgoing) + Send + Sync>;

/// What [`Jobs`] needs from its app.
pub(crate) struct JobsConfig {
    pub(crate) store: Store,
    pub(crate) retention: Retention,
    pub(crate) clock: Clock,
    /// A test app's prefix, so that tests can share a database.
    pub(crate) namespace: Option<String>,
    pub(crate) queues: Vec<Arc<Queue>>,
    /// Those of them from which a cancelled message can be taken.
    pub(crate) withdrawers: Vec<Arc<dyn Withdraw>>,
    /// The queues of workflows, from which timers can be taken, by the workflows' names.
    pub(crate) timers: HashMap<&'static str, Arc<dyn Withdraw>>,
    /// The stores that may hold a job's deduplication key.
    pub(crate) shared_states: Vec<SharedState>,
    pub(crate) on_sent: SentObserver,
}

/// An app's access to the records of its jobs.
pub(crate) struct Jobs {
    config: JobsConfig,
    records: Batcher<JobName, Option<Record>>,
    open_checks: Batcher<JobName, Option<Instant>>,
    endings: Batcher<(JobName, Ending), Option<JobState>>,
    keys: Batcher<String, Option<KeyState>>,
    key_updates: Batcher<KeyUpdate, ()>,
    notes: Batcher<NoteName, Option<Note>>,
    note_writes: Batcher<NoteWrite, bool>,
    group_checks: Batcher<MessageId, ()>,
    instances: Batcher<(MessageId, Known), Option<Loaded>>,
    intakes: Batcher<Vec<Intake>, ()>,
    announcements: Batcher<(), ()>,
    announces: bool,
    /// For each open group that this process has looked at, the number of its first open member.
    group_cursors: Mutex<HashMap<MessageId, u32>>,
    watcher: Watcher,
    waiters: Waiters,
}

/// Makes a [`Batcher`] whose call has the store, the items and the time.
macro_rules! batcher {
    ($config:ident, |$store:ident, $items:ident, $now:pat_param| $call:expr) => {{
        let (store, clock) = ($config.store.get(), $config.clock.clone());
        Batcher::new($config.store.memory().is_none(), move |$items: Vec<_>| {
            let ($store, $now) = (Arc::clone(&store), clock.queue_millis());
            async move { $call }
        })
    }};
}

impl Jobs {
    /// Connects to nothing.
    pub(crate) fn new(config: JobsConfig) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            #[cfg(feature = "_sql")]
            if let Some(store) = config.store.sql() {
                store.app_database.set_jobs(this);
            }
            let this = this.clone();
            Self {
                records: batcher!(config, |store, names, now| store.records(&names, now).await),
                open_checks: batcher!(config, |store, names, now| {
                    let (are_open, found_at) = (store.are_open(&names, now).await?, Instant::now());
                    Ok(are_open.into_iter().map(|is_open| is_open.then_some(found_at)).collect())
                }),
                endings: batcher!(config, |store, all, now| store.end(&all, now).await),
                keys: batcher!(config, |store, keys, _| store.keys(&keys).await),
                key_updates: batcher!(config, |store, all, _| {
                    store.update_keys(&all).await.map(|()| vec![(); all.len()])
                }),
                notes: batcher!(config, |store, names, _| store.notes(&names).await),
                note_writes: batcher!(config, |store, all, _| store.write_notes(&all).await),
                instances: batcher!(config, |store, wanted, _| store.load(&wanted).await),
                intakes: batcher!(config, |store, all, now| {
                    let intakes: Vec<Intake> = all.concat();
                    store.take_in(&intakes, now, false).await.map(|()| vec![(); all.len()])
                }),
                announcements: batcher!(config, |store, all, _| {
                    let announced = store.announce().await;
                    tokio::time::sleep(ANNOUNCEMENT_INTERVAL).await;
                    announced.map(|()| all)
                }),
                group_checks: Batcher::new(config.store.memory().is_none(), move |ids| {
                    groups::check_each(this.clone(), ids)
                }),
                announces: config.store.get().announces(),
                group_cursors: Mutex::default(),
                watcher: Watcher::default(),
                waiters: Waiters::default(),
                config,
            }
        })
    }

    pub(crate) fn store(&self) -> &Store {
        &self.config.store
    }

    pub(crate) fn does_io(&self) -> bool {
        self.config.store.memory().is_none()
    }

    /// The database in whose transactions records are written. It is the app's own, if the app has one.
    pub(crate) fn database(&self) -> Option<&Arc<AppDatabase>> {
        #[cfg(feature = "_sql")]
        return Some(&self.config.store.sql()?.app_database);
        #[cfg(not(feature = "_sql"))]
        None
    }

    pub(crate) fn has_one_writer(&self) -> bool {
        self.config.store.has_one_writer()
    }

    pub(crate) fn retention(&self) -> Retention {
        self.config.retention
    }

    pub(crate) fn now(&self) -> i64 {
        self.config.clock.queue_millis()
    }

    /// The name under which a key of `Replace` is stored.
    pub(crate) fn key_name(&self, key: &str) -> String {
        [self.config.namespace.as_deref().unwrap_or_default(), key].concat()
    }

    /// Runs `work` to its end: on the I/O thread, or in place if the store is in memory.
    async fn call<T, F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) -> TransportResult<T>
    where
        T: Send + 'static,
        F: Future<Output = TransportResult<T>> + Send + 'static,
    {
        let work = work(Arc::clone(self));
        if self.does_io() { io::run(work).await } else { work.await }
    }

    /// Like [`call`](Self::call), for work that nobody may be kept waiting for by a handler's
    /// transaction. Returns `None` if it goes on in the background.
    async fn call_briefly<T, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> TransportResult<Option<T>>
    where
        T: Send + 'static,
        F: Future<Output = TransportResult<T>> + Send + 'static,
    {
        if !self.has_one_writer() {
            return self.call(work).await.map(Some);
        }
        // On the I/O thread's clock, which no test has paused.
        let work = work(Arc::clone(self));
        io::run(async {
            match tokio::time::timeout(BRIEF_WAIT, tokio::spawn(work)).await {
                Ok(ended) => ended.map_err(|_| io::interrupted())?.map(Some),
                Err(_) => Ok(None),
            }
        })
        .await
    }

    fn backend(&self) -> Arc<dyn JobStore> {
        self.config.store.get()
    }

    /// Ends a job unless it has ended. Returns its state afterwards, or `None` if it has no record.
    pub(crate) async fn end(
        &self,
        name: JobName,
        ending: Ending,
    ) -> TransportResult<Option<JobState>> {
        let state = self.endings.submit((name, ending.clone())).await?;
        if state == Some(ending.state) {
            self.tell_ended(name, ending);
        }
        Ok(state)
    }

    /// Wakes those who wait for a job that this process has ended.
    fn tell_ended(&self, name: JobName, ending: Ending) {
        if let Some(follower) = &ending.follower {
            self.notify_workflow(&follower.workflow);
        }
        if name.member.is_none() {
            self.waiters.wake(name, Some(ending));
            if self.announces {
                self.announcements.submit_unless_pending(());
            }
        }
    }

    /// Closes the store's connections. A later use opens new ones.
    pub(crate) async fn close(&self) {
        self.waiters.stop_lingering();
        #[cfg(feature = "_sql")]
        if let Some(store) = self.config.store.sql() {
            store.close().await;
        }
    }
}

/// The error for a store that could not be read or written.
pub(crate) fn store_failed(error: TransportError) -> BusError {
    BusError::caused(ErrorKind::Database, "cannot reach the records of jobs", error)
}
