//! The descriptions of handlers, schedules and upcasters that the attributes and the builder
//! produce.
//!
//! They are public only because generated code constructs them.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;

use crate::message::descriptor::{TypeKey, Wire};
use crate::message::{BoxError, MessageKind, MessageType, Phase};

/// A location in the user's source code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[doc(hidden)]
pub struct Site {
    pub module: &'static str,
    pub file: &'static str,
    pub line: u32,
}

impl Site {
    /// The location from which the user called a builder method.
    #[track_caller]
    pub(crate) fn caller() -> Self {
        let caller = Location::caller();
        Self { module: "", file: caller.file(), line: caller.line() }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// What a handler takes as its first parameter.
#[derive(Clone, Copy)]
#[doc(hidden)]
pub enum Target {
    Message(&'static MessageType),
    /// `&dyn Trait`, for all events that declare the trait.
    Trait(TypeKey),
}

impl Target {
    pub(crate) fn takes(&self, ty: &MessageType) -> bool {
        match self {
            Self::Message(own) => own.key.id == ty.key.id,
            Self::Trait(key) => ty.is_delivered_as(key.id),
        }
    }

    pub(crate) fn kind(&self) -> MessageKind {
        match self {
            Self::Message(ty) => ty.kind,
            Self::Trait(_) => MessageKind::Event,
        }
    }
}

/// The options of a handler's attribute.
#[derive(Clone, Debug, Default)]
#[doc(hidden)]
pub struct HandlerOptions {
    pub priority: i32,
    pub phase: Phase,
    pub transport: Option<Cow<'static, str>>,
    pub from_transport: Option<Cow<'static, str>>,
    pub bus: Option<Cow<'static, str>>,
    pub blocking: bool,
    /// Retry options, spelt as in a DSN.
    pub retry: &'static [(&'static str, &'static str)],
    pub concurrency: Option<usize>,
    /// The largest batch, and the longest wait for it to fill.
    pub batch: Option<(usize, &'static str)>,
    pub retry_on_conflict: usize,
    pub timeout: Option<&'static str>,
    /// Whether the function is a `#[failure_handler]`.
    pub handles_failures: bool,
    /// The name of the projection that the function belongs to.
    pub projection: Option<&'static str>,
    pub schedule: Option<Timing>,
    /// The workflow for which the handler stores a start or an event.
    pub workflow: Option<&'static str>,
}

/// What `#[scheduled]` says about when a function runs.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Timing {
    /// The rule as the listing shows it.
    pub shown: &'static str,
    /// The rule in a canonical spelling. It is stored, so that a change of the rule can be
    /// detected.
    pub id: &'static str,
    /// A cron expression in English.
    pub words: Option<&'static str>,
    /// Warnings about effects of the rule that the user may not expect.
    pub warnings: &'static [&'static str],
    /// Builds the rule. This is a function, so that a program without `cron` links no time zone
    /// data.
    pub rule: fn() -> Result<Rule, String>,
    pub missed: Missed,
}

/// Gives the first tick after a time. Both are milliseconds since 1970.
pub type Rule = Box<dyn Fn(i64) -> Option<i64> + Send + Sync>;

/// How many ticks a schedule makes up for after it has missed some.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[doc(hidden)]
pub enum Missed {
    Once,
    All,
    None,
}

/// What `#[upcaster]` says about a function.
#[doc(hidden)]
pub struct UpcasterSpec {
    pub function: &'static str,
    /// The name on the wire of the stored events and queued messages that the upcaster takes.
    pub name: &'static str,
    pub version: u32,
    /// The `#[as_message]` of the type that the upcaster returns, if it has one.
    pub wire: Option<&'static Wire>,
    /// Converts one message body into the JSON of the messages that replace it. The flag tells
    /// whether the body is MessagePack.
    pub run: fn(&[u8], bool) -> Result<Replacements, BoxError>,
}

type Replacements = Vec<Vec<u8>>;

impl UpcasterSpec {
    /// The name and the version of the messages that the upcaster returns.
    pub(crate) fn output(&self) -> (&'static str, u32) {
        self.wire
            .map_or((self.name, self.version.saturating_add(1)), |wire| (wire.name, wire.version))
    }
}
