//! The command, query and event buses: all that happens to a message inside one process.
//!
//! Each folder imports only from those above it in this table. The one exception is [`Next`], which
//! leads from a middleware back into `dispatch`. `docs/architecture.md` follows a message through them.
//!
//! | folder | job |
//! |---|---|
//! | `wiring` | the tables of buses, handlers, middleware and services, fixed by `build()` |
//! | `outbound` | decides which transports a message goes to, and encodes it for them |
//! | `unit_of_work` | holds the effects of running handlers until they commit or roll back |
//! | `domain_events` | adds the events of handlers and entities to their unit of work |
//! | `handler` | runs one handler |
//! | `dispatch` | takes a message through middleware, handlers and the commit |
//! | `handles` | what a caller holds: the buses, and the future that they return |

mod dispatch;
mod domain_events;
mod handler;
mod handles;
mod outbound;
mod unit_of_work;
mod wiring;

pub use domain_events::{EventSource, Events, RecordedEvents, RecordsEvents};
pub use handler::Context;
#[cfg(feature = "_sql")]
pub use handler::Inbox;
pub use handles::{Ask, CommandBus, Dispatch, Dispatching, EventBus, Publish, QueryBus, Receipt};
pub use wiring::{Inject, Injector, Middleware, Next, WithPriority};

// For generated code.
pub use handler::adapter::{Handle, Hear, NoMessage, exactly, view_as};
pub use handler::parameters::{Borrowed, Parameter, by_reference, by_value};
pub use wiring::Body;

pub(crate) use crate::transaction::{Acknowledgement, DeduplicationHeader};
pub(crate) use dispatch::delivery::{self, ExecutionControl, Permit, WorkerDelivery};
pub(crate) use dispatch::{
    AfterCommit, HandlerRun, When, commit, group, job, lifecycle_events, publish, request,
};
pub(crate) use domain_events::{EventSources, SourceGuard, no_handler, raise_stored, unheard};
pub(crate) use handler::{in_own_frame, parameters::note};
pub(crate) use outbound::IntendedReaders;
pub(crate) use outbound::routing::Route;
pub(crate) use unit_of_work::{
    Delivery, Effect, EventOwner, Frame, Nesting, Origin, Role, Scope, ScopeGuard, UnitId,
};
pub(crate) use wiring::{
    AppInner, AppRef, BoxedMiddleware, Bus, BusRef, Constructor, Entry, Handler, Policy,
    ProcessApp, ResolvedBus, TestRecorder, TestStep, mismatch,
};
