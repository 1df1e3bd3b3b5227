//! What a message is: its traits, envelope, stamps, names and errors.

mod any_error;
mod bus_events;
pub(crate) mod causation;
pub(crate) mod descriptor;
mod envelope;
mod error;
pub(crate) mod finite;
mod foreign_stamps;
mod id;
mod interruption;
mod job_stamps;
pub(crate) mod key;
pub(crate) mod kinds;
pub(crate) mod lenient;
pub(crate) mod markers;
mod new_message;
mod payload;
pub(crate) mod probe;
mod published;
pub(crate) mod redact;
mod reply;
pub(crate) mod stamp;
mod steering;
pub(crate) mod text;
pub(crate) mod trace_context;
mod validate;

pub use any_error::AnyError;
pub use bus_events::{MessageSent, SubscriberFailed};
pub use descriptor::MessageKind;
pub use envelope::{Envelope, Phase};
pub use error::{BusError, DispatchError, ErrorKind, HandlerError, SubscriberError};
pub use id::{MessageId, ParseIdError};
pub use job_stamps::{Expires, Replace};
pub use kinds::{Command, Event, Query};
pub use markers::{Defer, Recoverable, Unrecoverable};
pub use reply::{Outcome, Reply};
pub use stamp::{IntoStamps, Stamp, Stamps};
pub use steering::{Deduplicate, Delay, DelayUntil, FairnessKey, OrderingKey, Via};
pub use validate::{Validate, Violation, Violations};

pub(crate) use any_error::register_error_view;
pub(crate) use causation::{CausationChain, Link};
pub(crate) use descriptor::MessageType;
pub(crate) use envelope::Parts;
pub(crate) use interruption::Interruption;
pub(crate) use job_stamps::{JobSignals, Sending};
pub(crate) use new_message::NewMessage;
pub(crate) use payload::Payload;
pub(crate) use published::Published;
pub(crate) use reply::erase;
pub(crate) use steering::{OfTick, RunInline};

/// Any error, boxed. `?` converts to it from every error type, from `anyhow::Error` and from text.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A message, a result or a service whose type is known only at run time.
pub(crate) type AnyBox = Box<dyn std::any::Any + Send + Sync>;

/// A [`DispatchError`] whose handler error is known only at run time.
pub(crate) type Failure = DispatchError<AnyError>;
#[cfg(feature = "_sql")]
pub(crate) use any_error::find_cause;
pub(crate) use foreign_stamps::ForeignStamps;
