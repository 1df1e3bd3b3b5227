//! An app's wiring: the tables that `build()` fills, and that every dispatch reads.

mod app_inner;
mod app_ref;
mod bus;
mod handler;
mod injector;
mod middleware;

pub use handler::Body;
pub use injector::{Inject, Injector};
pub use middleware::{Middleware, Next, WithPriority};

pub(crate) use app_inner::{AppInner, Policy, TestRecorder, TestStep};
pub(crate) use app_ref::{AppRef, BusRef, ProcessApp, ResolvedBus};
pub(crate) use bus::{Bus, Entry};
pub(crate) use handler::{ErasedPlace, Handler, TypedFuture, TypedStart, mismatch};
pub(crate) use injector::{Constructor, Instances};
pub(crate) use middleware::BoxedMiddleware;
