//! How a worker is doing, as other threads can see it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::worker::report::Tally;

#[derive(Clone)]
pub(crate) struct Vitals {
    /// When the worker's loop last went round.
    beat_at: Instant,
    /// Since when it has had messages in hand, and has ended none.
    busy_since: Option<Instant>,
    /// A transport that is away, and since when one has been.
    away: Option<(Arc<str>, Instant)>,
    pub(crate) in_flight: usize,
    pub(crate) tally: Tally,
}

#[derive(Clone)]
pub(crate) struct Pulse(Arc<Mutex<Vitals>>);

impl Pulse {
    pub(crate) fn new() -> Self {
        let (beat_at, tally) = (Instant::now(), Tally::default());
        Self(Arc::new(Mutex::new(Vitals {
            beat_at,
            busy_since: None,
            away: None,
            in_flight: 0,
            tally,
        })))
    }

    pub(crate) fn beat(
        &self,
        in_flight: usize,
        has_ended_one: bool,
        tally: Tally,
        away: Option<&Arc<str>>,
    ) {
        let (mut vitals, now) = (self.0.lock(), Instant::now());
        let busy_since = vitals.busy_since.filter(|_| !has_ended_one).unwrap_or(now);
        let away_since = vitals.away.as_ref().map_or(now, |(_, since)| *since);
        *vitals = Vitals {
            beat_at: now,
            busy_since: (in_flight > 0).then_some(busy_since),
            away: away.map(|name| (Arc::clone(name), away_since)),
            in_flight,
            tally,
        };
    }

    pub(crate) fn read(&self) -> Vitals {
        self.0.lock().clone()
    }
}

impl Vitals {
    /// Why the worker is stuck, if it has been for `limit`.
    pub(crate) fn trouble(&self, limit: Duration) -> Option<String> {
        let time = humantime::format_duration(limit);
        if self.beat_at.elapsed() > limit {
            Some(format!(
                "it has not run for {time}; if a handler blocks its thread, mark that one `blocking`"
            ))
        } else if let Some((name, _)) =
            self.away.as_ref().filter(|(_, since)| since.elapsed() > limit)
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
