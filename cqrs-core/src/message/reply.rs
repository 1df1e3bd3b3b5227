//! The result of a message with its types erased, as it passes through middleware.

use std::any::{Any, TypeId, type_name};
use std::fmt;
use std::sync::Arc;

use smallbox::{SmallBox, smallbox};

use super::payload::{Held, HeldSpace};
use super::{AnyError, BusError, DispatchError, ErrorKind, HandlerError};
use crate::memory::{Pooled, Rare, poolable};

/// The result of the rest of the middleware chain, including the handler.
pub type Outcome = Result<Reply, DispatchError<AnyError>>;

/// The successful [`Outcome`] of a message: its handler's output, and the transports that it goes to.
pub struct Reply {
    /// Empty for `()`.
    output: Pooled<Slot>,
    pub(super) transports: Rare<Box<[Arc<str>]>>,
}

type Slot = SmallBox<dyn Held, HeldSpace>;

poolable!(Slot);

impl Reply {
    /// An answer in place of the handler's, as from a cache. `output` must be of the type that the
    /// handler returns, and `()` for an event.
    #[inline]
    pub fn new<T: Send + 'static>(output: T) -> Self {
        let is_unit = TypeId::of::<T>() == TypeId::of::<()>();
        let output = if is_unit {
            Pooled::NONE
        } else {
            Pooled::<Slot>::reserve().fill(smallbox!(Some(output)))
        };
        Self { output, transports: Rare::NONE }
    }

    /// What the handler returned, if that is a `T`.
    pub fn output<T: 'static>(&self) -> Option<&T> {
        self.any_output().downcast_ref()
    }

    pub(crate) fn any_output(&self) -> &dyn Any {
        self.output.get().map_or(&(), |slot| slot.value())
    }

    /// The transports to which the message goes. Inside a unit of work it is sent at the commit.
    pub fn transports(&self) -> impl ExactSizeIterator<Item = &str> {
        self.transport_names().iter().map(|name| &**name)
    }

    pub(crate) fn with_transports(self, transports: Box<[Arc<str>]>) -> Self {
        Self { transports: Some(transports).into(), ..self }
    }

    pub(crate) fn transport_names(&self) -> &[Arc<str>] {
        self.transports.as_deref().unwrap_or_default()
    }

    /// Gives the output its type back.
    #[inline(always)]
    pub(crate) fn into_output<T: 'static>(mut self) -> Result<T, BusError> {
        let output: &mut dyn Any = match self.output.get_mut() {
            Some(slot) => &mut **slot,
            None => &mut Some(()),
        };
        output.downcast_mut().and_then(Option::take).ok_or_else(|| wrong_output(type_name::<T>()))
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").field("transports", &self.transport_names()).finish_non_exhaustive()
    }
}

/// Erases the types of a handler's result.
#[inline]
pub(crate) fn erase<T: Send + 'static, E: HandlerError>(
    result: Result<T, DispatchError<E>>,
) -> Outcome {
    result.map(Reply::new).map_err(DispatchError::erase)
}

#[cold]
fn wrong_output(expected: &str) -> BusError {
    let text = format!(
        "a middleware answered with another type than `{expected}`, which the handler returns"
    );
    BusError::new(ErrorKind::Misuse, text)
}
