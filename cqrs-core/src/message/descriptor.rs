//! [`MessageType`], the constant description of a message type that the macros generate.
//!
//! It lets the buses and the workers name, serialize and validate a message whose type has been
//! erased.

use std::any::{Any, TypeId, type_name};
use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::any_error::ErrorView;
use super::text::bare_name;
use super::{AnyBox, Event, Payload, Reply, Violations};

/// Whether a message, or a bus, is for commands, queries or events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MessageKind {
    /// See [`Command`](super::Command).
    Command,
    /// See [`Query`](super::Query).
    Query,
    /// See [`Event`].
    Event,
}

impl MessageKind {
    pub(crate) const ALL: [Self; 3] = [Self::Command, Self::Query, Self::Event];

    /// The kind in lower case, which is also the name of its default bus.
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Command => "command",
            Self::Query => "query",
            Self::Event => "event",
        }
    }
}

impl fmt::Display for MessageKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A Rust type, by id and by name.
#[derive(Clone, Copy)]
#[doc(hidden)]
pub struct TypeKey {
    pub(crate) id: TypeId,
    path: fn() -> &'static str,
}

impl TypeKey {
    pub const fn of<T: ?Sized + 'static>() -> Self {
        Self { id: TypeId::of::<T>(), path: type_name::<T> }
    }

    pub(crate) fn path(&self) -> &'static str {
        (self.path)()
    }

    pub(crate) fn is<T: ?Sized + 'static>(&self) -> bool {
        self.id == TypeId::of::<T>()
    }
}

pub type ToJson = fn(&dyn Any) -> serde_json::Result<Vec<u8>>;
pub type FromJson = fn(&[u8]) -> serde_json::Result<AnyBox>;
/// Gives one field of a message as a key, or `None` if the field has no value.
pub type Field = fn(&dyn Any) -> serde_json::Result<Option<String>>;
/// Reads the stored result of a job.
pub type ReadResult = fn(&[u8]) -> serde_json::Result<Reply>;
pub type Check = fn(&dyn Any) -> Result<(), Violations>;

/// The type-erased functions that serialize and deserialize one type.
#[derive(Clone, Copy)]
pub struct Serde {
    pub(crate) encode: ToJson,
    pub(crate) decode: FromJson,
    #[cfg(feature = "messagepack")]
    pub(crate) pack: fn(&dyn Any) -> Result<Vec<u8>, rmp_serde::encode::Error>,
    pub(crate) unpack: fn(&[u8]) -> Result<AnyBox, super::BoxError>,
}

/// What `#[as_message]` says about a type.
#[doc(hidden)]
pub struct Wire {
    pub key: TypeKey,
    pub name: &'static str,
    /// The version of the type's schema, in queues and in the event store.
    pub version: u32,
    pub aliases: &'static [&'static str],
    pub transports: &'static [&'static str],
    pub topic: Option<&'static str>,
    pub groups: &'static [&'static str],
    pub serde: Serde,
    /// Whether a worker hands the command's output back, as the option `result` asks.
    pub has_result: bool,
    /// Whether a workflow is the command's handler, as the option `workflow` says.
    pub is_workflow: bool,
    pub unique: Option<Unique>,
    /// Gives the JSON of the field that `ordering_key` names.
    pub ordering_key: Option<Field>,
    /// Likewise for `fairness_key`.
    pub fairness_key: Option<Field>,
    /// The keys of the fields with `#[redact]`, or `*` if the whole message has to be hidden.
    pub secrets: &'static [&'static str],
}

/// The `deduplicate` options of `#[as_message]`.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Unique {
    pub field: Field,
    pub ttl: Option<&'static str>,
    pub while_waiting: bool,
    pub per_fairness_key: bool,
}

/// The optional traits that a message type implements, as detected by the generated code.
#[doc(hidden)]
pub struct Abilities {
    pub wire: Option<&'static Wire>,
    pub json: Option<ToJson>,
    pub validate: Option<Check>,
    pub validator: Option<Check>,
}

/// Casts a type-erased message to the trait object `T`.
#[doc(hidden)]
pub struct Cast<T: ?Sized>(pub fn(&dyn Any) -> Option<&T>);

/// A trait that a message declares with the option `implements(..)`, and the cast to it.
#[doc(hidden)]
pub struct View {
    target: TypeId,
    cast: &'static (dyn Any + Send + Sync),
}

impl View {
    pub const fn new<T: ?Sized + 'static>(cast: &'static Cast<T>) -> Self {
        Self { target: TypeId::of::<T>(), cast }
    }
}

/// Everything that is known about a message type at compile time.
#[doc(hidden)]
pub struct MessageType {
    pub(crate) key: TypeKey,
    pub(crate) kind: MessageKind,
    pub(crate) abilities: Abilities,
    pub(crate) output: TypeId,
    pub(crate) error: TypeId,
    pub(crate) error_view: Option<ErrorView>,
    pub(crate) output_json: Option<ToJson>,
    /// Set if the type has the option `result`.
    pub(crate) result: Option<ReadResult>,
    /// Makes the result of a dispatch that only queues the message, if that is not `()`.
    pub(crate) when_queued: Option<fn() -> Reply>,
    views: &'static [View],
    /// Wraps a decoded message: an event is shared between subscribers, and a request is owned.
    share: fn(AnyBox) -> Payload,
}

impl MessageType {
    pub const fn request<M: 'static, O: 'static, E: 'static>(
        kind: MessageKind,
        abilities: Abilities,
        error_view: Option<ErrorView>,
        output_json: Option<ToJson>,
    ) -> Self {
        Self {
            key: TypeKey::of::<M>(),
            kind,
            abilities,
            output: TypeId::of::<O>(),
            error: TypeId::of::<E>(),
            error_view,
            output_json,
            result: None,
            when_queued: None,
            views: &[],
            share: Payload::Owned,
        }
    }

    pub const fn with_result(self, result: Option<ReadResult>) -> Self {
        Self { result, ..self }
    }

    pub const fn with_views(self, views: &'static [View]) -> Self {
        Self { views, ..self }
    }

    pub const fn event<E: Event>(abilities: Abilities, views: &'static [View]) -> Self {
        Self {
            views,
            share: |boxed| match boxed.downcast::<E>() {
                Ok(event) => Payload::Shared(Arc::new(*event)),
                Err(other) => Payload::Owned(other),
            },
            ..Self::request::<E, (), Infallible>(MessageKind::Event, abilities, None, None)
        }
    }

    /// The result that a dispatch returns if the handler has not run yet.
    pub(crate) fn placeholder(&self) -> Reply {
        self.when_queued.map_or_else(|| Reply::new(()), |make| make())
    }

    /// Makes a queued dispatch return `None`. The ready-made commands use this: they return `Some`
    /// result only when they are handled at once.
    pub(crate) const fn with_optional_output<T: Send + 'static>(self) -> Self {
        Self { when_queued: Some(|| Reply::new(None::<T>)), ..self }
    }

    pub(crate) fn wire(&self) -> Option<&'static Wire> {
        self.abilities.wire
    }

    /// The name on the wire, or else the type's bare name.
    pub(crate) fn name(&self) -> &'static str {
        self.wire().map_or_else(|| bare_name(self.key.path()), |wire| wire.name)
    }

    pub(crate) fn secrets(&self) -> &'static [&'static str] {
        self.wire().map_or(&[], |wire| wire.secrets)
    }

    pub(crate) fn topic(&self) -> Option<&'static str> {
        self.wire()?.topic
    }

    pub(crate) fn ordering_key(&self) -> Option<Field> {
        self.wire()?.ordering_key
    }

    pub(crate) fn fairness_key(&self) -> Option<Field> {
        self.wire()?.fairness_key
    }

    /// Whether `dispatch` waits for a worker's result. A workflow's command can always give one to its job.
    pub(crate) fn is_awaited(&self) -> bool {
        self.result.is_some()
            && (self.wire().is_some_and(|wire| wire.has_result) || !self.returns_nothing())
    }

    pub(crate) fn returns_nothing(&self) -> bool {
        self.output == TypeId::of::<()>()
    }

    /// Whether this is one of the toolkit's own events, which reach only the subscribers that name
    /// their type.
    pub(crate) fn is_built_in(&self) -> bool {
        self.key.path().starts_with("cqrs_core::")
    }

    /// Says why this type cannot go through a transport, and what to do about it.
    pub(crate) fn why_unroutable(&self) -> Option<&'static str> {
        if self.kind == MessageKind::Query {
            Some("a query is answered in the process that asks it; make it a command")
        } else if self.wire().is_none() {
            Some("it has no name on the wire; put `#[as_message]` on it")
        } else if self.wire().is_some_and(|wire| wire.is_workflow) {
            Some(
                "it starts a workflow, which needs no transport; to start one in another service, send that an event",
            )
        } else if !self.returns_nothing() && self.when_queued.is_none() && self.result.is_none() {
            Some(
                "its handler returns a value, which a worker cannot hand back; return `()`, or add `result` to its `#[as_message]`",
            )
        } else {
            None
        }
    }

    /// Whether a subscriber that takes a reference to `target` receives this event.
    pub(crate) fn is_delivered_as(&self, target: TypeId) -> bool {
        self.key.id == target
            || (!self.is_built_in() && self.views.iter().any(|view| view.target == target))
    }

    /// Casts `message` to the trait object `T`, if its type declares that trait.
    pub(crate) fn cast<'a, T: ?Sized + 'static>(&self, message: &'a dyn Any) -> Option<&'a T> {
        let cast: &Cast<T> =
            self.views.iter().find_map(|view| (view.cast as &dyn Any).downcast_ref())?;
        (cast.0)(message)
    }

    /// Wraps a decoded message of this type for its envelope.
    pub(crate) fn payload(&self, message: AnyBox) -> Payload {
        (self.share)(message)
    }

    pub(crate) fn to_json(&self, message: &dyn Any) -> Option<String> {
        String::from_utf8((self.abilities.json?)(message).ok()?).ok()
    }
}
