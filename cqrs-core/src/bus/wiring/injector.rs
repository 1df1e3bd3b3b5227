//! Dependency injection: how a handler's parameters after the message are made.

use std::any::type_name;
use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::OnceCell;

use super::AppRef;
use crate::message::text::short_type;
use crate::message::{AnyBox, BoxError, BusError, ErrorKind};
use crate::registry::Needs;

/// A type that a handler, or a service's constructor, can take as a parameter.
///
/// ```
/// use cqrs_core::prelude::*;
/// use cqrs_core::{BoxError, Inject, Injector, Needs};
///
/// #[derive(Clone, Stamp)]
/// #[stamp(propagate)]
/// struct Tenant(String);
///
/// impl Inject for Tenant {
///     fn needs(needs: &mut Needs) {
///         Context::needs(needs);
///     }
///
///     fn inject(injector: &Injector) -> Result<Self, BoxError> {
///         let context: Context = injector.get()?;
///         Ok(context.stamp::<Tenant>().ok_or("the message has no tenant")?.clone())
///     }
/// }
///
/// struct Greet;
///
/// #[query_handler]
/// fn greet(_: Greet, tenant: Tenant) -> String {
///     format!("Hello, {}", tenant.0)
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// assert_eq!(query_bus().ask_with(Greet, Tenant("acme".into())).await?, "Hello, acme");
/// # Ok(()) }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be injected",
    label = "the app cannot make this parameter",
    note = "ask for a service as `&{Self}` or `Arc<{Self}>`; data from the sender belongs in the message",
    note = "a parameter type of your own implements `Inject`"
)]
pub trait Inject: Sized + Send {
    /// Names all that `inject` reads, so that `build()` checks it and lazy services are built first.
    fn needs(needs: &mut Needs) {
        let _ = needs;
    }

    /// Makes the parameter, just before the handler runs.
    ///
    /// # Errors
    /// An error fails the dispatch with [`ErrorKind::Service`], and the handler does not run.
    fn inject(injector: &Injector) -> Result<Self, BoxError>;
}

/// The source of a handler's parameters.
pub struct Injector {
    pub(crate) app: AppRef,
    pub(crate) instances: Instances,
}

/// One run's per-message services, by their indexes. `None` if no constructor has to run.
pub(crate) type Instances = Option<Arc<[OnceCell<AnyBox>]>>;

/// The type-erased constructor of a lazy or per-message service.
pub(crate) type Constructor =
    Box<dyn Fn(Injector) -> BoxFuture<'static, Result<AnyBox, BoxError>> + Send + Sync>;

impl Injector {
    #[inline]
    pub(crate) fn new(app: &AppRef, instances: &Instances) -> Self {
        Self { app: app.clone(), instances: instances.clone() }
    }

    /// Makes an injector only for a handler that asks for one. All callers share the closure's
    /// type, so that each handler's future is compiled once.
    #[inline]
    pub(crate) fn on_demand(app: &AppRef, instances: &Instances) -> impl FnOnce() -> Self {
        || Self::new(app, instances)
    }

    /// The service `T`.
    ///
    /// # Errors
    /// If the app does not provide `T`, or `T` has a constructor and [`Inject::needs`] has not named it.
    #[inline]
    pub fn service<T: ?Sized + Send + Sync + 'static>(&self) -> Result<&Arc<T>, BusError> {
        self.app.services.ready().map_or_else(|| self.constructed_service(), Ok)
    }

    #[inline(never)]
    fn constructed_service<T: ?Sized + 'static>(&self) -> Result<&Arc<T>, BusError> {
        self.app
            .services
            .get(self.instances.as_deref().unwrap_or_default())
            .ok_or_else(|| missing(type_name::<T>()))
    }

    /// Any other parameter.
    ///
    /// # Errors
    /// If `P`'s [`Inject::inject`] fails.
    #[inline]
    pub fn get<P: Inject>(&self) -> Result<P, BusError> {
        P::inject(self).map_err(|error| failed(type_name::<P>(), error))
    }
}

impl fmt::Debug for Injector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Injector").finish_non_exhaustive()
    }
}

#[cold]
fn missing(service: &str) -> BusError {
    let text = format!(
        "the service `{}` is not at hand; provide it, and if a parameter type of your own reads it, name it in `Inject::needs`",
        short_type(service)
    );
    BusError::new(ErrorKind::Service, text)
}

#[cold]
fn failed(parameter: &str, error: BoxError) -> BusError {
    BusError::caused(
        ErrorKind::Service,
        format!("cannot make the parameter `{}`", short_type(parameter)),
        error,
    )
}

impl<T: ?Sized + Send + Sync + 'static> Inject for Arc<T> {
    fn needs(needs: &mut Needs) {
        needs.service::<T>();
    }

    fn inject(injector: &Injector) -> Result<Self, BoxError> {
        Ok(Arc::clone(injector.service()?))
    }
}
