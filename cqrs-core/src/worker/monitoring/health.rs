//! A worker's health. The main loop updates it, and `/health` and the presence task read it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::worker::report::OutcomeCounts;

#[derive(Clone)]
pub(crate) struct HealthSnapshot {
    /// When the worker's main loop last ran.
    updated_at: Instant,
    /// Since when the worker has had running messages without finishing any.
    busy_since: Option<Instant>,
    /// An unreachable transport, and since when any transport has been unreachable.
    unreachable: Option<(Arc<str>, Instant)>,
    pub(crate) in_flight: usize,
    pub(crate) counts: OutcomeCounts,
}

/// A handle to the latest [`HealthSnapshot`], shared between threads.
#[derive(Clone)]
pub(crate) struct HealthState(Arc<Mutex<HealthSnapshot>>);

impl HealthState {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new(HealthSnapshot {
            updated_at: Instant::now(),
            busy_since: None,
            unreachable: None,
            in_flight: 0,
            counts: OutcomeCounts::default(),
        })))
    }

    pub(crate) fn update(
        &self,
        in_flight: usize,
        has_finished_one: bool,
        counts: OutcomeCounts,
        unreachable: Option<&Arc<str>>,
    ) {
        let mut snapshot = self.0.lock();
        let now = Instant::now();
        let busy_since = snapshot.busy_since.filter(|_| !has_finished_one).unwrap_or(now);
        let unreachable_since = snapshot.unreachable.as_ref().map_or(now, |(_, since)| *since);
        *snapshot = HealthSnapshot {
            updated_at: now,
            busy_since: (in_flight > 0).then_some(busy_since),
            unreachable: unreachable.map(|name| (Arc::clone(name), unreachable_since)),
            in_flight,
            counts,
        };
    }

    pub(crate) fn snapshot(&self) -> HealthSnapshot {
        self.0.lock().clone()
    }
}

impl HealthSnapshot {
    /// Why the worker is stuck, if it has been stuck for longer than `limit`.
    pub(crate) fn why_stuck(&self, limit: Duration) -> Option<String> {
        let time = humantime::format_duration(limit);
        if self.updated_at.elapsed() > limit {
            Some(format!(
                "it has not run for {time}; if a handler blocks its thread, mark that one `blocking`"
            ))
        } else if let Some((name, _)) =
            self.unreachable.as_ref().filter(|(_, since)| since.elapsed() > limit)
        {
            Some(format!("transport `{name}` has been away for {time}"))
        } else if self.busy_since.is_some_and(|since| since.elapsed() > limit) {
            Some(format!(
                "it has ended none of its messages for {time}; if handlers may take so long, raise `stuck_after`"
            ))
        } else {
            None
        }
    }
}
