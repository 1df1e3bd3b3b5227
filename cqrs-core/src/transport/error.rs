//! The error of a call to a back end, and how the toolkit reacts to each kind.

use std::error::Error;
use std::fmt;
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use crate::backoff::Backoff;
use crate::message::BoxError;

/// 2, 8 and then 30 seconds, which allows at most four tries in any minute.
const UNKNOWN_OUTCOME_BACKOFF: Backoff =
    Backoff::new(Duration::from_secs(2), Duration::from_secs(30)).with_multiplier(4.0);

pub(crate) type TransportResult<T> = Result<T, TransportError>;

/// Whether a call that has failed took effect, and whether it is worth repeating.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TransportErrorKind {
    /// The message was not stored, and a later try may work: the server is away, or full.
    Transient,
    /// The message was not stored, and the back end would refuse it again. An outbox moves it to a
    /// failure store.
    Permanent,
    /// The message may have been stored, as when an answer was lost. Each repeat may add a copy, so
    /// the toolkit makes at most four tries in any minute.
    UnknownOutcome,
}

/// The error of a call to a back end.
///
/// ```
/// use cqrs_core::transport::{TransportError, TransportErrorKind};
///
/// let too_large = TransportError::permanent("it is over 1 MiB; send a reference to the data");
/// let error = TransportError::for_batch([Ok(()), Err(too_large)]).unwrap_err();
/// assert!(error.for_message(0).is_none());
/// assert_eq!(error.for_message(1).unwrap().kind(), TransportErrorKind::Permanent);
/// ```
#[derive(Clone)]
pub struct TransportError {
    kind: TransportErrorKind,
    text: Arc<str>,
    source: Option<Arc<dyn Error + Send + Sync>>,
    /// Set if the messages of a batch failed one by one: the index and the error of each that did,
    /// in order.
    failures: Option<Arc<[(usize, TransportError)]>>,
}

// The source is only ever read. Without these impls, its type would take both traits away.
impl UnwindSafe for TransportError {}
impl RefUnwindSafe for TransportError {}

impl TransportError {
    /// A [transient](TransportErrorKind::Transient) error. `text` names the cause and the fix, and
    /// never holds a password.
    pub fn new(text: impl fmt::Display) -> Self {
        let text = text.to_string().into();
        Self { kind: TransportErrorKind::Transient, text, source: None, failures: None }
    }

    /// A [permanent](TransportErrorKind::Permanent) error. For a whole batch it means that none was
    /// stored, and the toolkit then sends the parts of the batch alone to find the one at fault.
    pub fn permanent(text: impl fmt::Display) -> Self {
        Self::new(text).with_kind(TransportErrorKind::Permanent)
    }

    /// An error after which the [outcome is unknown](TransportErrorKind::UnknownOutcome).
    pub fn unknown_outcome(text: impl fmt::Display) -> Self {
        Self::new(text).with_kind(TransportErrorKind::UnknownOutcome)
    }

    /// Adds the driver's error, which [`Error::source`] then returns. Like the text, it must not
    /// hold a password.
    #[must_use]
    pub fn with_source(self, source: impl Into<BoxError>) -> Self {
        Self { source: Some(source.into().into()), ..self }
    }

    /// The result of a batch whose messages succeed or fail one by one, given the result of each in
    /// order.
    ///
    /// # Errors
    ///
    /// Fails if any message has failed. The error has the kind and the text of the first unknown
    /// outcome, or else of the first transient error, so it is permanent only if all of the
    /// messages' errors are.
    pub fn for_batch(each: impl IntoIterator<Item = Result<(), Self>>) -> Result<(), Self> {
        let failures: Vec<(usize, Self)> = each
            .into_iter()
            .enumerate()
            .filter_map(|(at, result)| Some((at, Self { failures: None, ..result.err()? })))
            .collect();
        let rank = |error: &&Self| match error.kind {
            TransportErrorKind::UnknownOutcome => 0,
            TransportErrorKind::Transient => 1,
            TransportErrorKind::Permanent => 2,
        };
        match failures.iter().map(|(_, error)| error).min_by_key(rank).cloned() {
            Some(first) => Err(Self { failures: Some(failures.into()), ..first }),
            None => Ok(()),
        }
    }

    /// Whether the call took effect, and whether it is worth repeating.
    pub fn kind(&self) -> TransportErrorKind {
        self.kind
    }

    /// The error of the message at this index of the batch, or `None` if that message went through.
    pub fn for_message(&self, index: usize) -> Option<&Self> {
        let Some(failures) = &self.failures else { return Some(self) };
        let found = failures.binary_search_by_key(&index, |(at, _)| *at).ok()?;
        Some(&failures[found].1)
    }

    pub(crate) fn with_kind(self, kind: TransportErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// The error for a back end, described by `what`, that does not support ordering keys.
    pub(super) fn unordered(what: &str) -> Self {
        Self::permanent(format!(
            "{what} cannot hold one key's messages back while it hands out the others; use SQLite, PostgreSQL, MySQL or a FIFO queue of SQS"
        ))
    }

    /// Whether the back end has refused a batch for good without saying which message is at fault.
    pub(crate) fn refuses_whole_batch(&self) -> bool {
        self.kind == TransportErrorKind::Permanent && !self.is_for_each_message()
    }

    /// Whether this error holds a result for each message of its batch.
    pub(crate) fn is_for_each_message(&self) -> bool {
        self.failures.is_some()
    }

    /// The result for these indexes of the batch alone.
    pub(super) fn for_part(&self, part: Range<usize>) -> Result<(), Self> {
        if !self.is_for_each_message() {
            return Err(self.clone());
        }
        Self::for_batch(part.map(|at| self.for_message(at).cloned().map_or(Ok(()), Err)))
    }
}

/// The wait before a send is repeated whose outcome has been unknown `count` times.
pub(crate) fn unknown_outcome_backoff(count: u32) -> Duration {
    UNKNOWN_OUTCOME_BACKOFF.delay(count)
}

impl fmt::Display for TransportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for TransportError {
    /// Leaves out the source, since a driver's `Debug` may show a whole request.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransportError")
            .field("kind", &self.kind)
            .field("text", &self.text)
            .finish_non_exhaustive()
    }
}

impl Error for TransportError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}
