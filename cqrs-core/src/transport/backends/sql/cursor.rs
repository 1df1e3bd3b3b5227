//! Where a busy worker's claims begin on PostgreSQL.
//!
//! Until a vacuum, the start of the index is full of deleted rows, and a claim from there walks
//! over all of them. So a busy worker continues from its last row. It returns to the start only now
//! and then, to find rows that others have released or committed late, and leases that have
//! expired.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::ranks::LAST_RANK;

/// A row's place in the index: its `due_at` and its `id`.
pub(super) type IndexKey = (i64, i64);

/// The key before the first row that is due by its time. The ranked rows lie before it.
pub(super) const START: IndexKey = (LAST_RANK, 0);

/// A claim begins at the start of the index at least this often.
const RESTART_INTERVAL: Duration = Duration::from_secs(1);

/// A worker is busy once it has claimed this many messages in one [`RESTART_INTERVAL`], and
/// throughout the next.
const BUSY_THRESHOLD: usize = 1000;

/// A row is due from its insert, but visible only after its commit, so claims look back this far.
const LOOKBACK_MILLIS: i64 = 100;

/// A row gets the rank that the queue has reached, some time before its commit. So claims begin where
/// they ended this long ago.
const RANK_LOOKBACK: Duration = Duration::from_millis(200);

/// The position for one kind of rows: those that are due by their time, or the ranked ones.
pub(super) struct ClaimCursor {
    /// The key before the first row of that kind.
    first: IndexKey,
    /// Where the recent claims of ranked rows have ended, and when.
    trail: VecDeque<(Instant, IndexKey)>,
    position: IndexKey,
    since: Instant,
    claimed: usize,
    was_busy: bool,
    /// The key before the first row that has become the head of its group since the last claim
    /// began.
    rewound: Option<IndexKey>,
}

impl ClaimCursor {
    pub(super) fn new(first: IndexKey) -> Self {
        Self {
            first,
            trail: VecDeque::new(),
            position: first,
            since: Instant::now(),
            claimed: 0,
            was_busy: false,
            rewound: None,
        }
    }

    /// The key after which the next claim begins.
    pub(super) fn start(&mut self, now: Instant) -> IndexKey {
        if now >= self.since + RESTART_INTERVAL {
            let was_busy =
                self.claimed >= BUSY_THRESHOLD && now < self.since + 2 * RESTART_INTERVAL;
            let trail = std::mem::take(&mut self.trail);
            *self = Self { since: now, was_busy, trail, ..Self::new(self.first) };
        }
        self.position = self.rewound.take().map_or(self.position, |first| first.min(self.position));
        if self.was_busy || self.claimed >= BUSY_THRESHOLD { self.position } else { self.first }
    }

    /// Records a claim of `count` rows that ended at `last`. `now` is by the database's clock.
    pub(super) fn advance(&mut self, count: usize, last: IndexKey, now: i64) {
        self.position = last.min((now.saturating_sub(LOOKBACK_MILLIS), 0));
        self.claimed += count;
    }

    /// Like [`advance`](Self::advance), for ranked rows.
    pub(super) fn advance_ranked(&mut self, count: usize, last: IndexKey, now: Instant) {
        self.trail.push_back((now, last));
        while self.trail.get(1).is_some_and(|(at, _)| *at + RANK_LOOKBACK <= now) {
            self.trail.pop_front();
        }
        let (at, earlier) = self.trail[0];
        if at + RANK_LOOKBACK <= now {
            self.position = (earlier.0.min(last.0), 0);
        }
        self.claimed += count;
    }

    pub(super) fn rewind(&mut self, to: IndexKey) {
        let to = to.max(self.first);
        self.rewound = Some(self.rewound.map_or(to, |first| first.min(to)));
    }

    /// Returns to the start, for when released rows have gone back to their old places.
    pub(super) fn reset(&mut self) {
        *self = Self::new(self.first);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_worker_leaves_the_head_and_it_returns_in_each_round() {
        let mut cursor = ClaimCursor::new(START);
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
