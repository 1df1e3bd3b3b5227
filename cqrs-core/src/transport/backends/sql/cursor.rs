//! Where a busy worker's claims begin on PostgreSQL.
//!
//! Until a vacuum, the head of the index is full of rows that have gone, and a claim from there walks
//! over all of them. So a busy worker goes on from its last row, and returns to the head only now and
//! then, for what others have released or committed late, and for leases that have run out.

use std::time::Duration;

use tokio::time::Instant;

/// A row's `due_at` and `id`.
pub(super) type IndexKey = (i64, i64);

pub(super) const START: IndexKey = (i64::MIN, 0);

/// A claim begins at the head at least this often.
const RESTART_INTERVAL: Duration = Duration::from_secs(1);

/// A worker is busy once it has claimed this many messages in a round, and throughout the next.
const BUSY_THRESHOLD: usize = 1000;

/// A row is due from its insert, and shows only at its commit. Claims look back this many milliseconds.
const LOOKBACK_MILLIS: i64 = 100;

pub(super) struct ClaimCursor {
    position: IndexKey,
    since: Instant,
    claimed: usize,
    was_busy: bool,
    /// The place before the first row that has got its line's turn since the last claim began.
    rewound: Option<IndexKey>,
}

impl ClaimCursor {
    pub(super) fn new() -> Self {
        Self { position: START, since: Instant::now(), claimed: 0, was_busy: false, rewound: None }
    }

    /// The mark after which the next claim begins.
    pub(super) fn start(&mut self, now: Instant) -> IndexKey {
        if now >= self.since + RESTART_INTERVAL {
            let was_busy =
                self.claimed >= BUSY_THRESHOLD && now < self.since + 2 * RESTART_INTERVAL;
            *self = Self { position: START, since: now, claimed: 0, was_busy, rewound: None };
        }
        self.position = self.rewound.take().map_or(self.position, |first| first.min(self.position));
        if self.was_busy || self.claimed >= BUSY_THRESHOLD { self.position } else { START }
    }

    /// Notes a claim that ended at `last`, and `now` by the database's clock.
    pub(super) fn advance(&mut self, count: usize, last: IndexKey, now: i64) {
        self.position = last.min((now.saturating_sub(LOOKBACK_MILLIS), 0));
        self.claimed += count;
    }

    pub(super) fn rewind(&mut self, to: IndexKey) {
        self.rewound = Some(self.rewound.map_or(to, |first| first.min(to)));
    }

    /// For when rows have gone back to their places.
    pub(super) fn reset(&mut self) {
        *self = Self::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_worker_leaves_the_head_and_it_returns_in_each_round() {
        let mut cursor = ClaimCursor::new();
        let began = cursor.since;
        cursor.advance(BUSY_THRESHOLD - 1, (5, 7), 9000);
        assert_eq!(cursor.start(began), START);
        cursor.advance(1, (5, 8), 9000);
        assert_eq!(cursor.start(began), (5, 8));

        assert_eq!(cursor.start(began + RESTART_INTERVAL), START);
        cursor.advance(1, (9990, 9), 10_000);
        assert_eq!(cursor.start(began + RESTART_INTERVAL), (10_000 - LOOKBACK_MILLIS, 0));

        assert_eq!(cursor.start(began + 2 * RESTART_INTERVAL), START);
        cursor.advance(1, (5, 10), 11_000);
        assert_eq!(cursor.start(began + 2 * RESTART_INTERVAL), START);
    }
}
