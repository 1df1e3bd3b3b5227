//! The three buses, the middleware chain, the unit of work and routing.
//!
//! `docs/architecture.md` follows a message through these files.

pub(crate) mod current;
pub(crate) mod dispatch;
pub(crate) mod domain_events;
mod fanout;
mod fast;
pub(crate) mod handler;
pub(crate) mod handles;
pub(crate) mod outbound;
mod shortcuts;
pub(crate) mod storage;
pub(crate) mod unit_of_work;
pub(crate) mod wiring;

pub use dispatch::after_commit::SubscriberFailed;
pub use domain_events::events::Events;
pub use domain_events::recorded::{RecordedEvents, RecordsEvents};
pub use domain_events::sources::EventSource;
pub use handler::batch::Batch;
pub use handler::constructors::Injectable;
pub use handler::context::Context;
pub use handles::buses::{CommandBus, EventBus, QueryBus};
pub use handles::dispatching::Dispatching;
pub use handles::receipt::Receipt;
pub use handles::typed::{Ask, Dispatch, Publish};
pub use outbound::send::MessageSent;
pub use wiring::injector::{Inject, Injector};
pub use wiring::middleware::{Middleware, Next, Outcome, Reply, WithPriority};

pub(crate) use dispatch::after_commit::AfterCommit;
pub(crate) use dispatch::request::When;
pub(crate) use shortcuts::Shortcuts;
pub(crate) use wiring::app_inner::AppInner;
pub(crate) use wiring::app_ref::{AppRef, BusRef, ResolvedBus};
pub(crate) use wiring::middleware::BoxedMiddleware;

/// The `tracing` target of all that the toolkit reports on its own.
pub(crate) const LOG: &str = "cqrs";

pub(crate) use dispatch::delivery::{self, ExecutionControl, Permit, WorkerDelivery};
pub(crate) use dispatch::{by_name, lifecycle_events, tick};
pub(crate) use handler::adapter::{Body, Handle, Handler, NoMessage, erase};
pub(crate) use handler::batch;
pub(crate) use outbound::deduplication::DeduplicationHeader;
pub(crate) use outbound::send::OutboundMessage;
pub(crate) use storage::Acknowledgement;
pub(crate) use wiring::app_inner::{Entry, TestRecorder};
