//! [`AppBuilder`] and its general settings. The submodules add its methods for other subjects.
//!
//! The methods only record each setting with its source location. `assemble` checks them later, so
//! that one build can report every fault.

mod backends;
#[cfg(feature = "_sql")]
mod database;
mod events;
mod handlers;
mod injectable;
mod services;
mod topics;

use std::any::TypeId;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use self::handlers::Subscription;
pub use self::injectable::Injectable;

pub(super) use self::backends::SerializerSetting;
#[cfg(feature = "_sql")]
pub(super) use self::database::{DEFAULT_DATABASE, Databases};
use super::registration::HandlerSpec;
use super::{App, BuildError, assemble, process};
use crate::bus::{
    AppRef, BoxedMiddleware, Constructor, EventSources, Middleware, Policy, TestRecorder,
    WithPriority,
};
use crate::clock::Clock;
use crate::message::probe::SubscriberReturn;
use crate::message::{Event, MessageKind};
use crate::middleware::Validation;
use crate::registry::services::Service;
use crate::registry::{Needs, Site};
use crate::transaction::jobs::Retention;
use crate::transport::{Factory, TransportOptions, units};
use crate::worker::RetryStrategy;
use crate::worker::events::ResetServices;

const DEFAULT_RETENTION: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// A setting, with the source location of the call that made it.
pub(super) struct Located<T> {
    pub(super) site: Site,
    pub(super) value: T,
}

impl<T> Located<T> {
    #[track_caller]
    pub(super) fn caller(value: T) -> Self {
        Self { site: Site::caller(), value }
    }
}

/// A middleware, and the bus that it was added to.
pub(super) struct Layer {
    /// `None` for all buses.
    pub(super) bus: Option<String>,
    pub(super) middleware: BoxedMiddleware,
    /// Whether this is the [`Validation`] middleware, which replaces a bus's built-in validation.
    pub(super) validates: bool,
}

/// Collects an app's settings. Nothing is checked until [`build`](Self::build) or
/// [`install`](Self::install), which report all faults together.
///
/// [`App`] has an example.
#[must_use = "end the builder with `.build()` or `.install()`"]
pub struct AppBuilder {
    pub(super) services: Vec<Service<Constructor>>,
    pub(crate) handlers: Vec<HandlerSpec>,
    pub(super) layers: Vec<Located<Layer>>,
    pub(super) buses: Vec<Located<(String, MessageKind)>>,
    pub(super) dsns: Vec<Located<(String, String)>>,
    pub(super) topic_dsns: Vec<Located<(String, String)>>,
    pub(super) service: Option<Located<String>>,
    pub(super) options: Vec<Located<(String, TransportOptions)>>,
    pub(super) factories: Vec<Located<(String, Factory)>>,
    pub(super) serializers: Vec<Located<SerializerSetting>>,
    pub(super) routes: Vec<Located<(String, String)>>,
    pub(super) only: Option<Vec<Located<String>>>,
    pub(super) required: Vec<Located<String>>,
    pub(super) policy: Policy,
    pub(super) clock: Option<Clock>,
    pub(super) profiler: usize,
    pub(super) retention: Retention,
    pub(super) workflow_options: TransportOptions,
    pub(super) failure_transport: Option<Located<String>>,
    pub(super) shared_state: Option<Located<String>>,
    pub(super) strategies: Vec<Located<(String, Arc<dyn RetryStrategy>)>>,
    #[cfg(feature = "_sql")]
    pub(super) databases: Databases,
    pub(super) events_in_memory: Option<Site>,
    pub(super) event_sources: EventSources,
    /// For each event source, the service that has to be provided.
    pub(super) sources: Vec<Located<Needs>>,
    /// The message types whose annotated handlers are replaced by stubs.
    pub(crate) stubbed: Vec<TypeId>,
    pub(crate) test_mode: Option<TestMode>,
}

/// The settings of a test app. Such an app uses no external transport, and a missing service or
/// handler fails only the dispatch that needs it.
#[derive(Clone)]
pub(crate) struct TestMode {
    pub(crate) recorder: Option<Arc<dyn TestRecorder>>,
    /// The DSN of the transports that the builder does not configure.
    pub(crate) dsn: &'static str,
}

impl AppBuilder {
    pub(super) fn new() -> Self {
        Self {
            services: Vec::new(),
            handlers: Vec::new(),
            layers: Vec::new(),
            buses: Vec::new(),
            dsns: Vec::new(),
            topic_dsns: Vec::new(),
            service: None,
            options: Vec::new(),
            factories: Vec::new(),
            serializers: Vec::new(),
            routes: Vec::new(),
            only: None,
            required: Vec::new(),
            policy: Policy::default(),
            clock: None,
            profiler: 0,
            retention: Retention { jobs: DEFAULT_RETENTION, mail: DEFAULT_RETENTION },
            workflow_options: TransportOptions::new(),
            failure_transport: None,
            shared_state: None,
            strategies: Vec::new(),
            #[cfg(feature = "_sql")]
            databases: Default::default(),
            events_in_memory: None,
            event_sources: EventSources::default(),
            sources: Vec::new(),
            stubbed: Vec::new(),
            test_mode: None,
        }
    }

    /// Adds middleware to every bus. [`Middleware`] states the order.
    #[track_caller]
    pub fn middleware(self, middleware: impl Middleware) -> Self {
        self.layer(None, middleware)
    }

    /// Adds middleware to one bus: `"command"`, `"query"`, `"event"` or a [named](Self::bus) one.
    #[track_caller]
    pub fn middleware_on(self, bus: &str, middleware: impl Middleware) -> Self {
        self.layer(Some(bus.to_owned()), middleware)
    }

    #[track_caller]
    fn layer<M: Middleware>(mut self, bus: Option<String>, middleware: M) -> Self {
        let validates = [TypeId::of::<Validation>(), TypeId::of::<WithPriority<Validation>>()]
            .contains(&TypeId::of::<M>());
        self.layers.push(Located::caller(Layer {
            bus,
            middleware: BoxedMiddleware::new(middleware),
            validates,
        }));
        self
    }

    /// Adds a bus with middleware of its own. Reach it with `command_bus().named(name)` and the like.
    ///
    /// A handler is on every bus of its kind, unless its attribute names one with `bus = "name"`.
    #[track_caller]
    pub fn bus(mut self, name: &str, kind: MessageKind) -> Self {
        self.buses.push(Located::caller((name.to_owned(), kind)));
        self
    }

    /// Names a transport, such as `.transport("async", "sqlite://queue.db")`.
    ///
    /// A transport that the builder does not name takes its DSN from `CQRS_TRANSPORT_<NAME>`, or
    /// else from `CQRS_TRANSPORT`, or else lives in the app's database. If the app has no database
    /// and no transport is configured by name, the fallback is the SQLite file `cqrs.db` in the
    /// working directory.
    #[track_caller]
    pub fn transport(mut self, name: &str, dsn: impl Into<String>) -> Self {
        self.dsns.push(Located::caller((name.to_owned(), dsn.into())));
        self
    }

    /// Sets options of a transport. They override the options in its DSN, wherever that comes from.
    #[track_caller]
    pub fn transport_options(mut self, name: &str, options: TransportOptions) -> Self {
        self.options.push(Located::caller((name.to_owned(), options)));
        self
    }

    /// Makes `name` the failure transport (dead-letter queue) of every transport that does not name
    /// its own.
    ///
    /// Without this, each transport keeps its failures on its own back end.
    #[track_caller]
    pub fn failure_transport(mut self, name: &str) -> Self {
        self.failure_transport = Some(Located::caller(name.to_owned()));
        self
    }

    /// Lets `strategy` decide about the retries of one transport.
    #[track_caller]
    pub fn retry_strategy(mut self, transport: &str, strategy: impl RetryStrategy) -> Self {
        self.strategies.push(Located::caller((transport.to_owned(), Arc::new(strategy))));
        self
    }

    /// Names the transport whose back end keeps deduplication keys, rate limits, pauses and the stop
    /// signal.
    ///
    /// Default: the app's database, or else the first transport on SQL or Redis, or else the
    /// local file `cqrs.db`. All programs that share a queue must agree on it.
    #[track_caller]
    pub fn shared_state(mut self, transport: &str) -> Self {
        self.shared_state = Some(Located::caller(transport.to_owned()));
        self
    }

    /// Runs `hook` in a worker after each message, to clear per-message state that services have
    /// kept.
    ///
    /// The hook takes [`Inject`](crate::Inject) parameters. Other messages may be running at the
    /// same time, so state that must never be shared belongs in
    /// [`provide_per_message`](Self::provide_per_message).
    #[track_caller]
    pub fn reset_between_messages<P, R: SubscriberReturn + 'static>(
        self,
        hook: impl Injectable<(), P, R>,
    ) -> Self {
        self.add_handler(
            ResetServices::__derived(),
            Subscription::new(),
            hook,
            |_| Ok(()),
            R::into_outcome,
        )
    }

    /// Sends the messages that `pattern` matches to `transport`.
    ///
    /// A pattern is a name on the wire, a type's path, a `group`, or the start of a name or a path
    /// followed by `*`. A message goes to all routes that match it, and these override the
    /// transports in its attribute. `"*"` matches the routable messages that have no other route. An event
    /// with a `topic` always goes there, and nowhere else.
    #[track_caller]
    pub fn route(mut self, pattern: &str, transport: &str) -> Self {
        self.routes.push(Located::caller((pattern.to_owned(), transport.to_owned())));
        self
    }

    /// Includes only the annotated handlers under these module paths, such as `"app::billing"`.
    ///
    /// Messages elsewhere can still be sent, but their wiring is neither checked nor listed.
    #[track_caller]
    pub fn only_modules(mut self, paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let site = Site::caller();
        self.only
            .get_or_insert_default()
            .extend(paths.into_iter().map(|path| Located { site, value: path.into() }));
        self
    }

    /// Fails the build if nothing was registered from this crate or module.
    ///
    /// The linker drops a dependency that the program never names, and its handlers with it.
    #[track_caller]
    pub fn require_module(mut self, path: &str) -> Self {
        self.required.push(Located::caller(path.to_owned()));
        self
    }

    /// Makes every nested command that returns `()` wait for the commit, as
    /// [`dispatch_after_current`](crate::CommandBus::dispatch_after_current) does. Default: false.
    pub fn sequential_commands(mut self, enabled: bool) -> Self {
        self.policy.sequential_commands = enabled;
        self
    }

    /// Makes it an error to publish an event that has neither a subscriber nor a route. Default: false.
    pub fn refuse_unheard_events(mut self, enabled: bool) -> Self {
        self.policy.refuse_unheard_events = enabled;
        self
    }

    /// How many messages may cause one another in a row before the chain counts as endless.
    ///
    /// Default: 64. Nested dispatches use the stack, so a much higher limit may need larger threads.
    pub fn max_chain_length(mut self, messages: usize) -> Self {
        self.policy.max_chain_length = messages;
        self
    }

    /// How long the record of a [`Job`](crate::jobs::Job), a group or a workflow's instance is kept after its end. Default: 7 days,
    /// and at least a second.
    pub fn job_retention(mut self, time: Duration) -> Self {
        self.retention.jobs = time.clamp(units::SECONDS, units::MAX_DURATION);
        self
    }

    /// How long an event for a [workflow](crate::workflows) is kept if no instance has its key, and how long a
    /// repeat of it is recognised. Default: 7 days, and at least a second.
    pub fn workflow_event_retention(mut self, time: Duration) -> Self {
        self.retention.mail = time.clamp(units::SECONDS, units::MAX_DURATION);
        self
    }

    /// Sets options for all [workflows](crate::workflows): their lease, which is `redeliver_timeout`, and the retries of
    /// their local steps. Default: those that `CQRS_TRANSPORT` gives.
    pub fn workflow_options(mut self, options: TransportOptions) -> Self {
        self.workflow_options.0.extend(options.0);
        self
    }

    /// Replaces the clock that schedules, jobs, workflows and [`DelayUntil`](crate::DelayUntil) read, as for a test.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Some(Clock::new(now));
        self
    }

    /// Keeps the latest `steps` dispatches and runs of handlers, for the dashboard's profiler.
    ///
    /// Default: 0, which turns the profiler off. It is meant for development: a step takes up to 5
    /// kB, and every dispatch serializes its message and takes a lock.
    #[cfg(feature = "dashboard")]
    pub fn profiler(mut self, steps: usize) -> Self {
        self.profiler = steps;
        self
    }

    /// Checks the wiring and builds the app, without connecting to anything.
    ///
    /// # Errors
    ///
    /// Returns all wiring faults together, such as a missing service, a second handler for one
    /// command or an invalid DSN.
    #[track_caller]
    pub fn build(self) -> Result<App, BuildError> {
        process::note_build();
        let (app, parts) = assemble::assemble(self, Site::caller())?;
        Ok(App { inner: AppRef::built(app), parts: Arc::new(parts) })
    }

    /// Like [`build`](Self::build), and makes this the app of [`command_bus`](crate::command_bus),
    /// [`query_bus`](crate::query_bus) and [`event_bus`](crate::event_bus). A process installs one app.
    ///
    /// # Errors
    ///
    /// Fails like `build`, and also if an app is installed already.
    #[track_caller]
    pub fn install(self) -> Result<App, BuildError> {
        process::note_build();
        let (app, mut parts) = assemble::assemble(self, Site::caller())?;
        Ok(App {
            inner: process::install(app, &mut parts.registry, Site::caller())?,
            parts: Arc::new(parts),
        })
    }
}

impl fmt::Debug for AppBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AppBuilder").finish_non_exhaustive()
    }
}
