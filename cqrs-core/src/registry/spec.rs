//! A handler as an attribute or the builder describes it.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;

use crate::message::descriptor::{TypeKey, Wire};
use crate::message::{BoxError, MessageKind, MessageType, Phase};

/// A place in the user's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[doc(hidden)]
pub struct Site {
    pub module: &'static str,
    pub file: &'static str,
    pub line: u32,
}

impl Site {
    /// The call of a builder method.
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
    /// The size and the longest wait.
    pub batch: Option<(usize, &'static str)>,
    pub retry_on_conflict: usize,
    /// The projection of which it is a function.
    pub projection: Option<&'static str>,
    pub schedule: Option<Timing>,
}

/// What `#[scheduled]` says about when a function runs.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Timing {
    pub shown: &'static str,
    /// The rule in one spelling. It is stored, so that a change shows.
    pub id: &'static str,
    /// A cron expression in English.
    pub words: Option<&'static str>,
    /// What the rule does that its author may not expect.
    pub warnings: &'static [&'static str],
    /// A function, so that a program without `cron` links no time zones.
    pub rule: fn() -> Result<Rule, String>,
    pub missed: Missed,
}

/// Gives the first tick after a time. Both are milliseconds since 1970.
pub type Rule = Box<dyn Fn(i64) -> Option<i64> + Send + Sync>;

/// How many of the ticks that were missed run.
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
    /// The stored events and the queued messages that it takes.
    pub name: &'static str,
    pub version: u32,
    /// That of the events which it returns, if they have `#[as_message]`.
    pub wire: Option<&'static Wire>,
    /// From one body, and whether that is MessagePack, to the JSON of those that replace it.
    pub run: fn(&[u8], bool) -> Result<Replacements, BoxError>,
}

type Replacements = Vec<Vec<u8>>;

impl UpcasterSpec {
    /// The name and the version of the events that it returns.
    pub(crate) fn output(&self) -> (&'static str, u32) {
        self.wire
            .map_or((self.name, self.version.saturating_add(1)), |wire| (wire.name, wire.version))
    }
}
