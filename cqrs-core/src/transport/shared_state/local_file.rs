//! Shared state for an app none of whose back ends can keep it: the file `cqrs.db`.

use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::Duration;

use async_trait::async_trait;

use crate::transport::{DeduplicationKey, LOG, Quota, RateLimit, SharedStateStore, TransportError};

/// In the working directory. It is the last resort for all that an app has to keep.
pub(crate) const LOCAL_FILE: &str = "cqrs.db";
const FIX: &str = "give the app a database, or a transport on SQL or Redis";

/// The file is made only once something has to be kept.
pub(crate) struct LocalFile {
    path: PathBuf,
    /// `None` without the feature `sqlite`.
    file: Option<Arc<dyn SharedStateStore>>,
    warning: Once,
}

impl LocalFile {
    pub(crate) fn new() -> Self {
        #[cfg(feature = "sqlite")]
        let file = Some(Arc::new(crate::transport::sql::SqlStateStore::in_file(LOCAL_FILE)) as _);
        #[cfg(not(feature = "sqlite"))]
        let file = None;
        Self {
            path: std::path::absolute(LOCAL_FILE).unwrap_or(LOCAL_FILE.into()),
            file,
            warning: Once::new(),
        }
    }

    fn in_use(&self) -> Result<&dyn SharedStateStore, TransportError> {
        let file = self.file.as_deref().ok_or_else(|| {
            TransportError::new(format!("it cannot keep what workers share; {FIX}"))
        })?;
        self.warning.call_once(|| {
            tracing::warn!(target: LOG, "deduplication keys, rate limits, schedules and the stop signal are kept in `{LOCAL_FILE}` in the working directory, which spans only this machine; to span more, {FIX}");
        });
        Ok(file)
    }
}

#[async_trait]
impl SharedStateStore for LocalFile {
    async fn reserve(
        &self,
        keys: &[DeduplicationKey],
        hold: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError> {
        self.in_use()?.reserve(keys, hold).await
    }

    async fn confirm(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError> {
        self.in_use()?.confirm(keys).await
    }

    async fn free(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError> {
        match self.file.as_ref().filter(|_| self.path.exists()) {
            Some(file) => file.free(keys).await,
            None => Ok(()),
        }
    }

    async fn spend(
        &self,
        bucket: &str,
        rate: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError> {
        self.in_use()?.spend(bucket, rate, wanted).await
    }

    async fn stops(&self, more: u32) -> Result<i64, TransportError> {
        match (more, self.file.as_ref().filter(|_| self.path.exists())) {
            (0, Some(file)) => file.stops(0).await,
            (0, None) => Ok(0),
            _ => self.in_use()?.stops(more).await,
        }
    }

    async fn progress(&self, schedule: &str) -> Result<String, TransportError> {
        if self.file.is_some() && !self.path.exists() {
            return Ok(String::new());
        }
        self.in_use()?.progress(schedule).await
    }

    async fn advance(&self, schedule: &str, old: &str, new: &str) -> Result<bool, TransportError> {
        self.in_use()?.advance(schedule, old, new).await
    }

    /// A list of this machine's workers alone would mislead.
    async fn announce(&self, _: &str, _: &str, _: Duration) -> Result<(), TransportError> {
        Ok(())
    }

    async fn workers(&self) -> Result<Vec<String>, TransportError> {
        Err(TransportError::new(format!("it has no place for such a list; {FIX}")))
    }
}
