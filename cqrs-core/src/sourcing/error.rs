//! The errors of saving events through a repository.

use std::error::Error;
use std::fmt;

use crate::message::text::printable;
use crate::message::{BusError, DispatchError};

/// Why a [`Repository`](crate::Repository) did not save. The failed save is rolled back completely.
#[derive(Debug)]
#[non_exhaustive]
pub enum SaveError {
    /// Another writer has changed the stream.
    VersionConflict(VersionConflict),
    /// A before-save subscriber or a middleware failed.
    Subscriber(DispatchError),
    /// The toolkit itself failed, for example to encode an event or to reach the database.
    Bus(BusError),
}

impl fmt::Display for SaveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::VersionConflict(conflict) => conflict.fmt(f),
            Self::Subscriber(error) => error.fmt(f),
            Self::Bus(error) => error.fmt(f),
        }
    }
}

impl Error for SaveError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            // The conflict is its own source, so that code which walks the chain of errors finds
            // its type.
            Self::VersionConflict(conflict) => Some(conflict),
            Self::Subscriber(error) => error.source(),
            Self::Bus(error) => error.source(),
        }
    }
}

impl From<BusError> for SaveError {
    fn from(error: BusError) -> Self {
        Self::Bus(error)
    }
}

impl From<DispatchError> for SaveError {
    fn from(error: DispatchError) -> Self {
        match error {
            DispatchError::Bus(error) => Self::Bus(error),
            other => Self::Subscriber(other),
        }
    }
}

/// A stream was not at the version that a save expected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VersionConflict {
    pub(super) aggregate: &'static str,
    pub(super) stream_id: String,
    pub(super) expected: u64,
}

impl VersionConflict {
    /// The stream's id.
    pub fn stream_id(&self) -> &str {
        &self.stream_id
    }

    /// The version that the save expected.
    pub fn expected(&self) -> u64 {
        self.expected
    }
}

impl fmt::Display for VersionConflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "version conflict: the stream `{}/{}` is not at version {}; load it again, as `retry_on_conflict` does",
            self.aggregate,
            printable(&self.stream_id),
            self.expected
        )
    }
}

impl Error for VersionConflict {}
