//! The three buses, the middleware chain, the unit of work and routing.
//!
//! `docs/architecture.md` follows a message through these files.

mod address;
mod after;
pub(crate) mod author;
pub(crate) mod batch;
mod buses;
pub(crate) mod by_name;
mod chain;
pub(crate) mod clock;
pub(crate) mod collect;
mod conflict;
pub(crate) mod construct;
mod context;
pub(crate) mod current;
pub(crate) mod deduplicate;
pub(crate) mod deliver;
mod detached;
mod events;
mod fanout;
mod fast;
mod frame;
mod future;
pub(crate) mod handler;
pub(crate) mod hub;
pub(crate) mod inject;
mod intended;
mod narrow;
pub(crate) mod notice;
pub(crate) mod ordering;
mod origin;
mod pass;
mod publish;
mod receipt;
mod recorded;
mod request;
mod route;
mod scope;
pub(crate) mod send;
#[cfg(feature = "tower")]
mod service;
mod shortcuts;
pub(crate) mod sources;
pub(crate) mod staging;
pub(crate) mod storage;
mod subscribers;
pub(crate) mod tick;
mod unit;

pub use after::SubscriberFailed;
pub use batch::Batch;
pub use buses::{CommandBus, EventBus, QueryBus};
pub use chain::{Middleware, Next, Outcome, Reply, WithPriority};
pub use construct::Injectable;
pub use context::Context;
pub use events::Events;
pub use future::Dispatching;
pub use inject::{Inject, Injector};
pub use narrow::{Ask, Dispatch, Publish};
pub use receipt::Receipt;
pub use recorded::{RecordedEvents, RecordsEvents};
pub use send::MessageSent;
pub use sources::EventSource;

pub(crate) use address::{Address, AppRef, Bound};
pub(crate) use after::AfterCommit;
pub(crate) use chain::Link;
pub(crate) use hub::Hub;
pub(crate) use request::When;
pub(crate) use shortcuts::Shortcuts;

/// The `tracing` target of all that the toolkit reports on its own.
pub(crate) const LOG: &str = "cqrs";
