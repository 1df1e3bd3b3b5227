//! What workers and senders share beside the queues: keys, rate limits, the stop signal, who is running,
//! and how far each schedule has come.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::local_file::{LOCAL_FILE, LocalFile};
use crate::message::{BusError, ErrorKind};
use crate::transport::{MemoryTransport, TransportError, io};

pub(crate) const MAX_WORKER_STATUS_LEN: usize = 255;

/// A back end that can keep shared state. Each call is atomic across all processes.
#[async_trait]
pub(crate) trait SharedStateStore: Send + Sync {
    /// Reserves each free key for `hold`, and tells which were free. While any of them is reserved
    /// and not yet confirmed, it reserves none and gives `None`.
    async fn reserve(
        &self,
        keys: &[DeduplicationKey],
        hold: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError>;

    /// Keeps each key that its owner still has for its time to live.
    async fn confirm(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError>;

    /// Frees each key that its owner still has.
    async fn free(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError>;

    /// Takes up to `wanted` from a rate limit. With 0 it only looks.
    async fn spend(
        &self,
        bucket: &str,
        rate: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError>;

    /// How often workers have been told to stop, after adding `more`.
    async fn stops(&self, more: u32) -> Result<i64, TransportError>;

    /// Keeps a worker's note, of at most [`MAX_WORKER_STATUS_LEN`] bytes, for `ttl`. With zero, it drops it.
    async fn announce(&self, worker: &str, note: &str, ttl: Duration)
    -> Result<(), TransportError>;

    /// What was last kept about a schedule. It is empty at first.
    async fn progress(&self, schedule: &str) -> Result<String, TransportError>;

    /// Replaces that with `new` if it is still `old`, and tells whether it was.
    async fn advance(&self, schedule: &str, old: &str, new: &str) -> Result<bool, TransportError>;

    /// The notes that have not expired.
    async fn workers(&self) -> Result<Vec<String>, TransportError>;
}

/// A deduplication key, and the message that has it.
#[derive(Clone, Debug)]
pub(crate) struct DeduplicationKey {
    pub(crate) name: String,
    pub(crate) owner: String,
    pub(crate) ttl: Duration,
}

/// At most `count` messages in any stretch of `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RateLimit {
    pub(crate) count: u32,
    pub(crate) period: Duration,
}

impl RateLimit {
    /// When what is spent at `now` comes back, in milliseconds. Rounded up to a hundredth of the
    /// period, so that a bucket needs about a hundred entries whatever its count.
    pub(crate) fn returns_at(self, now: u64) -> u64 {
        let period = self.period.as_millis() as u64;
        (now + period + 1).next_multiple_of((period / 100).max(1))
    }

    /// `spent` is what is out, and `first_back` is when the oldest of it returns.
    pub(crate) fn allow(self, wanted: u32, spent: u64, first_back: Option<Duration>) -> Quota {
        let left = u64::from(self.count).saturating_sub(spent) as u32;
        Quota {
            granted: wanted.min(left),
            left: left.saturating_sub(wanted),
            next_in: first_back.unwrap_or(self.period),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    pub(crate) granted: u32,
    pub(crate) left: u32,
    /// How long it is until more comes back.
    pub(crate) next_in: Duration,
}

/// The board that an app has chosen.
#[derive(Clone)]
pub(crate) struct SharedState {
    /// The transport whose back end it is. `None` for the app's database.
    pub(crate) transport: Option<Arc<str>>,
    pub(crate) board: Arc<dyn SharedStateStore>,
    /// False if it is in memory, where no other process can reach it.
    pub(crate) does_io: bool,
}

impl SharedState {
    /// For an app that has neither a queue nor a database.
    pub(crate) fn standalone(is_in_memory: bool) -> Self {
        let board: Arc<dyn SharedStateStore> = if is_in_memory {
            Arc::new(MemoryTransport::default())
        } else {
            Arc::new(LocalFile::new())
        };
        Self { transport: Some(LOCAL_FILE.into()), board, does_io: !is_in_memory }
    }

    /// There, a unit of work takes its keys in its own transaction.
    pub(crate) fn is_in_database(&self) -> bool {
        self.transport.is_none()
    }

    pub(crate) fn location(&self) -> String {
        self.transport
            .as_ref()
            .map_or_else(|| "the app's database".to_owned(), |name| format!("transport `{name}`"))
    }

    /// Makes one call, which runs to its end even if this future is dropped.
    pub(crate) async fn call<T, F>(
        &self,
        call: impl FnOnce(Arc<dyn SharedStateStore>) -> F,
    ) -> Result<T, TransportError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, TransportError>> + Send + 'static,
    {
        let call = call(Arc::clone(&self.board));
        if self.does_io { io::run(call).await } else { call.await }
    }

    pub(crate) fn failed(&self, what: &str, error: TransportError) -> BusError {
        BusError::caused(ErrorKind::Transport, format!("{} {what}", self.location()), error)
    }
}
