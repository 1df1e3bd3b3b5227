//! Shared state for the workers of one app.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::MemoryTransport;
use crate::transport::{DeduplicationKey, Quota, RateLimit, SharedStateStore, TransportError};

#[derive(Default)]
pub(super) struct State {
    keys: HashMap<String, Holder>,
    /// Expired keys are swept when there are this many.
    sweep_at: usize,
    /// For each bucket, its origin of time, and what comes back at which millisecond.
    buckets: HashMap<String, (Instant, BTreeMap<u64, u32>)>,
    stops: i64,
    schedules: HashMap<String, String>,
    /// Each one's note, and when that expires.
    workers: BTreeMap<String, (String, Instant)>,
}

struct Holder {
    owner: String,
    is_confirmed: bool,
    until: Instant,
}

#[async_trait]
impl SharedStateStore for MemoryTransport {
    async fn reserve(
        &self,
        keys: &[DeduplicationKey],
        hold: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError> {
        let (mut state, now) = (self.board.lock(), Instant::now());
        if state.keys.len() >= state.sweep_at {
            state.keys.retain(|_, holder| holder.until > now);
            state.sweep_at = 2 * state.keys.len() + 64;
        }
        let holders =
            keys.iter().map(|key| state.keys.get(&key.name).filter(|holder| holder.until > now));
        let free: Option<Vec<bool>> = holders
            .map(|holder| holder.map_or(Some(true), |holder| holder.is_confirmed.then_some(false)))
            .collect();
        for (key, _) in keys.iter().zip(free.iter().flatten()).filter(|(_, is_free)| **is_free) {
            state.keys.insert(
                key.name.clone(),
                Holder { owner: key.owner.clone(), is_confirmed: false, until: now + hold },
            );
        }
        Ok(free)
    }

    async fn confirm(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError> {
        let mut state = self.board.lock();
        for key in keys {
            if let Some(holder) =
                state.keys.get_mut(&key.name).filter(|holder| holder.owner == key.owner)
            {
                (holder.is_confirmed, holder.until) = (true, Instant::now() + key.ttl);
            }
        }
        Ok(())
    }

    async fn free(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError> {
        let mut state = self.board.lock();
        for key in keys {
            if state.keys.get(&key.name).is_some_and(|holder| holder.owner == key.owner) {
                state.keys.remove(&key.name);
            }
        }
        Ok(())
    }

    async fn spend(
        &self,
        bucket: &str,
        rate: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError> {
        let mut state = self.board.lock();
        let (origin, out) = state
            .buckets
            .entry(bucket.to_owned())
            .or_insert_with(|| (Instant::now(), BTreeMap::new()));
        let now = origin.elapsed().as_millis() as u64;
        out.retain(|back, _| *back > now);
        let first_back = out.keys().next().map(|back| Duration::from_millis(back - now));
        let allowance = rate.allow(wanted, out.values().copied().map(u64::from).sum(), first_back);
        if allowance.granted > 0 {
            *out.entry(rate.returns_at(now)).or_default() += allowance.granted;
        }
        Ok(allowance)
    }

    async fn stops(&self, more: u32) -> Result<i64, TransportError> {
        let mut state = self.board.lock();
        state.stops += i64::from(more);
        Ok(state.stops)
    }

    async fn announce(
        &self,
        worker: &str,
        note: &str,
        ttl: Duration,
    ) -> Result<(), TransportError> {
        let (mut state, now) = (self.board.lock(), Instant::now());
        state.workers.insert(worker.to_owned(), (note.to_owned(), now + ttl));
        state.workers.retain(|_, (_, until)| *until > now);
        Ok(())
    }

    async fn progress(&self, schedule: &str) -> Result<String, TransportError> {
        Ok(self.board.lock().schedules.get(schedule).cloned().unwrap_or_default())
    }

    async fn advance(&self, schedule: &str, old: &str, new: &str) -> Result<bool, TransportError> {
        let mut state = self.board.lock();
        let kept = state.schedules.entry(schedule.to_owned()).or_default();
        Ok((kept == old).then(|| new.clone_into(kept)).is_some())
    }

    async fn workers(&self) -> Result<Vec<String>, TransportError> {
        let (state, now) = (self.board.lock(), Instant::now());
        let live = state.workers.values().filter(|(_, until)| *until > now);
        Ok(live.map(|(note, _)| note.clone()).collect())
    }
}
