//! Command, query and event buses that assemble themselves from annotated functions.
//!
//! ```
//! use cqrs_core::prelude::*;
//!
//! struct Greet(&'static str);
//!
//! #[derive(Event)]
//! struct Greeted(&'static str);
//!
//! #[command_handler]
//! fn greet(command: Greet, events: Events) -> String {
//!     events.raise(Greeted(command.0));
//!     format!("Hello, {}", command.0)
//! }
//!
//! #[event_subscriber]
//! fn log(event: &Greeted) {
//!     println!("{} was greeted", event.0);
//! }
//!
//! #[tokio::main]
//! async fn main() -> anyhow::Result<()> {
//!     assert_eq!(command_bus().dispatch(Greet("Ada")).await?, "Hello, Ada");
//!     Ok(())
//! }
//! ```
//!
//! Start with [`macro@command_handler`], [`App`] and [`macro@as_message`]. The manual is in the
//! repository's `docs/` folder.
//!
//! | feature | default | adds |
//! |---|---|---|
//! | `sqlite` | yes | the `sqlite://` transport, and `Tx<Sqlite>` |
//! | `postgres`, `mysql` | no | the same for those databases, with TLS |
//! | `sea-orm` | no | `Tx` as a connection for SeaORM, which needs its own feature for the database, such as `sqlx-postgres` |
//! | `redis`, `amqp`, `beanstalkd`, `sqs` | no | the transport on that broker |
//! | `messagepack` | no | the serializer of that name |
//! | `conformance` | no | the suite for transports, in `transport::conformance` |
//! | `console` | yes | the `console` module |
//! | `cron` | yes | the options `cron` and `timezone` of [`macro@scheduled`] |
//! | `dashboard` | no | the `dashboard` module, and the console's command of that name |
//! | `opentelemetry` | no | W3C trace context through transports and the outbox |
//! | `metrics` | no | counters, histograms and gauges, through the metrics crate |
//! | `prometheus` | no | those, and `Worker::serve_metrics` |
//! | `tower` | no | each bus as a tower `Service` |
//! | `linkme` | no | registration through linker sections, in place of start-up constructors; a crate with handlers then cannot have `forbid(unsafe_code)`, so leave the choice to the binary |
//! | `process` | no | the ready-made messages `RunProcess` and `RunCommand` |
//! | `webhook` | no | the ready-made message `CallWebhook` |
//! | `validator` | no | the checks of the validator crate, in [`middleware::Validation`] |
//!
//! These crates are part of the API, so use the same versions: tokio 1, serde 1, sqlx 0.9, SeaORM 2, clap 4,
//! axum 0.8, tower 0.5, validator 0.21, metrics 0.25, and opentelemetry 0.33 with tracing-opentelemetry 0.34.

// On docs.rs, each item shows the features that it needs. The private features are hidden, so an
// item behind `_sql` names the public ones with `doc(cfg(..))`, on its module and on its re-export.
#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(
    docsrs,
    doc(auto_cfg(hide(
        feature = "_sql",
        feature = "_sql-tls",
        feature = "_text",
        feature = "_tls"
    )))
)]
// With every feature on, as CI also builds it, nothing may be unused.
#![cfg_attr(
    not(all(
        feature = "amqp",
        feature = "beanstalkd",
        feature = "console",
        feature = "dashboard",
        feature = "postgres",
        feature = "process",
        feature = "prometheus",
        feature = "redis",
        feature = "sea-orm",
        feature = "sqlite",
        feature = "sqs"
    )),
    allow(dead_code)
)]

// The macros name this crate as its users do.
extern crate self as cqrs_core;

mod admin;
mod app;
mod backoff;
mod bus;
mod by_name;
mod clock;
mod codec;
#[cfg(feature = "console")]
pub mod console;
#[cfg(feature = "dashboard")]
pub mod dashboard;
#[cfg(feature = "_sql")]
mod db;
#[cfg(feature = "_text")]
mod deadline;
#[cfg(feature = "_sql")]
#[cfg_attr(docsrs, doc(cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))))]
pub mod external;
mod future;
pub mod jobs;
mod lease;
mod memory;
mod message;
pub mod middleware;
#[cfg(test)]
mod properties;
pub mod ready_made;
mod registry;
mod schedule;
mod sourcing;
mod stall;
mod telemetry;
pub mod testing;
pub mod topics;
#[cfg(feature = "tower")]
mod tower;
mod transaction;
pub mod transport;
mod worker;
pub mod workflows;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

pub use app::{
    App, AppBuilder, BuildError, Fault, Injectable, Registry, Subscription, command_bus, event_bus,
    query_bus,
};
pub use bus::{
    Ask, CommandBus, Context, Dispatch, Dispatching, EventBus, EventSource, Events, Inject,
    Injector, Middleware, Next, Publish, QueryBus, Receipt, RecordedEvents, RecordsEvents,
    WithPriority,
};
pub use cqrs_macros::{
    Command, Event, Query, RecordsEvents, Stamp, as_message, command_handler, event_subscriber,
    handlers, projection, query_handler, scheduled, transport_factory, upcaster,
};
pub use message::probe::{Answers, Routable, SubscriberReturn};
pub use message::{
    AnyError, BoxError, BusError, Command, Deduplicate, Delay, DelayUntil, DispatchError, Envelope,
    ErrorKind, Event, HandlerError, IntoStamps, MessageId, MessageKind, OrderingKey, Outcome,
    ParseIdError, Phase, Query, Recoverable, Reply, Stamp, Stamps, SubscriberError,
    SubscriberFailed, Unrecoverable, Validate, Via, Violation, Violations,
};
pub use registry::Needs;
pub use schedule::{ScheduleStatus, Tick};
pub use sourcing::{
    Aggregate, EventStore, ProjectionStatus, RawEvent, Repository, Root, SaveError, Snapshots,
    Storable, Stored, StoredEvents, VersionConflict,
};
#[cfg(feature = "_sql")]
#[cfg_attr(docsrs, doc(cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))))]
pub use sqlx;
#[cfg(all(feature = "_sql", feature = "sea-orm"))]
pub use transaction::SeaOrmSavepoint;
#[cfg(feature = "_sql")]
#[cfg_attr(docsrs, doc(cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))))]
pub use transaction::{ConnectionGuard, DatabaseOptions, SqlDatabase, Tx};
pub use transport::TransportOptions;
pub use worker::{Batch, FailedAttempt, RetryStrategy, Signal, StopReason, Worker, WorkerReport};

/// The `tracing` target for what the buses, the outbox, projections and schedules report.
const LOG: &str = "cqrs";

/// The events that the toolkit publishes about itself.
///
/// Only a subscriber that names one hears it, and without one it is never made.
pub mod events {
    pub use crate::message::{MessageSent, SubscriberFailed};
    pub use crate::worker::events::{
        MessageFailed, MessageHandled, MessageReceived, MessageRetried, WorkerRateLimited,
        WorkerRunning, WorkerStarted, WorkerStopped,
    };
}

/// What most programs need: `use cqrs_core::prelude::*;`.
pub mod prelude {
    #[cfg(feature = "_sql")]
    #[cfg_attr(
        docsrs,
        doc(cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql")))
    )]
    pub use crate::Tx;
    pub use crate::transport::Transport;
    pub use crate::{
        Aggregate, App, Ask, Batch, Command, CommandBus, Context, Deduplicate, Delay, DelayUntil,
        Dispatch, DispatchError, Envelope, Event, EventBus, EventStore, Events, Middleware, Next,
        OrderingKey, Outcome, Phase, Publish, Query, QueryBus, RecordedEvents, RecordsEvents,
        Recoverable, Repository, Root, SaveError, Snapshots, Stamp, Stored, SubscriberFailed, Tick,
        Unrecoverable, Validate, VersionConflict, Via, Violations, as_message, command_bus,
        command_handler, event_bus, event_subscriber, handlers, projection, query_bus,
        query_handler, scheduled, upcaster,
    };
}
