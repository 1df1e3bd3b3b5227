//! How a bus handle finds its app.

use std::ops::Deref;
use std::sync::Arc;

use super::Hub;
use super::hub::Bus;
use crate::message::text::{printable, suggest};
use crate::message::{BusError, ErrorKind, MessageKind};

/// The process's app lives for ever, so threads that use it share no counter.
#[derive(Clone)]
pub(crate) enum AppRef {
    Process(&'static Hub),
    Built(Arc<Hub>),
}

impl AppRef {
    pub(crate) fn is(&self, other: &Self) -> bool {
        std::ptr::eq::<Hub>(&**self, &**other)
    }

    #[inline]
    pub(crate) fn default_bus(self, kind: MessageKind) -> Bound {
        Bound { app: self, index: kind as usize }
    }
}

impl Deref for AppRef {
    type Target = Hub;

    #[inline]
    fn deref(&self) -> &Hub {
        match self {
            Self::Process(hub) => hub,
            Self::Built(hub) => hub,
        }
    }
}

/// One bus of one app.
#[derive(Clone)]
pub struct Bound {
    pub(crate) app: AppRef,
    pub(crate) index: usize,
}

impl Bound {
    #[inline]
    pub(crate) fn bus(&self) -> &Bus {
        &self.app.buses[self.index]
    }

    fn sibling(&self, name: &str) -> Result<Self, BusError> {
        let kind: MessageKind = self.bus().kind;
        let index: usize = self.app.bus_named(name, kind).ok_or_else(|| {
            let known = self.app.buses.iter().filter(|bus| bus.kind == kind).map(|bus| &*bus.name);
            let hint: String = suggest(name, known);
            BusError::new(
                ErrorKind::Routing,
                format!("the app has no {kind} bus `{}`; {hint}", printable(name)),
            )
        })?;
        Ok(Self { app: self.app.clone(), index })
    }
}

#[derive(Clone)]
pub(crate) enum Address {
    Bound(Bound),
    /// A handle that was made before its app, and looks for it at each use.
    Late(Arc<dyn Fn() -> Result<Bound, BusError> + Send + Sync>),
}

impl Address {
    pub(crate) fn resolve(&self) -> Result<Bound, BusError> {
        match self {
            Self::Bound(bound) => Ok(bound.clone()),
            Self::Late(find) => find(),
        }
    }

    /// Another bus of the same app and kind. A wrong name is the error of each use.
    pub(crate) fn named(&self, name: &str) -> Self {
        if let Self::Bound(bound) = self
            && let Ok(sibling) = bound.sibling(name)
        {
            return Self::Bound(sibling);
        }
        let (base, name): (Self, String) = (self.clone(), name.to_owned());
        Self::Late(Arc::new(move || base.resolve()?.sibling(&name)))
    }
}
