//! Decides how many messages a worker claims before it has slots for them.
//!
//! A worker prefetches as many messages as it has finished in the last window of time. Fast handlers
//! then never wait for a fetch, and slow ones keep no messages from other workers.
//!
//! On a slow link, the fetches set that pace. So the window grows with the time that a fetch takes,
//! and the handlers' own times keep the prefetch to what they can start soon.

use std::time::Duration;

use tokio::time::Instant;

/// The most messages that are prefetched from one transport.
pub(super) const MAX_PREFETCH: usize = 1024;
pub(super) const MAX_PREFETCH_BYTES: usize = 16 << 20;

const MIN_WINDOW: Duration = Duration::from_millis(100);

/// A claim refills half of the buffer, so claims grow only if the window lasts more than two fetches.
const FETCHES_PER_WINDOW: u32 = 4;

/// The attempts that have finished in one window.
#[derive(Clone, Copy, Default)]
struct Tally {
    attempts: usize,
    /// How long they have occupied slots, in all.
    time: Duration,
}

/// Counts the attempts finished in the current window and in the previous one.
pub(super) struct Throughput {
    concurrency: usize,
    /// How soon the handlers should be able to start all prefetched messages.
    max_wait: Duration,
    window: Duration,
    window_start: Instant,
    current: Tally,
    previous: Tally,
}

impl Throughput {
    /// `buffer_time` is how long a prefetched message may wait before it is released.
    pub(super) fn new(concurrency: usize, buffer_time: Duration) -> Self {
        Self {
            concurrency,
            max_wait: MIN_WINDOW.max(buffer_time / 2),
            window: MIN_WINDOW,
            window_start: Instant::now(),
            current: Tally::default(),
            previous: Tally::default(),
        }
    }

    pub(super) fn record_fetch(&mut self, took: Duration) {
        self.window = MIN_WINDOW.max(FETCHES_PER_WINDOW * took);
    }

    pub(super) fn record_attempt(&mut self, slot_time: Duration) {
        self.current.attempts += 1;
        self.current.time += slot_time;
    }

    pub(super) fn prefetch_count(&mut self, now: Instant) -> usize {
        let Tally { attempts, time } = self.recent(now);
        let per_slot = attempts as f64 * self.max_wait.div_duration_f64(time);
        attempts.min((self.concurrency as f64 * per_slot) as usize).min(MAX_PREFETCH)
    }

    /// How many messages start in a third of a window.
    pub(super) fn starting_soon(&mut self, now: Instant) -> usize {
        self.recent(now).attempts / 3
    }

    fn recent(&mut self, now: Instant) -> Tally {
        let age = now - self.window_start;
        if age >= self.window {
            // The tally may span much more than one window, so scale it down.
            let scale = self.window.div_duration_f64(age);
            let Tally { attempts, time } = std::mem::take(&mut self.current);
            self.previous =
                Tally { attempts: (attempts as f64 * scale) as usize, time: time.mul_f64(scale) };
            self.window_start = now;
        }
        std::cmp::max_by_key(self.previous, self.current, |tally| tally.attempts)
    }
}
