//! The buses as tower services. They are always ready: a limit belongs in a layer.

use std::convert::Infallible;
use std::task::{Context, Poll};

use tower_service::Service;

use crate::bus::{CommandBus, Dispatching, EventBus, QueryBus};
use crate::message::{Command, DispatchError, Event, Query};

macro_rules! service {
    ($bus:ident.$send:ident, $kind:ident, $output:ty, $error:ty, $future:ty) => {
        impl<M: $kind> Service<M> for $bus {
            type Response = $output;
            type Error = DispatchError<$error>;
            type Future = $future;

            fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
                Poll::Ready(Ok(()))
            }

            #[track_caller]
            fn call(&mut self, message: M) -> Self::Future {
                self.$send(message)
            }
        }
    };
}

service!(CommandBus.dispatch, Command, M::Output, M::Error, Dispatching<M::Output, M::Error, M>);
service!(QueryBus.ask, Query, M::Output, M::Error, Dispatching<M::Output, M::Error, M>);
service!(EventBus.publish, Event, (), Infallible, Dispatching<()>);
