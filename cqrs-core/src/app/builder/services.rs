//! The builder's methods for services, which are the dependencies that handlers ask for.

use std::sync::Arc;

use tokio::sync::OnceCell;

use super::AppBuilder;
use super::Injectable;
use crate::bus::Constructor;
use crate::message::descriptor::TypeKey;
use crate::message::{AnyBox, BoxError};
use crate::registry::services::{Life, Service};
use crate::registry::{Needs, Site};

impl AppBuilder {
    /// Provides a service, which handlers ask for as `&T` or `Arc<T>`.
    ///
    /// With all the `provide` methods, a service of type `Arc<T>` also serves as `T`. So handlers
    /// ask for an `Arc<dyn Trait>` as `&dyn Trait` or `Arc<dyn Trait>`.
    #[track_caller]
    pub fn provide<T: Send + Sync + 'static>(self, service: T) -> Self {
        self.provide_arc(Arc::new(service))
    }

    /// Provides a service that is shared with other code, or one behind a trait:
    /// `.provide_arc::<dyn Mailer>(Arc::new(Smtp))`.
    #[track_caller]
    pub fn provide_arc<T: ?Sized + Send + Sync + 'static>(self, service: Arc<T>) -> Self {
        self.add_service::<T>(Needs::default(), Life::Ready(Arc::new(service)))
    }

    /// Provides a service that is built when a handler first needs it. It is built once, even if
    /// several handlers need it at the same time.
    ///
    /// The constructor takes other services as `Arc<T>`, the buses and narrow handles. If it fails,
    /// so does that dispatch, and the next one tries again.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use cqrs_core::App;
    ///
    /// struct Config { rates: &'static str }
    /// struct Rates(f64);
    ///
    /// App::builder()
    ///     .provide(Config { rates: "1.08" })
    ///     .provide_lazy(|config: Arc<Config>| async move { Ok(Rates(config.rates.parse()?)) })
    ///     .build()?;
    /// # Ok::<(), cqrs_core::BuildError>(())
    /// ```
    #[track_caller]
    pub fn provide_lazy<T: Send + Sync + 'static, P>(
        self,
        constructor: impl Injectable<(), P, Result<T, BoxError>>,
    ) -> Self {
        let (needs, make) = erase(constructor);
        self.add_service::<T>(needs, Life::Lazy(OnceCell::new(), make))
    }

    /// Provides a service that is built anew for each message whose handler needs it, and dropped
    /// after it. That of an outermost handler lasts until the commit. Each subscriber of an event
    /// gets its own.
    ///
    /// The constructor can also take [`Context`](crate::Context) and [`Events`](crate::Events).
    #[track_caller]
    pub fn provide_per_message<T: Send + Sync + 'static, P>(
        self,
        constructor: impl Injectable<(), P, Result<T, BoxError>>,
    ) -> Self {
        let (needs, make) = erase(constructor);
        self.add_service::<T>(needs, Life::PerMessage(make))
    }

    /// The service of type `T`, if it was provided as a ready value.
    pub(crate) fn provided_mut<T: 'static>(&mut self) -> Option<&mut Arc<T>> {
        self.services.iter_mut().find_map(|service| match &mut service.life {
            Life::Ready(value) => Arc::get_mut(value)?.downcast_mut(),
            _ => None,
        })
    }

    #[track_caller]
    fn add_service<T: ?Sized + 'static>(mut self, needs: Needs, life: Life<Constructor>) -> Self {
        self.services.push(Service { key: TypeKey::of::<T>(), site: Site::caller(), needs, life });
        self
    }
}

/// Erases the types of a constructor. Also returns the constructor's dependencies.
fn erase<T: Send + Sync + 'static, P, F: Injectable<(), P, Result<T, BoxError>>>(
    constructor: F,
) -> (Needs, Constructor) {
    let constructor = Arc::new(constructor);
    let make: Constructor = Box::new(move |injector| {
        let constructor = Arc::clone(&constructor);
        Box::pin(async move {
            Ok(Box::new(Arc::new(constructor.call((), &injector)?.await?)) as AnyBox)
        })
    });
    (F::needs(), make)
}
