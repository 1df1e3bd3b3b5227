//! Shared state in memory, which only the senders and workers of one app can reach.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    DeduplicationKey, KeyOutcome, PermitLog, Quota, RateLimit, Selector, SharedStateStore, Signals,
    Update,
};
use crate::transport::TransportError;

/// The fewest new keys between two sweeps for expired ones.
const MIN_SWEEP_INTERVAL: usize = 64;

#[derive(Default)]
pub(super) struct MemoryStateStore(Mutex<State>);

#[derive(Default)]
struct State {
    keys: HashMap<String, KeyEntry>,
    /// Expired keys are swept when there are this many keys.
    sweep_at: usize,
    buckets: HashMap<String, Bucket>,
    signals: Signals,
    schedules: HashMap<String, String>,
    /// Each worker's status, and when it expires.
    workers: BTreeMap<String, (String, Instant)>,
}

struct KeyEntry {
    owner: String,
    is_confirmed: bool,
    expires_at: Instant,
}

/// The permits of one rate limit that are in use.
struct Bucket {
    origin: Instant,
    /// Its times count from `origin`.
    permits: PermitLog,
}

#[async_trait]
impl SharedStateStore for MemoryStateStore {
    async fn reserve_keys(
        &self,
        keys: &[DeduplicationKey],
        timeout: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError> {
        let mut state = self.0.lock();
        let now = Instant::now();
        if state.keys.len() >= state.sweep_at {
            state.keys.retain(|_, entry| entry.expires_at > now);
            state.sweep_at = 2 * state.keys.len() + MIN_SWEEP_INTERVAL;
        }
        let mut were_free = Vec::with_capacity(keys.len());
        for key in keys {
            match state.keys.get(&key.name).filter(|entry| entry.expires_at > now) {
                Some(entry) if !entry.is_confirmed => return Ok(None),
                entry => were_free.push(entry.is_none()),
            }
        }
        for (key, _) in keys.iter().zip(&were_free).filter(|(_, was_free)| **was_free) {
            let entry = KeyEntry {
                owner: key.owner.clone(),
                is_confirmed: false,
                expires_at: now + timeout,
            };
            state.keys.insert(key.name.clone(), entry);
        }
        Ok(Some(were_free))
    }

    async fn settle_keys(
        &self,
        keys: &[DeduplicationKey],
        outcome: KeyOutcome,
    ) -> Result<(), TransportError> {
        let mut state = self.0.lock();
        for key in keys {
            let entry = state.keys.get_mut(&key.name).filter(|entry| entry.owner == key.owner);
            let Some(entry) = entry else { continue };
            match outcome {
                KeyOutcome::Confirm => {
                    entry.is_confirmed = true;
                    entry.expires_at = Instant::now() + key.ttl;
                }
                KeyOutcome::Release => {
                    state.keys.remove(&key.name);
                }
            }
        }
        Ok(())
    }

    async fn acquire(
        &self,
        bucket: &str,
        limit: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError> {
        let mut state = self.0.lock();
        let Bucket { origin, permits } = state
            .buckets
            .entry(bucket.to_owned())
            .or_insert_with(|| Bucket { origin: Instant::now(), permits: PermitLog::default() });
        Ok(permits.acquire(limit, wanted, origin.elapsed().as_millis() as u64))
    }

    async fn signal_stop(&self) -> Result<(), TransportError> {
        self.0.lock().signals.stops += 1;
        Ok(())
    }

    async fn set_paused(&self, queue: &str, is_paused: bool) -> Result<(), TransportError> {
        let paused = &mut self.0.lock().signals.paused;
        if is_paused {
            paused.insert(queue.to_owned())
        } else {
            paused.remove(queue)
        };
        Ok(())
    }

    async fn signals(&self) -> Result<Signals, TransportError> {
        Ok(self.0.lock().signals.clone())
    }

    fn skip(&self, time: Duration) {
        let now = Instant::now();
        self.0.lock().keys.retain(|_, entry| {
            entry.expires_at = now + (entry.expires_at - now).saturating_sub(time);
            entry.expires_at > now
        });
    }

    async fn read(&self, selector: Selector<'_>) -> Result<Vec<String>, TransportError> {
        let state = self.0.lock();
        Ok(match selector {
            Selector::Progress { schedule } => {
                Vec::from_iter(state.schedules.get(schedule).cloned())
            }
            Selector::Workers => {
                let now = Instant::now();
                let live = state.workers.values().filter(|(_, expires_at)| *expires_at > now);
                live.map(|(status, _)| status.clone()).collect()
            }
        })
    }

    async fn write(&self, update: Update<'_>) -> Result<bool, TransportError> {
        let mut state = self.0.lock();
        match update {
            Update::Progress { schedule, old, new } => {
                let progress = state.schedules.entry(schedule.to_owned()).or_default();
                if progress != old {
                    return Ok(false);
                }
                new.clone_into(progress);
            }
            Update::Heartbeat { worker, status, ttl } => {
                let now = Instant::now();
                state.workers.insert(worker.to_owned(), (status.to_owned(), now + ttl));
                state.workers.retain(|_, (_, expires_at)| *expires_at > now);
            }
        }
        Ok(true)
    }
}
