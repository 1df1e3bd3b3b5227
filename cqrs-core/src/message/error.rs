//! The errors of a dispatch.
//!
//! Callers get a [`DispatchError`], which separates the handler's own error from validation errors,
//! refusals by middleware, failed subscribers, and failures of the bus itself ([`BusError`]).

use std::convert::Infallible;
use std::error::Error;
use std::fmt;
use std::sync::Arc;

use super::any_error::source_of;
use super::{AnyError, BoxError, Failure, Violations};

/// What a handler may fail with: any error type, `anyhow::Error`, a boxed error or a `String`.
#[diagnostic::on_unimplemented(
    message = "a handler cannot fail with `{Self}`",
    label = "not an error that can be printed and sent between threads",
    note = "implement `std::error::Error` for it, or use `anyhow::Error`, `Box<dyn Error + Send + Sync>` or `String`"
)]
pub trait HandlerError: Into<BoxError> + fmt::Display + fmt::Debug + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<E: Into<BoxError> + fmt::Display + fmt::Debug + Send + Sync + 'static> HandlerError for E {}

/// Why `dispatch`, `ask` or `publish` failed. `E` is the handler's own error type.
#[derive(Debug)]
#[non_exhaustive]
pub enum DispatchError<E = Infallible> {
    /// The handler returned this error.
    Handler(E),
    /// The message failed [validation](super::Validate), and was neither handled nor queued.
    Invalid(Violations),
    /// A middleware rejected the message, for this reason.
    Refused(BoxError),
    /// These subscribers failed. There is at least one.
    Subscribers(Vec<SubscriberError>),
    /// The bus itself failed, for example to find a handler or to reach a transport.
    Bus(BusError),
}

impl<E> DispatchError<E> {
    /// Creates the error with which a middleware rejects a message.
    pub fn refused(reason: impl Into<BoxError>) -> Self {
        Self::Refused(reason.into())
    }

    /// Returns the handler's own error, if this is a [`Handler`](Self::Handler) error.
    pub fn as_handler(&self) -> Option<&E> {
        match self {
            Self::Handler(error) => Some(error),
            _ => None,
        }
    }

    /// Returns the kind of failure, if this is a [`Bus`](Self::Bus) error.
    pub fn kind(&self) -> Option<ErrorKind> {
        match self {
            Self::Bus(error) => Some(error.kind()),
            _ => None,
        }
    }

    /// Replaces a `Handler` error with the result of `convert`, and keeps every other variant.
    fn and_then<F>(self, convert: impl FnOnce(E) -> DispatchError<F>) -> DispatchError<F> {
        match self {
            Self::Handler(error) => convert(error),
            Self::Invalid(violations) => DispatchError::Invalid(violations),
            Self::Refused(reason) => DispatchError::Refused(reason),
            Self::Subscribers(failed) => DispatchError::Subscribers(failed),
            Self::Bus(error) => DispatchError::Bus(error),
        }
    }
}

impl<E: HandlerError> DispatchError<E> {
    /// Erases the type of the handler's error, so that it can pass through middleware.
    pub(crate) fn erase(self) -> Failure {
        self.and_then(|error| DispatchError::Handler(AnyError::new(error)))
    }

    /// Boxes the handler's own error if there is one, and otherwise the whole `DispatchError`.
    pub(crate) fn into_cause(self) -> BoxError {
        match self {
            Self::Handler(error) => error.into(),
            other => Box::new(other),
        }
    }
}

impl Failure {
    /// Restores the type of the handler's error. An error of any other type came from a middleware,
    /// and becomes `Refused`.
    pub(crate) fn typed<E: 'static>(self) -> DispatchError<E> {
        self.and_then(|error| {
            error.downcast().map_or_else(DispatchError::refused, DispatchError::Handler)
        })
    }
}

impl<E: fmt::Display> fmt::Display for DispatchError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Handler(error) => error.fmt(f),
            Self::Invalid(violations) => write!(f, "the message is invalid: {violations}"),
            Self::Refused(reason) => write!(f, "the message was refused: {reason}"),
            Self::Subscribers(failed) => {
                let each: Vec<String> = failed.iter().map(ToString::to_string).collect();
                f.write_str(&each.join("; "))
            }
            Self::Bus(error) => error.fmt(f),
        }
    }
}

impl<E: fmt::Display + fmt::Debug + 'static> Error for DispatchError<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Handler(error) => source_of(error),
            Self::Invalid(_) => None,
            Self::Refused(reason) => reason.source(),
            Self::Subscribers(failed) => failed.first()?.source(),
            Self::Bus(error) => error.source(),
        }
    }
}

impl<E> From<BusError> for DispatchError<E> {
    fn from(error: BusError) -> Self {
        Self::Bus(error)
    }
}

/// The failure of one subscriber.
#[derive(Clone, Debug)]
pub struct SubscriberError {
    subscriber: Arc<str>,
    error: Arc<dyn Error + Send + Sync>,
}

impl SubscriberError {
    pub(crate) fn new(subscriber: Arc<str>, error: BoxError) -> Self {
        Self { subscriber, error: error.into() }
    }

    pub(crate) fn into_error(self) -> Arc<dyn Error + Send + Sync> {
        self.error
    }

    /// Returns the subscriber's name, as in the debug listing.
    pub fn subscriber(&self) -> &str {
        &self.subscriber
    }

    /// Returns the subscriber's error.
    pub fn error(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.error
    }
}

impl fmt::Display for SubscriberError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "subscriber `{}` failed: {}", self.subscriber, self.error)
    }
}

impl Error for SubscriberError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.error.source()
    }
}

/// The kinds of [`BusError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// This app, or this bus, has no handler for the message.
    NoHandler,
    /// The event has no subscriber, and the app rejects such events.
    Unheard,
    /// A service or another injected parameter could not be created.
    Service,
    /// The message cannot go where its stamps send it.
    Routing,
    /// The message could not be encoded or decoded, or exceeds a limit of its transport.
    Codec,
    /// A transport did not accept the message, or could not be read.
    Transport,
    /// The app's database did not begin or commit a unit of work's transaction, or its event store failed.
    Database,
    /// A projection is stuck, or could not be reset.
    Projection,
    /// The handler, or a wait, ran out of time.
    TimedOut,
    /// Messages dispatch each other in an endless cycle.
    Cycle,
    /// A handler panicked where no caller could receive the panic.
    Panicked,
    /// The process died while it handled the message.
    Crashed,
    /// The call is not allowed here, such as a command from a query.
    Misuse,
    /// There is no app for a bus to belong to.
    NoApp,
    /// No job or group has this id, or its record has expired.
    UnknownJob,
    /// The job has failed for good.
    JobFailed,
    /// The job was cancelled, replaced, or dropped as a duplicate.
    Cancelled,
    /// The job had not started when its [`Expires`](crate::jobs::Expires) ran out.
    Expired,
}

/// A failure in the bus itself, as opposed to a handler. Its text names the cause and the fix.
#[derive(Clone)]
pub struct BusError(Arc<BusErrorInner>);

struct BusErrorInner {
    kind: ErrorKind,
    text: String,
    cause: Option<BoxError>,
}

impl BusError {
    pub(crate) fn new(kind: ErrorKind, text: impl Into<String>) -> Self {
        Self(Arc::new(BusErrorInner { kind, text: text.into(), cause: None }))
    }

    /// Creates an error whose text is `text` followed by the text of `cause`.
    pub(crate) fn caused(
        kind: ErrorKind,
        text: impl fmt::Display,
        cause: impl Into<BoxError>,
    ) -> Self {
        let cause = cause.into();
        Self(Arc::new(BusErrorInner { kind, text: format!("{text}: {cause}"), cause: Some(cause) }))
    }

    /// Creates an error from the payload of a caught panic.
    pub(crate) fn panicked(panic: &(dyn std::any::Any + Send)) -> Self {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Self::new(ErrorKind::Panicked, format!("panicked: {}", text.unwrap_or("(no message)")))
    }

    /// Returns the kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Returns the underlying error, such as that of a service's constructor.
    pub fn inner(&self) -> Option<&(dyn Error + Send + Sync + 'static)> {
        self.0.cause.as_deref()
    }
}

impl fmt::Display for BusError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.text)
    }
}

impl fmt::Debug for BusError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.text)
    }
}

impl Error for BusError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        // Skip the cause itself, because this error's text already includes it.
        self.0.cause.as_ref()?.source()
    }
}
