//! A message with its type erased.

use std::any::Any;
use std::mem::replace;
use std::sync::Arc;

use smallbox::{SmallBox, smallbox};

use super::{AnyBox, Event};
use crate::memory::{Pooled, poolable};

/// The message itself. A handler takes a command or a query, and subscribers share an event.
pub enum Payload {
    /// A command or a query from a caller.
    Pooled(PooledMessage),
    /// A command or a query that is boxed already, as when it has been decoded.
    Owned(AnyBox),
    Shared(Arc<dyn Event>),
}

/// A message in an allocation that is reused. One of more than 120 bytes may get one of its own.
pub struct PooledMessage(Pooled<Slot>);

type Slot = SmallBox<dyn HeldMessage, HeldSpace>;

poolable!(Slot);

/// An `Option` around a value, so that the value can be moved out of a trait object.
pub(super) trait Held: Any + Send {
    fn value(&self) -> &dyn Any;
}

pub(super) type HeldSpace = [u64; 16];

impl<T: Send + 'static> Held for Option<T> {
    fn value(&self) -> &dyn Any {
        self.as_ref().map_or(&(), |value| value)
    }
}

trait HeldMessage: Held + Sync {
    fn take_shared(&mut self) -> Option<Arc<dyn Any + Send + Sync>>;
}

impl<M: Send + Sync + 'static> HeldMessage for Option<M> {
    fn take_shared(&mut self) -> Option<Arc<dyn Any + Send + Sync>> {
        Some(Arc::new(self.take()?))
    }
}

impl Payload {
    #[inline]
    pub(crate) fn request<M: Send + Sync + 'static>(message: M) -> Self {
        Self::Pooled(PooledMessage(Pooled::<Slot>::reserve().fill(smallbox!(Some(message)))))
    }

    /// A second payload with the same event. `None` for a command or a query.
    #[inline]
    pub(crate) fn share(&self) -> Option<Self> {
        let Self::Shared(event) = self else { return None };
        Some(Self::Shared(Arc::clone(event)))
    }

    /// Moves a command or a query out, or shares an event.
    #[inline]
    pub(crate) fn take(&mut self) -> Self {
        self.share().unwrap_or_else(|| replace(self, Self::Owned(Box::new(()))))
    }

    /// Moves the command or the query out, if it is an `M`.
    #[inline]
    pub(crate) fn downcast<M: 'static>(&mut self) -> Option<M> {
        match self {
            Self::Pooled(message) => {
                (&mut **message.0 as &mut dyn Any).downcast_mut::<Option<M>>()?.take()
            }
            Self::Owned(message) => replace(message, Box::new(())).downcast().ok().map(|it| *it),
            Self::Shared(_) => None,
        }
    }

    pub(crate) fn into_shared(self) -> Arc<dyn Any + Send + Sync> {
        match self {
            Self::Pooled(mut message) => message.0.take_shared().unwrap_or_else(|| Arc::new(())),
            Self::Owned(message) => message.into(),
            Self::Shared(event) => event,
        }
    }

    pub(crate) fn as_any(&self) -> &dyn Any {
        match self {
            Self::Pooled(message) => message.0.value(),
            Self::Owned(message) => &**message,
            Self::Shared(event) => &**event,
        }
    }
}
