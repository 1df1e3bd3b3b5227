//! The fallback for an app none of whose back ends can keep shared state: the SQLite file
//! `cqrs.db`.

use std::path::PathBuf;
use std::sync::Once;

use super::SharedStateStore;
use crate::transport::{LOG, TransportError};

/// The file in the working directory that is the last resort for everything an app has to store.
pub(crate) const LOCAL_FILE: &str = "cqrs.db";

const FIX: &str = "give the app a database, or a transport on SQL or Redis";

/// A store in [`LOCAL_FILE`]. The file is created only once something has to be kept in it.
pub(crate) struct LocalFile {
    path: PathBuf,
    /// `None` without the feature `sqlite`.
    store: Option<Box<dyn SharedStateStore>>,
    warning: Once,
}

impl LocalFile {
    pub(super) fn new() -> Self {
        Self {
            path: std::path::absolute(LOCAL_FILE).unwrap_or(LOCAL_FILE.into()),
            #[cfg(feature = "sqlite")]
            store: Some(Box::new(crate::transport::sql::SqlStateStore::in_file(LOCAL_FILE))),
            #[cfg(not(feature = "sqlite"))]
            store: None,
            warning: Once::new(),
        }
    }

    /// The store, whose first use creates the file. Warns once that the file spans only one
    /// machine.
    pub(super) fn store(&self) -> Result<&dyn SharedStateStore, TransportError> {
        let store = self.store.as_deref().ok_or_else(|| {
            TransportError::new(format!("it cannot keep what workers share; {FIX}"))
        })?;
        self.warning.call_once(|| {
            tracing::warn!(target: LOG, "deduplication keys, rate limits, schedules and the stop signal are kept in `{LOCAL_FILE}` in the working directory, which spans only this machine; to span more, {FIX}");
        });
        Ok(store)
    }

    /// The store if its file exists, without the warning.
    pub(super) fn existing_store(&self) -> Option<&dyn SharedStateStore> {
        self.store.as_deref().filter(|_| self.path.exists())
    }

    /// Whether this build can use the file, and the file does not exist.
    pub(super) fn is_yet_to_be_created(&self) -> bool {
        self.store.is_some() && !self.path.exists()
    }
}

/// The error for a request to list the running workers.
pub(super) fn no_worker_list() -> TransportError {
    TransportError::new(format!("it has no place for such a list; {FIX}"))
}
