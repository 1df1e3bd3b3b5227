//! The closures that the builder takes as handlers, hooks and constructors.

use crate::bus::{Inject, Injector, note};
use crate::message::BusError;
use crate::registry::Needs;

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
