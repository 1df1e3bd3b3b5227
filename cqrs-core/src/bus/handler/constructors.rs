//! Runs the constructors of lazy and per-message services.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::scope::{Role, Scope};
use crate::bus::wiring::injector::{Inject, Injector, note};
use crate::message::text::short_type;
use crate::message::{AnyBox, BoxError, BusError, CausationChain, ErrorKind, Stamps};
use crate::registry::Needs;
use crate::registry::services::{Life, Service};

/// A constructor whose types are erased.
pub(crate) type Make =
    Box<dyn Fn(Injector) -> BoxFuture<'static, Result<AnyBox, BoxError>> + Send + Sync>;

/// A closure that takes up to eight [`Inject`] parameters and returns a future of `T`.
///
/// `P` is the tuple of those parameters. `M` is `(Message,)` for a handler, which takes its message
/// before them, and `()` for a service's constructor.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not have the shape that the builder needs",
    note = "write a closure with typed parameters that returns an `async move` block; it takes services as `Arc<T>`"
)]
pub trait Injectable<M, P, T>: sealed::Call<M, P, T> {}

impl<F: sealed::Call<M, P, T>, M, P, T> Injectable<M, P, T> for F {}

pub(crate) mod sealed {
    use super::{BusError, Injector, Needs};

    pub trait Call<M, P, T>: Send + Sync + 'static {
        fn needs() -> Needs;

        fn call(
            &self,
            message: M,
            injector: &Injector,
        ) -> Result<impl Future<Output = T> + Send, BusError>;
    }
}

macro_rules! closures {
    ($($parameter:ident)*) => {
        closures!(@impl [] $($parameter)*);
        closures!(@impl [M] $($parameter)*);
        closures!(@next $($parameter)*);
    };
    (@next) => {};
    (@next $first:ident $($rest:ident)*) => { closures!($($rest)*); };
    (@impl [$($message:ident)?] $($parameter:ident)*) => {
        impl<Closure, Running, $($message,)? $($parameter: Inject),*>
            sealed::Call<($($message,)?), ($($parameter,)*), Running::Output> for Closure
        where
            Closure: Fn($($message,)? $($parameter),*) -> Running + Send + Sync + 'static,
            Running: Future + Send,
        {
            #[allow(unused_mut)]
            fn needs() -> Needs {
                let mut needs = Needs::default();
                $(note::<$parameter>(&mut needs);)*
                needs
            }

            #[allow(non_snake_case, unused_variables)]
            fn call(&self, ($($message,)?): ($($message,)?), injector: &Injector) -> Result<impl Future<Output = Running::Output> + Send, BusError> {
                Ok(self($($message,)? $(injector.get::<$parameter>()?),*))
            }
        }
    };
}

closures!(A B C D E F G H);

/// Builds those of the services at `positions` that `frame` cannot reach yet.
pub(crate) fn prepare<'a>(
    positions: &'a [usize],
    frame: &'a Frame,
) -> BoxFuture<'a, Result<(), BusError>> {
    Box::pin(async move {
        for at in positions {
            let service = &frame.scope.app.services.all()[*at];
            match &service.life {
                Life::PerMessage(make) => {
                    if let Some(instances) = &frame.instances {
                        instances[*at].get_or_try_init(|| build(service, make, frame)).await?;
                    }
                }
                Life::Lazy(cell, make) if !cell.initialized() => {
                    let own = apart(service, frame)?;
                    cell.get_or_try_init(|| build(service, make, &own)).await?;
                }
                _ => {}
            }
        }
        Ok(())
    })
}

/// A lazy service outlives the message that first needs it, so it is built outside that unit.
fn apart(service: &Service<Make>, frame: &Frame) -> Result<Frame, BusError> {
    let cause = &frame.scope.causation;
    if cause.involves(service.key.id) {
        let text = format!(
            "a service's constructor sends a message whose handler needs that service: {}; send it later",
            cause.path_to(service.key)
        );
        return Err(BusError::new(ErrorKind::Cycle, text));
    }
    let causation = Arc::new(CausationChain::holder(service.key, Some(Arc::clone(cause))));
    Ok(Frame::new(
        Scope::new(frame.scope.app.clone(), Role::Aside, causation, Stamps::new(), None),
        frame.ty,
    ))
}

async fn build(service: &Service<Make>, make: &Make, frame: &Frame) -> Result<AnyBox, BusError> {
    prepare(&frame.scope.app.services.constructed(&service.needs), frame).await?;
    frame.enter(make(frame.injector())).await.map_err(|error| {
        BusError::caused(
            ErrorKind::Service,
            format!("cannot build the service `{}`", short_type(service.key.path())),
            error,
        )
    })
}
