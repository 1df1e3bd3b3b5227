//! Deadlines for waits on a broker, which tell a silent connection from a slow one.
//!
//! A call gets its timeout, and on top of that the time that the bytes on their way would need on
//! a slow link. So a small call notices silence soon, and a large one is not cut off.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::deadline::{answer_by, no_answer};

/// The slowest link on which a call of any size succeeds.
pub(crate) const MIN_BYTES_PER_SECOND: usize = 64 << 10;

/// Times the calls that share a connection, and so wait for each other's bytes.
#[derive(Default)]
pub(crate) struct Watchdog {
    in_flight: Arc<AtomicUsize>,
    progress_at: Mutex<Option<Instant>>,
}

/// Bytes that count as on their way until this is dropped.
pub(crate) struct InFlight(Arc<AtomicUsize>, usize);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl Watchdog {
    /// Announces bytes that are being sent or received.
    pub(crate) fn expect(&self, bytes: usize) -> InFlight {
        self.in_flight.fetch_add(bytes, Ordering::Relaxed);
        InFlight(Arc::clone(&self.in_flight), bytes)
    }

    /// Restarts the timeouts of all calls, since the server has answered a part of one.
    #[cfg(feature = "amqp")]
    pub(crate) fn note_progress(&self) {
        *self.progress_at.lock() = Some(Instant::now());
    }

    /// Runs `work`, and fails with a `TimedOut` I/O error at its deadline. The connection's state
    /// is unknown then, so the caller has to close it.
    pub(crate) async fn watch<T, E: From<io::Error>>(
        &self,
        time: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let started = Instant::now();
        let mut bytes = 0;
        let mut deadline = || {
            bytes = self.in_flight.load(Ordering::Relaxed).max(bytes);
            let since = self.progress_at.lock().map_or(started, |at| at.max(started));
            since + time + transfer_time(bytes)
        };
        let mut work = pin!(work);
        loop {
            let due = deadline();
            if let Some(outcome) = answer_by(due, work.as_mut()).await {
                return outcome;
            }
            if deadline() == due {
                return Err(no_answer(time).into());
            }
        }
    }
}

/// How long `bytes` take on the slowest link.
pub(crate) fn transfer_time(bytes: usize) -> Duration {
    Duration::from_millis((bytes as u64).saturating_mul(1000) / MIN_BYTES_PER_SECOND as u64)
}
