//! How a handler's further parameters are made.

use std::any::type_name;
use std::fmt;
use std::sync::Arc;

use tokio::sync::OnceCell;

use crate::bus::{AppRef, CommandBus, EventBus, QueryBus};
use crate::message::text::short_type;
use crate::message::{AnyBox, BoxError, BusError, ErrorKind, MessageKind};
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

    /// Makes the parameter, just before the handler runs. An error fails the dispatch.
    fn inject(injector: &Injector) -> Result<Self, BoxError>;
}

/// The source of a handler's parameters.
pub struct Injector {
    pub(crate) app: AppRef,
    pub(crate) instances: Instances,
}

/// The services that exist once per message, by position. `None` if no constructor has to run.
pub(crate) type Instances = Option<Arc<[OnceCell<AnyBox>]>>;

impl Injector {
    /// The service `T`. [`Inject::needs`] must have named it.
    #[inline]
    pub fn service<T: ?Sized + Send + Sync + 'static>(&self) -> Result<&Arc<T>, BusError> {
        self.app
            .services
            .get(self.instances.as_deref().unwrap_or_default())
            .ok_or_else(|| missing(type_name::<T>()))
    }

    /// Any other parameter.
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

macro_rules! bus_parameter {
    ($bus:ident, $kind:ident) => {
        impl Inject for $bus {
            fn inject(injector: &Injector) -> Result<Self, BoxError> {
                Ok(Self(injector.app.clone().default_bus(MessageKind::$kind)))
            }
        }
    };
}

bus_parameter!(CommandBus, Command);
bus_parameter!(QueryBus, Query);
bus_parameter!(EventBus, Event);

/// One parameter in generated code. Naming its type once gives one error where it does not fit.
#[doc(hidden)]
pub struct Parameter<T> {
    pub note: fn(&mut Needs),
    pub make: fn(&Injector) -> Result<T, BusError>,
}

/// A parameter that is taken by value.
#[doc(hidden)]
pub const fn by_value<P: Inject>() -> Parameter<P> {
    Parameter { note: note::<P>, make: Injector::get }
}

pub(crate) fn note<P: Inject>(needs: &mut Needs) {
    P::needs(needs);
    needs.shown.push(short_type(type_name::<P>()));
}

/// A service that is taken by reference.
#[doc(hidden)]
pub struct Borrowed<T: ?Sized> {
    pub note: fn(&mut Needs),
    pub make: fn(&Injector) -> Result<&T, BusError>,
}

#[doc(hidden)]
pub const fn by_reference<T: ?Sized + Send + Sync + 'static>() -> Borrowed<T> {
    Borrowed {
        note: |needs| {
            needs.service::<T>();
            needs.shown.push(format!("&{}", short_type(type_name::<T>())));
        },
        make: |injector| injector.service().map(|service| &**service),
    }
}

/// The needs of all of a handler's parameters.
#[doc(hidden)]
pub fn needs(notes: &[fn(&mut Needs)]) -> Needs {
    let mut needs = Needs::default();
    notes.iter().for_each(|note| note(&mut needs));
    needs
}
