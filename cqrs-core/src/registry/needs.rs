//! The dependencies of a handler or a service's constructor.
//!
//! Each parameter type records its own, so that `build()` can check them before any message is
//! sent.

use std::any::TypeId;
use std::sync::Arc;

use crate::message::MessageType;
use crate::message::descriptor::TypeKey;

/// The dependencies of a parameter type, which `build()` checks. See [`Inject`](crate::Inject).
#[derive(Default)]
pub struct Needs {
    pub(crate) all: Vec<Need>,
    /// The parameters' types, for the debug listing.
    pub(crate) shown: Vec<String>,
}

impl Needs {
    /// Declares that the parameter depends on the service `T`.
    pub fn service<T: ?Sized + Send + Sync + 'static>(&mut self) {
        self.all.push(Need::Service(ServiceKey::of::<T>()));
    }

    pub(crate) fn services(&self) -> impl Iterator<Item = &ServiceKey> {
        self.all.iter().filter_map(|need| match need {
            Need::Service(key) => Some(key),
            _ => None,
        })
    }

    /// The driver of each `Tx` parameter.
    pub(crate) fn databases(&self) -> impl Iterator<Item = TypeKey> {
        self.all.iter().filter_map(|need| match need {
            Need::Database(driver) => Some(*driver),
            _ => None,
        })
    }

    pub(crate) fn aggregates(&self) -> impl Iterator<Item = (TypeKey, &'static str, &'static str)> {
        self.all.iter().filter_map(|need| match need {
            Need::Aggregate(key, name, event) => Some((*key, *name, *event)),
            _ => None,
        })
    }

    /// The message types that can be sent through the parameters.
    pub(crate) fn sends(&self) -> impl Iterator<Item = &'static MessageType> {
        self.all.iter().filter_map(|need| match need {
            Need::Sends(ty) => Some(*ty),
            _ => None,
        })
    }
}

impl std::fmt::Debug for Needs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(&self.shown).finish()
    }
}

/// One dependency of a parameter.
pub(crate) enum Need {
    Service(ServiceKey),
    /// The ability to send this message type, as with `Dispatch<C>`.
    Sends(&'static MessageType),
    /// A `Tx` for this driver.
    Database(TypeKey),
    /// A database of any driver, for `external::Inbox`.
    Inbox,
    EventStore,
    /// The current tick, which only a scheduled function can take.
    Tick,
    /// A repository for the aggregate of this type and name, with the name of its event.
    Aggregate(TypeKey, &'static str, &'static str),
    /// A parameter that exists only while a message is handled, such as `Context`, with its name.
    PerMessage(&'static str),
}

/// Identifies a service, which may have been provided as `T` or as `Arc<T>`.
#[derive(Clone, Copy)]
pub(crate) struct ServiceKey {
    pub(crate) plain: TypeKey,
    pub(crate) in_arc: TypeId,
}

impl ServiceKey {
    pub(crate) fn of<T: ?Sized + 'static>() -> Self {
        Self { plain: TypeKey::of::<T>(), in_arc: TypeId::of::<Arc<T>>() }
    }
}
