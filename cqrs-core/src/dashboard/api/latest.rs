//! [`Latest`], the last answer of a read that may be slow. No page waits long for it, so a back end that is
//! away, or has very much to count, holds up nothing else.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

/// Visitors share an answer that is no older than this, or than [`REUSE_FACTOR`] times as long as it took.
const MIN_REUSE: Duration = Duration::from_millis(500);
const REUSE_FACTOR: u32 = 4;

/// How long a visitor waits for a newer answer, or for the first.
const WAIT_FOR_NEWER: Duration = Duration::from_millis(250);
const WAIT_FOR_FIRST: Duration = Duration::from_secs(1);

/// After this long without an answer, the last one is no longer shown.
const MAX_SILENCE: Duration = Duration::from_secs(10);

pub(super) struct Latest<T>(Arc<watch::Sender<Progress<T>>>);

struct Progress<T> {
    answer: Option<Result<T, String>>,
    /// Until when the answer is reused.
    fresh_until: Option<Instant>,
    took: Duration,
    reading_since: Option<Instant>,
}

impl<T> Default for Latest<T> {
    fn default() -> Self {
        let empty =
            Progress { answer: None, fresh_until: None, took: Duration::ZERO, reading_since: None };
        Self(Arc::new(watch::Sender::new(empty)))
    }
}

impl<T: Clone + Send + Sync + 'static> Latest<T> {
    /// Starts `read`, unless one is running or the last answer is recent. Returns the newest answer after a
    /// short wait, or `None` if the first is still to come.
    pub(super) async fn get(
        &self,
        read: impl Future<Output = Result<T, String>> + Send + 'static,
    ) -> Option<Result<T, String>> {
        let began = Instant::now();
        let starts = self.0.send_if_modified(|it| {
            let is_due =
                it.reading_since.is_none() && it.fresh_until.is_none_or(|end| began >= end);
            it.reading_since = if is_due { Some(began) } else { it.reading_since };
            is_due
        });
        if starts {
            tokio::spawn(Self::store(Arc::clone(&self.0), began, read));
        }
        let (since, is_first) = {
            let progress = self.0.borrow();
            (progress.reading_since, progress.answer.is_none())
        };
        if let Some(since) = since {
            let wait = if is_first { WAIT_FOR_FIRST } else { WAIT_FOR_NEWER };
            let mut changes = self.0.subscribe();
            let has_ended = changes.wait_for(|it| it.reading_since != Some(since));
            drop(timeout(wait.saturating_sub(since.elapsed()), has_ended).await);
        }
        let progress = self.0.borrow();
        match progress.reading_since.map(|since| since.elapsed()).filter(|it| *it > MAX_SILENCE) {
            Some(silence) if !matches!(progress.answer, Some(Err(_))) => Some(Err(format!(
                "no answer for {} seconds: the back end is away, or has very much to count",
                silence.as_secs()
            ))),
            _ => progress.answer.clone(),
        }
    }

    async fn store(
        progress: Arc<watch::Sender<Progress<T>>>,
        began: Instant,
        read: impl Future<Output = Result<T, String>> + Send + 'static,
    ) {
        let answer = tokio::spawn(read).await.unwrap_or_else(|error| Err(error.to_string()));
        let took = began.elapsed();
        // An error may have taken a whole timeout, and must not hide the back end's return for longer.
        let reuse = if answer.is_ok() { MIN_REUSE.max(REUSE_FACTOR * took) } else { MIN_REUSE };
        let fresh_until = Some(Instant::now() + reuse);
        progress.send_replace(Progress {
            answer: Some(answer),
            fresh_until,
            took,
            reading_since: None,
        });
    }

    /// How long the last read took.
    pub(super) fn took(&self) -> Duration {
        self.0.borrow().took
    }
}
