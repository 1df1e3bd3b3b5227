//! Decides how many messages a worker claims before it has slots for them.
//!
//! A worker prefetches as many messages as it has finished in the last [`WINDOW`]. Fast handlers
//! then never wait for a fetch, and slow ones keep no messages from other workers.

use std::time::Duration;

use tokio::time::Instant;

/// The most messages that are prefetched from one transport.
pub(super) const MAX_PREFETCH: usize = 1024;
pub(super) const MAX_PREFETCH_BYTES: usize = 16 << 20;

const WINDOW: Duration = Duration::from_millis(100);

/// Counts the messages finished in the current window and in the previous one.
pub(super) struct Throughput {
    window_start: Instant,
    current: usize,
    previous: usize,
}

impl Throughput {
    pub(super) fn new() -> Self {
        Self { window_start: Instant::now(), current: 0, previous: 0 }
    }

    pub(super) fn record_finished(&mut self) {
        self.current += 1;
    }

    /// The recent number of messages per window.
    pub(super) fn recent(&mut self, now: Instant) -> usize {
        let age = now - self.window_start;
        if age >= WINDOW {
            // The count may span much more than one window, so scale it down.
            let previous = (self.current as f64 * WINDOW.div_duration_f64(age)) as usize;
            *self = Self { window_start: now, current: 0, previous };
        }
        self.current.max(self.previous)
    }
}
