//! [`AnyError`], the type-erased form in which a handler's error passes through middleware.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::error::Error;
use std::fmt;

use parking_lot::RwLock;

use super::{BoxError, HandlerError};

/// A handler's error with its type erased, as middleware sees it. The caller of the dispatch gets
/// the concrete type back.
pub struct AnyError(Box<dyn ErasedError>);

/// The object-safe part of [`HandlerError`].
trait ErasedError: Any + fmt::Display + fmt::Debug + Send + Sync {
    fn into_boxed(self: Box<Self>) -> BoxError;
}

impl<E: HandlerError> ErasedError for E {
    fn into_boxed(self: Box<Self>) -> BoxError {
        (*self).into()
    }
}

impl AnyError {
    /// Erases the type of `error`. An `AnyError` is not wrapped a second time.
    pub(crate) fn new<E: HandlerError>(error: E) -> Self {
        match (Box::new(error) as Box<dyn ErasedError>).cast::<Self>() {
            Ok(already) => already,
            Err(erased) => Self(erased),
        }
    }

    /// Returns the concrete error, if the handler's error type is `E`.
    pub fn downcast_ref<E: 'static>(&self) -> Option<&E> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    pub(crate) fn downcast<E: 'static>(self) -> Result<E, Self> {
        self.0.cast().map_err(Self)
    }
}

impl dyn ErasedError {
    fn cast<E: 'static>(self: Box<Self>) -> Result<E, Box<Self>> {
        if !(&*self as &dyn Any).is::<E>() {
            return Err(self);
        }
        Ok(*(self as Box<dyn Any>).downcast().expect("the type was just checked"))
    }
}

impl fmt::Display for AnyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for AnyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl From<AnyError> for BoxError {
    fn from(error: AnyError) -> Self {
        error.0.into_boxed()
    }
}

/// Borrows a value of one handler error type as a `dyn Error`.
pub type ErrorView = fn(&dyn Any) -> Option<&(dyn Error + 'static)>;

/// The [`ErrorView`] of each handler error type.
///
/// `anyhow::Error` and boxed errors do not implement `Error`, so generic code cannot reach their
/// causes. The macros know each concrete type, and generate a view that is registered here.
static VIEWS: RwLock<BTreeMap<TypeId, ErrorView>> = RwLock::new(BTreeMap::new());

pub(crate) fn register_error_view(error: TypeId, view: ErrorView) {
    VIEWS.write().insert(error, view);
}

/// Borrows a handler's error as a `dyn Error`, whatever its type.
fn view_of(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
    if let Some(erased) = error.downcast_ref::<AnyError>() {
        return view_of(&*erased.0);
    }
    if let Some(boxed) = error.downcast_ref::<BoxError>() {
        return Some(&**boxed);
    }
    let view = *VIEWS.read().get(&error.type_id())?;
    view(error)
}

/// Returns the `source()` of a handler's error, whatever the error's type.
pub(super) fn source_of(error: &dyn Any) -> Option<&(dyn Error + 'static)> {
    view_of(error)?.source()
}

/// Finds a `T` in a handler's error: the error itself, or one of its causes.
#[cfg(feature = "_sql")]
pub(crate) fn find_cause<T: Error + 'static>(error: &dyn Any) -> Option<&T> {
    let own = error.downcast_ref::<AnyError>().map_or(error.downcast_ref(), AnyError::downcast_ref);
    own.or_else(|| super::markers::chain(view_of(error)?).find_map(<dyn Error>::downcast_ref))
}
