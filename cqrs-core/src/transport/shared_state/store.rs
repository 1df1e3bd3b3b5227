//! The atomic operations that a back end provides in order to keep shared state.

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;

use super::{Quota, RateLimit};
use crate::transport::TransportError;

/// A back end that can keep shared state. Each call is atomic across all processes.
///
/// Workers of different releases share one store, so its rows and keys are stored data.
#[async_trait]
pub(crate) trait SharedStateStore: Send + Sync {
    /// Reserves each free key for `timeout`, and returns for each key whether it was free.
    ///
    /// If any of the keys is reserved and not yet confirmed, this reserves none and returns `None`.
    async fn reserve_keys(
        &self,
        keys: &[DeduplicationKey],
        timeout: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError>;

    /// Confirms or releases each key that still belongs to its owner.
    async fn settle_keys(
        &self,
        keys: &[DeduplicationKey],
        outcome: KeyOutcome,
    ) -> Result<(), TransportError>;

    /// Takes up to `wanted` permits from a rate limit. With 0 it takes none and reports the quota.
    async fn acquire(
        &self,
        bucket: &str,
        limit: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError>;

    /// Increments the counter of stop signals.
    async fn signal_stop(&self) -> Result<(), TransportError>;

    /// Adds `queue` to the paused ones, or removes it.
    async fn set_paused(&self, queue: &str, is_paused: bool) -> Result<(), TransportError>;

    async fn signals(&self) -> Result<Signals, TransportError>;

    /// Returns the values that `selector` names. The store does not interpret them.
    async fn read(&self, selector: Selector<'_>) -> Result<Vec<String>, TransportError>;

    /// Stores a value. Returns false, and keeps the old value, if the update's condition is not
    /// met.
    async fn write(&self, update: Update<'_>) -> Result<bool, TransportError>;

    /// Lets this much time pass for the deduplication keys, if the store is in memory. For tests.
    fn skip(&self, _time: Duration) {}
}

/// What operators have told all workers.
#[derive(Clone, Default)]
pub(crate) struct Signals {
    /// How many times workers have been told to stop.
    pub(crate) stops: i64,
    /// The queues that are paused.
    pub(crate) paused: BTreeSet<String>,
}

/// A deduplication key, and the message that holds it.
#[derive(Clone, Debug)]
pub(crate) struct DeduplicationKey {
    pub(crate) name: String,
    /// The id of the message.
    pub(crate) owner: String,
    /// How long the key is kept once it is confirmed.
    pub(crate) ttl: Duration,
}

/// What [`SharedStateStore::settle_keys`] does with a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyOutcome {
    /// Keeps the key for its time to live.
    Confirm,
    /// Frees the key for the next message.
    Release,
}

/// The values that [`SharedStateStore::read`] returns.
#[derive(Clone, Copy)]
pub(crate) enum Selector<'a> {
    /// The progress of one schedule, if any has been stored.
    Progress { schedule: &'a str },
    /// The worker statuses that have not expired.
    Workers,
}

/// The value that [`SharedStateStore::write`] stores.
#[derive(Clone, Copy)]
pub(crate) enum Update<'a> {
    /// Replaces a schedule's progress if it is still `old`. Missing progress counts as empty.
    Progress { schedule: &'a str, old: &'a str, new: &'a str },
    /// Replaces a worker's status, which expires after `ttl`.
    Heartbeat { worker: &'a str, status: &'a str, ttl: Duration },
}
