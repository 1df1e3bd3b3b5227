//! How a worker is doing, as other threads can see it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::worker::report::OutcomeCounts;

#[derive(Clone)]
pub(crate) struct HealthSnapshot {
    /// When the worker's loop last went round.
    updated_at: Instant,
    /// Since when it has had messages in hand, and has ended none.
    busy_since: Option<Instant>,
    /// A transport that is away, and since when one has been.
    unreachable: Option<(Arc<str>, Instant)>,
    pub(crate) in_flight: usize,
    pub(crate) counts: OutcomeCounts,
}

#[derive(Clone)]
pub(crate) struct HealthState(Arc<Mutex<HealthSnapshot>>);

impl HealthState {
    pub(crate) fn new() -> Self {
        let (updated_at, counts) = (Instant::now(), OutcomeCounts::default());
        Self(Arc::new(Mutex::new(HealthSnapshot {
            updated_at,
            busy_since: None,
            unreachable: None,
            in_flight: 0,
            counts,
        })))
    }

    pub(crate) fn update(
        &self,
        in_flight: usize,
        has_finished_one: bool,
        counts: OutcomeCounts,
        unreachable: Option<&Arc<str>>,
    ) {
        let (mut snapshot, now) = (self.0.lock(), Instant::now());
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
    /// Why the worker is stuck, if it has been for `limit`.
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
