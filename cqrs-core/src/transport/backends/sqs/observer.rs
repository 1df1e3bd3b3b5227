//! Reads from the headers of a receive call's answer how large the answer is, and when the server
//! gave it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use aws_sdk_sqs::config::interceptors::BeforeDeserializationInterceptorContextRef;
use aws_sdk_sqs::config::{ConfigBag, Intercept, RuntimeComponents};
use aws_sdk_sqs::error::BoxError;
use aws_sdk_sqs::primitives::{DateTime, DateTimeFormat};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::transport::backends::watchdog::{InFlight, Watchdog};

/// Ten messages of 1 MiB, with room for JSON's escapes.
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// A call that takes longer says too little about the server's clock.
const MAX_SYNC_ROUND_TRIP: Duration = Duration::from_secs(1);

/// Observes one call, and extends its deadline by the size of its answer.
#[derive(Clone)]
pub(super) struct Observer {
    watchdog: Arc<Watchdog>,
    seen: Arc<Mutex<Option<Answer>>>,
}

struct Answer {
    /// The `Date` header, in Unix seconds.
    date: Option<i64>,
    _in_flight: InFlight,
}

impl Observer {
    pub(super) fn new(watchdog: Arc<Watchdog>) -> Self {
        Self { watchdog, seen: Arc::default() }
    }

    /// The server's time at its answer, in Unix seconds.
    pub(super) fn date(&self) -> Option<i64> {
        self.seen.lock().as_ref()?.date
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Intercept for Observer {
    fn name(&self) -> &'static str {
        "Observer"
    }

    fn read_after_transmit(
        &self,
        context: &BeforeDeserializationInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let header = |name| context.response().headers().get(name);
        let bytes = header("content-length").and_then(|text| text.parse().ok()).unwrap_or(0);
        let date =
            header("date").and_then(|it| DateTime::from_str(it, DateTimeFormat::HttpDate).ok());
        *self.seen.lock() = Some(Answer {
            date: date.map(|date| date.secs()),
            _in_flight: self.watchdog.expect(MAX_ANSWER_BYTES.min(bytes)),
        });
        Ok(())
    }
}

/// Maps the server's clock to ours, by the last quick call.
///
/// A message's visibility timeout starts when the server hands it out. In a long poll that may be
/// long after the request, and on a bad network long before the answer arrives.
#[derive(Default)]
pub(super) struct ServerClock(Mutex<Option<(Instant, i64)>>);

impl ServerClock {
    /// Records a call that was made at `asked_at`, and has just been answered.
    pub(super) fn sync(&self, asked_at: Instant, date: Option<i64>) {
        if let Some(date) = date.filter(|_| asked_at.elapsed() <= MAX_SYNC_ROUND_TRIP) {
            *self.0.lock() = Some((asked_at, date));
        }
    }

    /// When the server answered a call that was made at `asked_at`. It is at most a second too
    /// late. `None` if the server's clock is unknown.
    pub(super) fn answered_at(&self, asked_at: Instant, date: Option<i64>) -> Option<Instant> {
        let (synced_at, synced_date) = (*self.0.lock())?;
        let since = Duration::from_secs(date?.checked_sub(synced_date)?.try_into().ok()?);
        Some(synced_at.checked_add(since)?.max(asked_at).min(Instant::now()))
    }
}
