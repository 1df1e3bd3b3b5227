//! A message with all that is known about it.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::{CausationChain, Link, MessageId, MessageKind, MessageType, Payload, Stamps, redact};
use crate::memory::{Pooled, poolable};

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

/// A message on its way through a bus, as [middleware](crate::Middleware) sees it.
pub struct Envelope {
    pub(crate) parts: Pooled<Parts>,
}

poolable!(Parts);

pub(crate) struct Parts {
    pub(crate) ty: &'static MessageType,
    pub(crate) payload: Payload,
    pub(crate) stamps: Stamps,
    pub(crate) causation: Link,
    pub(crate) bus: &'static str,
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
        (bus_index, bus): (usize, &'static str),
    ) -> Self {
        let causation = Link(causation);
        Self {
            parts: Pooled::reserve().fill(Parts {
                ty,
                payload,
                stamps,
                causation,
                bus,
                bus_index,
                phase: None,
            }),
        }
    }

    /// The message's name: its name on the wire if it has one, or else the type's bare name.
    pub fn name(&self) -> &'static str {
        self.parts.ty.name()
    }

    /// Whether this is a command, a query or an event.
    pub fn kind(&self) -> MessageKind {
        self.parts.ty.kind
    }

    /// The name of the bus.
    pub fn bus(&self) -> &str {
        self.parts.bus
    }

    /// The message, if it is an `M`.
    pub fn message<M: 'static>(&self) -> Option<&M> {
        self.parts.payload.as_any().downcast_ref()
    }

    /// The message as the trait object `T`, if its type names that trait in the option `implements(..)`.
    ///
    /// ```
    /// use cqrs_core::prelude::*;
    ///
    /// trait Restricted {
    ///     fn role(&self) -> &str;
    /// }
    ///
    /// struct Refund;
    ///
    /// impl Restricted for Refund {
    ///     fn role(&self) -> &str { "accountant" }
    /// }
    ///
    /// #[command_handler(implements(Restricted))]
    /// fn refund(_: Refund) {}
    ///
    /// #[derive(Stamp)]
    /// struct Role(&'static str);
    ///
    /// struct Authorize;
    ///
    /// impl Middleware for Authorize {
    ///     async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
    ///         let held = envelope.stamps().get::<Role>().map(|role| role.0);
    ///         if envelope.message_as::<dyn Restricted>().is_some_and(|it| held != Some(it.role())) {
    ///             return Err(DispatchError::refused("forbidden"));
    ///         }
    ///         next.run(envelope).await
    ///     }
    /// }
    ///
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// let app = App::builder().middleware(Authorize).build()?;
    /// assert!(app.command_bus().dispatch(Refund).await.is_err());
    /// app.command_bus().dispatch_with(Refund, Role("accountant")).await?;
    /// # Ok(()) }
    /// ```
    pub fn message_as<T: ?Sized + 'static>(&self) -> Option<&T> {
        self.parts.ty.cast(self.parts.payload.as_any())
    }

    /// The message as JSON, or `None` if it cannot be serialized.
    pub fn to_json(&self) -> Option<String> {
        self.parts.ty.to_json(self.parts.payload.as_any())
    }

    /// Like [`to_json`](Self::to_json), with the fields that have `#[redact]` hidden: the one to log.
    pub fn to_redacted_json(&self) -> Option<String> {
        Some(redact::json(&self.to_json()?, self.parts.ty.secrets()))
    }

    /// The message's id.
    pub fn id(&self) -> MessageId {
        self.parts.causation.id()
    }

    /// The id of the first message in the chain that led to this one.
    pub fn correlation_id(&self) -> MessageId {
        self.parts.causation.correlation_id()
    }

    /// The id of the message whose handler sent this one.
    pub fn causation_id(&self) -> Option<MessageId> {
        self.parts.causation.causation_id()
    }

    /// The stamps.
    pub fn stamps(&self) -> &Stamps {
        &self.parts.stamps
    }

    /// The stamps, to add or remove some before the message goes on.
    pub fn stamps_mut(&mut self) -> &mut Stamps {
        &mut self.parts.stamps
    }

    /// The transport from which a worker delivers the message, or `None` for a dispatch.
    pub fn transport(&self) -> Option<&str> {
        self.parts.causation.transport()
    }

    /// Which delivery this is, counted from 1. A dispatch is attempt 1.
    pub fn attempt(&self) -> u32 {
        self.parts.causation.attempt()
    }

    /// For an event that a handler raised, the phase in which it is passing through the bus.
    pub fn phase(&self) -> Option<Phase> {
        self.parts.phase
    }

    /// A second envelope around the same event.
    pub(crate) fn share(&self, phase: Option<Phase>) -> Option<Self> {
        let Parts { ty, bus, bus_index, .. } = *self.parts;
        let payload = self.parts.payload.share()?;
        let (stamps, causation) = (self.parts.stamps.clone(), self.parts.causation.clone());
        Some(Self {
            parts: Pooled::reserve().fill(Parts {
                ty,
                payload,
                stamps,
                causation,
                bus,
                bus_index,
                phase,
            }),
        })
    }
}

impl fmt::Debug for Envelope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Envelope")
            .field("name", &self.name())
            .field("bus", &self.bus())
            .field("stamps", &self.parts.stamps)
            .finish_non_exhaustive()
    }
}
