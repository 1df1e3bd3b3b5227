//! The state that senders and workers share besides the queues.
//!
//! Six features need it: deduplication, rate limits, the stop signal, pauses, the list of running
//! workers, and the progress of schedules. [`SharedState`] has the methods that those features call. It
//! builds them on the atomic operations of a [`SharedStateStore`], which SQL, Redis and memory
//! implement. An app with no such store falls back on a [`LocalFile`].

mod local_file;
mod memory;
mod rate_limit;
mod store;

use std::sync::Arc;
use std::time::Duration;

use self::local_file::LocalFile;
use self::memory::MemoryStateStore;
use super::{TransportError, io};
use crate::backoff::Backoff;
use crate::message::{BusError, ErrorKind};

pub(crate) use local_file::LOCAL_FILE;
pub(crate) use rate_limit::{PermitLog, Quota, RateLimit};
pub(crate) use store::{DeduplicationKey, KeyOutcome, Selector, SharedStateStore, Signals, Update};

/// The most bytes in the status that a worker publishes with each heartbeat.
#[cfg(feature = "dashboard")]
pub(crate) const MAX_WORKER_STATUS_LEN: usize = 255;

/// How often a sender checks whether another sender has settled a reserved key.
const RESERVATION_BACKOFF: Backoff =
    Backoff::new(Duration::from_millis(1), Duration::from_millis(100));

/// Where shared state is kept.
#[derive(Clone)]
pub(crate) enum StateLocation {
    Store(Arc<dyn SharedStateStore>),
    LocalFile(Arc<LocalFile>),
}

impl StateLocation {
    pub(crate) fn memory() -> Self {
        Self::Store(Arc::new(MemoryStateStore::default()))
    }

    /// The location to use when no back end has a store.
    pub(crate) fn fallback(does_io: bool) -> Self {
        if does_io { Self::LocalFile(Arc::new(LocalFile::new())) } else { Self::memory() }
    }

    /// The store. Using it creates the local file, if that is the location.
    fn store(&self) -> Result<&dyn SharedStateStore, TransportError> {
        match self {
            Self::Store(store) => Ok(&**store),
            Self::LocalFile(file) => file.store(),
        }
    }

    /// The store, unless it is a local file that nothing has been written to yet.
    fn existing_store(&self) -> Option<&dyn SharedStateStore> {
        match self {
            Self::Store(store) => Some(&**store),
            Self::LocalFile(file) => file.existing_store(),
        }
    }
}

/// A handle to an app's shared state. Each call runs to its end even if its future is dropped.
#[derive(Clone)]
pub(crate) struct SharedState {
    /// The transport whose back end keeps the state. `None` for the app's database.
    pub(crate) transport: Option<Arc<str>>,
    location: StateLocation,
    /// False if the state is in memory, where no other process can reach it.
    pub(crate) does_io: bool,
}

impl SharedState {
    pub(super) fn on_transport(name: Arc<str>, location: StateLocation, does_io: bool) -> Self {
        Self { transport: Some(name), location, does_io }
    }

    #[cfg(feature = "_sql")]
    pub(crate) fn in_database(database: Arc<crate::db::Database>) -> Self {
        let store = Arc::new(super::sql::SqlStateStore::new(database));
        Self { transport: None, location: StateLocation::Store(store), does_io: true }
    }

    /// Shared state for an app that has neither a queue nor a database.
    pub(crate) fn standalone(is_in_memory: bool) -> Self {
        let does_io = !is_in_memory;
        Self::on_transport(LOCAL_FILE.into(), StateLocation::fallback(does_io), does_io)
    }

    /// Whether the state is in the app's database. If so, a unit of work takes its deduplication
    /// keys in its own transaction.
    pub(crate) fn is_in_database(&self) -> bool {
        self.transport.is_none()
    }

    /// Where the state is kept, in words for an error or a log.
    pub(crate) fn location(&self) -> String {
        self.transport
            .as_ref()
            .map_or_else(|| "the app's database".to_owned(), |name| format!("transport `{name}`"))
    }

    /// Wraps an error of the store. `what` completes a sentence that begins with the location.
    pub(crate) fn failed(&self, what: &str, error: TransportError) -> BusError {
        BusError::caused(ErrorKind::Transport, format!("{} {what}", self.location()), error)
    }

    /// Reserves the free keys among `keys` for `timeout`, and returns them.
    ///
    /// While another sender has any of the keys reserved, this waits for that sender to confirm or
    /// release it.
    pub(crate) async fn reserve_keys(
        &self,
        keys: Vec<DeduplicationKey>,
        timeout: Duration,
    ) -> Result<Vec<DeduplicationKey>, TransportError> {
        self.call(|location| async move {
            let mut tries = 0_u32;
            loop {
                if let Some(were_free) = location.store()?.reserve_keys(&keys, timeout).await? {
                    let keys = keys.into_iter().zip(were_free);
                    return Ok(keys
                        .filter_map(|(key, was_free)| was_free.then_some(key))
                        .collect());
                }
                tries = tries.saturating_add(1);
                tokio::time::sleep(RESERVATION_BACKOFF.delay(tries)).await;
            }
        })
        .await
    }

    /// Keeps each key for its time to live, unless another owner has taken it since.
    pub(crate) async fn confirm_keys(
        &self,
        keys: Vec<DeduplicationKey>,
    ) -> Result<(), TransportError> {
        self.call(|location| async move {
            location.store()?.settle_keys(&keys, KeyOutcome::Confirm).await
        })
        .await
    }

    /// Frees each key, unless another owner has taken it since.
    pub(crate) async fn release_keys(
        &self,
        keys: Vec<DeduplicationKey>,
    ) -> Result<(), TransportError> {
        self.call(|location| async move {
            let Some(store) = location.existing_store() else { return Ok(()) };
            store.settle_keys(&keys, KeyOutcome::Release).await
        })
        .await
    }

    /// Takes up to `wanted` permits from a rate limit. With 0 it only reports the quota.
    pub(crate) async fn acquire(
        &self,
        bucket: Arc<str>,
        limit: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError> {
        self.call(|location| async move { location.store()?.acquire(&bucket, limit, wanted).await })
            .await
    }

    /// Tells all running workers to stop, by raising [`Signals::stops`].
    pub(crate) async fn signal_stop(&self) -> Result<(), TransportError> {
        self.call(|location| async move { location.store()?.signal_stop().await }).await
    }

    pub(crate) async fn set_paused(
        &self,
        queue: String,
        is_paused: bool,
    ) -> Result<(), TransportError> {
        self.call(|location| async move { location.store()?.set_paused(&queue, is_paused).await })
            .await
    }

    pub(crate) async fn signals(&self) -> Result<Signals, TransportError> {
        self.call(|location| async move {
            let Some(store) = location.existing_store() else { return Ok(Signals::default()) };
            store.signals().await
        })
        .await
    }

    /// See [`SharedStateStore::skip`].
    pub(crate) fn skip(&self, time: Duration) {
        if let StateLocation::Store(store) = &self.location {
            store.skip(time);
        }
    }

    /// The progress that was last stored for a schedule, or an empty string.
    pub(crate) async fn schedule_progress(
        &self,
        schedule: impl AsRef<str> + Send + 'static,
    ) -> Result<String, TransportError> {
        self.call(|location| async move {
            if matches!(&location, StateLocation::LocalFile(file) if file.is_yet_to_be_created()) {
                return Ok(String::new());
            }
            let selector = Selector::Progress { schedule: schedule.as_ref() };
            Ok(location.store()?.read(selector).await?.pop().unwrap_or_default())
        })
        .await
    }

    /// Replaces a schedule's progress with `new` if it is still `old`. Returns whether it did.
    pub(crate) async fn swap_schedule_progress(
        &self,
        schedule: impl AsRef<str> + Send + 'static,
        old: String,
        new: String,
    ) -> Result<bool, TransportError> {
        self.call(|location| async move {
            let update = Update::Progress { schedule: schedule.as_ref(), old: &old, new: &new };
            location.store()?.write(update).await
        })
        .await
    }

    /// Publishes a worker's status for `ttl`. A `ttl` of zero removes the worker from the list.
    pub(crate) async fn heartbeat(
        &self,
        worker: String,
        status: String,
        ttl: Duration,
    ) -> Result<(), TransportError> {
        self.call(|location| async move {
            // A list of this machine's workers alone would mislead.
            let StateLocation::Store(store) = location else { return Ok(()) };
            store.write(Update::Heartbeat { worker: &worker, status: &status, ttl }).await.map(drop)
        })
        .await
    }

    /// The status of each worker whose last heartbeat has not expired.
    pub(crate) async fn worker_statuses(&self) -> Result<Vec<String>, TransportError> {
        self.call(|location| async move {
            match location {
                StateLocation::Store(store) => store.read(Selector::Workers).await,
                StateLocation::LocalFile(_) => Err(local_file::no_worker_list()),
            }
        })
        .await
    }

    /// Runs a call on the I/O thread, or in place if the state is in memory.
    async fn call<T, F>(&self, call: impl FnOnce(StateLocation) -> F) -> Result<T, TransportError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, TransportError>> + Send + 'static,
    {
        let call = call(self.location.clone());
        if self.does_io { io::run(call).await } else { call.await }
    }
}
