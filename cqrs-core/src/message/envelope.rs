//! A message with all that is known about it.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::{AnyBox, CausationChain, Event, MessageId, MessageKind, MessageType, Stamps, redact};

/// When a subscriber runs, relative to the unit of work that raised the event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// When events are flushed, inside the unit. A failure fails the command.
    BeforeSave,
    /// Last thing inside the unit. A failure fails the command.
    BeforeCommit,
    /// After the unit has committed, in a unit of its own. A failure does not fail the command.
    #[default]
    AfterCommit,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BeforeSave => "before_save",
            Self::BeforeCommit => "before_commit",
            Self::AfterCommit => "after_commit",
        })
    }
}

/// The message itself. A handler takes a command or a query, and subscribers share an event.
pub enum Payload {
    Owned(AnyBox),
    Shared(Arc<dyn Event>),
}

impl Payload {
    /// Moves a command or a query out, or shares an event.
    pub(crate) fn take(&mut self) -> Self {
        match self {
            Self::Owned(message) => Self::Owned(std::mem::replace(message, Box::new(()))),
            Self::Shared(event) => Self::Shared(Arc::clone(event)),
        }
    }

    /// Moves the command or the query out, if it is an `M`.
    #[inline(never)]
    pub(crate) fn take_as<M: 'static>(&mut self) -> Option<M> {
        let Self::Owned(message) = self else { return None };
        std::mem::replace(message, Box::new(())).downcast().ok().map(|message| *message)
    }

    pub(crate) fn into_shared(self) -> Arc<dyn Any + Send + Sync> {
        match self {
            Self::Owned(message) => message.into(),
            Self::Shared(event) => event,
        }
    }

    pub(crate) fn as_any(&self) -> &dyn Any {
        match self {
            Self::Owned(message) => &**message,
            Self::Shared(event) => &**event,
        }
    }
}

/// A message on its way through a bus, as [middleware](crate::Middleware) sees it.
pub struct Envelope {
    pub(crate) ty: &'static MessageType,
    pub(crate) payload: Payload,
    pub(crate) stamps: Stamps,
    pub(crate) causation: Arc<CausationChain>,
    /// `None` for the default bus of the message's kind, whose name all threads would otherwise count.
    pub(crate) bus: Option<Arc<str>>,
    /// The bus's index among the app's buses.
    pub(crate) bus_index: usize,
    pub(crate) phase: Option<Phase>,
}

impl Envelope {
    #[inline(always)]
    pub(crate) fn new(
        ty: &'static MessageType,
        payload: Payload,
        stamps: Stamps,
        causation: Arc<CausationChain>,
        (bus_index, bus_name): (usize, &Arc<str>),
    ) -> Self {
        let bus = (bus_index != ty.kind as usize).then(|| Arc::clone(bus_name));
        Self { ty, payload, stamps, causation, bus, bus_index, phase: None }
    }

    /// The message's name: its name on the wire if it has one, or else the type's bare name.
    pub fn name(&self) -> &'static str {
        self.ty.name()
    }

    /// Whether this is a command, a query or an event.
    pub fn kind(&self) -> MessageKind {
        self.ty.kind
    }

    /// The name of the bus.
    pub fn bus(&self) -> &str {
        self.bus.as_deref().unwrap_or(self.ty.kind.as_str())
    }

    /// The message, if it is an `M`.
    pub fn message<M: 'static>(&self) -> Option<&M> {
        self.payload.as_any().downcast_ref()
    }

    /// The message as JSON, or `None` if it cannot be serialized.
    pub fn to_json(&self) -> Option<String> {
        self.ty.to_json(self.payload.as_any())
    }

    /// Like [`to_json`](Self::to_json), with the fields that have `#[redact]` hidden: the one to log.
    pub fn to_redacted_json(&self) -> Option<String> {
        Some(redact::json(&self.to_json()?, self.ty.secrets()))
    }

    /// The message's id.
    pub fn id(&self) -> MessageId {
        self.causation.id()
    }

    /// The id of the first message in the chain that led to this one.
    pub fn correlation_id(&self) -> MessageId {
        self.causation.correlation_id()
    }

    /// The id of the message whose handler sent this one.
    pub fn causation_id(&self) -> Option<MessageId> {
        self.causation.causation_id()
    }

    /// The stamps.
    pub fn stamps(&self) -> &Stamps {
        &self.stamps
    }

    /// The stamps, to add or remove some before the message goes on.
    pub fn stamps_mut(&mut self) -> &mut Stamps {
        &mut self.stamps
    }

    /// The transport from which a worker delivers the message, or `None` for a dispatch.
    pub fn transport(&self) -> Option<&str> {
        self.causation.transport()
    }

    /// Which delivery this is, counted from 1. A dispatch is attempt 1.
    pub fn attempt(&self) -> u32 {
        self.causation.attempt()
    }

    /// For an event that a handler raised, the phase in which it is passing through the bus.
    pub fn phase(&self) -> Option<Phase> {
        self.phase
    }

    /// A second envelope around the same event.
    pub(crate) fn share(&self, phase: Option<Phase>) -> Option<Self> {
        let Payload::Shared(event) = &self.payload else { return None };
        Some(Self {
            ty: self.ty,
            payload: Payload::Shared(Arc::clone(event)),
            stamps: self.stamps.clone(),
            causation: Arc::clone(&self.causation),
            bus: self.bus.clone(),
            bus_index: self.bus_index,
            phase,
        })
    }
}

impl fmt::Debug for Envelope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Envelope")
            .field("name", &self.name())
            .field("bus", &self.bus())
            .field("stamps", &self.stamps)
            .finish_non_exhaustive()
    }
}
