//! The [`App`], and how one is built.
//!
//! - `registration` collects what the attributes have left in the binary.
//! - `builder` has the methods of [`AppBuilder`], which only record settings.
//! - `assemble` checks the registrations and the settings, and wires them into an app.
//! - `error` reports all the faults that those checks find.
//! - `listing` describes the result, for people and for tools.
//! - `process` holds the installed app, behind [`command_bus`] and the other free functions.

mod assemble;
mod builder;
mod error;
mod listing;
mod process;
pub(crate) mod registration;

use std::fmt;
use std::sync::Arc;

pub(crate) use builder::TestMode;
pub use builder::{AppBuilder, Injectable, Subscription};
pub use error::{BuildError, Fault};
pub use listing::Registry;
pub use process::{command_bus, event_bus, query_bus};

use crate::admin::pause;
use crate::admin::subscriptions::{self, SubscriptionStatus};
use crate::bus::{AppRef, BusRef, CommandBus, EventBus, QueryBus};
use crate::message::{BusError, MessageKind};
use crate::schedule::{Schedule, ScheduleStatus};
use crate::sourcing::EventStore;
use crate::transport::{Queue, Transport, TransportHandle};
use crate::worker::{RetryStrategies, Worker};
use crate::workflows::Instance;

/// Handlers, services, middleware and transports, wired together. Clones are the same app.
///
/// Apps share no state, so tests can each build their own and run side by side.
///
/// ```standalone_crate
/// use cqrs_core::prelude::*;
///
/// struct Visits;
///
/// #[query_handler]
/// fn visits(_: Visits, count: &u32) -> u32 {
///     *count
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = App::builder().provide(3_u32).middleware(cqrs_core::middleware::Logging::new()).install()?;
/// assert_eq!(query_bus().ask(Visits).await?, 3);
/// assert!(app.registry().to_string().contains("needs &u32"));
/// assert!(App::builder().build().is_err(), "that one lacks the service");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct App {
    pub(crate) inner: AppRef,
    parts: Arc<Parts>,
}

/// The parts of an app that dispatching does not need.
struct Parts {
    registry: Registry,
    strategies: Arc<RetryStrategies>,
    schedules: Arc<[Arc<Schedule>]>,
}

impl App {
    /// Returns a builder that starts with everything that the attributes have registered in this
    /// program.
    pub fn builder() -> AppBuilder {
        AppBuilder::new()
    }

    /// This app's command bus.
    pub fn command_bus(&self) -> CommandBus {
        CommandBus(self.default_bus(MessageKind::Command))
    }

    /// This app's query bus.
    pub fn query_bus(&self) -> QueryBus {
        QueryBus(self.default_bus(MessageKind::Query))
    }

    /// This app's event bus.
    pub fn event_bus(&self) -> EventBus {
        EventBus(self.default_bus(MessageKind::Event))
    }

    /// This app's event store. Its methods fail if nothing in the app needs an event store.
    pub fn event_store(&self) -> EventStore {
        EventStore(self.inner.clone())
    }

    /// The instance of a [workflow](crate::workflows) that has this key. It need not exist yet.
    pub fn workflow(&self, name: &str, key: impl serde::Serialize + 'static) -> Instance {
        Instance::with_key(&self.inner, name, &key)
    }

    /// A worker for this app's transports, subscriptions, projections, schedules and workflows.
    pub fn worker(&self) -> Worker {
        Worker::new(
            self.inner.clone(),
            Arc::clone(&self.parts.strategies),
            Arc::clone(&self.parts.schedules),
        )
    }

    /// The last and the next run of each schedule, in the order of their names.
    pub async fn schedules(&self) -> Result<Vec<ScheduleStatus>, BusError> {
        let now = self.inner.clock.millis();
        futures_util::future::try_join_all(
            self.parts.schedules.iter().map(|schedule| schedule.status(now)),
        )
        .await
    }

    /// Returns the named transport, for sending and receiving raw packets.
    ///
    /// Returns `None` for an unknown name, and for a `sync://` transport.
    pub fn transport(&self, name: &str) -> Option<Arc<dyn Transport>> {
        Some(Arc::new(TransportHandle(self.inner.transport(name)?.queue.clone()?)))
    }

    /// Keeps all workers from taking messages from a transport, until [`resume`](Self::resume).
    ///
    /// It holds across restarts. Workers in other processes hear of it within a second. Running messages
    /// finish, and senders are not affected.
    ///
    /// # Errors
    /// If the app has no such transport, or the state that workers share cannot be reached.
    pub async fn pause(&self, transport: &str) -> Result<(), BusError> {
        pause::set(&self.inner, transport, true).await
    }

    /// Lets workers take messages from a [paused](Self::pause) transport again.
    ///
    /// # Errors
    /// As [`pause`](Self::pause).
    pub async fn resume(&self, transport: &str) -> Result<(), BusError> {
        pause::set(&self.inner, transport, false).await
    }

    /// Whether a transport is [paused](Self::pause). An unknown one is not.
    ///
    /// # Errors
    /// If the state that workers share cannot be reached.
    pub async fn is_paused(&self, transport: &str) -> Result<bool, BusError> {
        pause::read_signals(&self.inner).await?;
        let queue = self.inner.transport(transport).and_then(|it| it.queue.as_ref());
        Ok(queue.is_some_and(|queue| queue.is_paused()))
    }

    /// The subscriptions of all services to one of the app's [topics](crate::topics), in the order of their names.
    ///
    /// # Errors
    /// If the app has no such topic, or its back end cannot be read.
    pub async fn subscriptions(&self, topic: &str) -> Result<Vec<SubscriptionStatus>, BusError> {
        subscriptions::list(&self.inner, topic).await
    }

    /// Deletes a service's subscription to a topic, with the events that wait for it and those that have failed
    /// in it. Returns false if it had none. Stop the service's workers first, or they create it anew.
    ///
    /// # Errors
    /// As [`subscriptions`](Self::subscriptions).
    pub async fn remove_subscription(&self, topic: &str, service: &str) -> Result<bool, BusError> {
        subscriptions::remove(&self.inner, topic, service).await
    }

    /// Closes the toolkit's own connections, for example before the program exits. A later use
    /// opens new ones.
    ///
    /// Skipping this call loses no message: a dispatch returns only once its message is stored.
    pub async fn close(&self) {
        if let Some(jobs) = &self.inner.jobs {
            jobs.close().await;
        }
        // The database closes first, because its outbox may still be relaying to a transport.
        if let Some(database) = &self.inner.database {
            database.close().await;
        }
        let queues =
            self.inner.transports.iter().filter_map(|transport| transport.queue.as_deref());
        futures_util::future::join_all(queues.map(Queue::close)).await;
    }

    /// The debug listing, which describes the app's wiring.
    pub fn registry(&self) -> &Registry {
        &self.parts.registry
    }

    /// A function that makes this app again from its buses' state. Unlike a clone, it does not keep that
    /// state alive.
    pub(crate) fn remaker(&self) -> impl Fn(AppRef) -> Self + Send + Sync + use<> {
        let parts = Arc::clone(&self.parts);
        move |inner| Self { inner, parts: Arc::clone(&parts) }
    }

    fn default_bus(&self, kind: MessageKind) -> BusRef {
        self.inner.clone().default_bus(kind)
    }
}

impl fmt::Debug for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("App").finish_non_exhaustive()
    }
}
