//! The worker: claims messages from transports, runs their handlers, and settles each message.
//!
//! [`Worker`] holds the settings. [`Worker::run`] hands them to the [`supervisor`], whose loop
//! drives the [`dispatcher`] until the worker has to stop. A message takes this path:
//!
//! 1. [`fetch::consumer`] claims it from its transport and buffers it. From now on,
//!    [`fetch::leases`] renews its lease.
//! 2. [`dispatcher`] spawns a task for it once a concurrency slot is free.
//! 3. [`execute::attempt`] decodes it and runs its handlers. After an error, [`execute::failure`]
//!    chooses between a retry and the failure store (dead-letter queue).
//! 4. [`fetch::leases`] settles it: sends the acknowledgement, or another verdict, to the back end.
//!
//! [`monitoring`] reports on all this, and [`shutdown`] collects the requests to stop.

pub(crate) mod batch;
mod context;
pub(crate) mod default_transports;
mod dispatcher;
pub(crate) mod events;
mod execute;
pub(crate) mod failed;
mod fetch;
pub(crate) mod monitoring;
mod options;
mod report;
mod selection;
pub(crate) mod shutdown;
mod supervisor;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

pub use batch::Batch;
pub use execute::retry::{FailedAttempt, RetryStrategy};
pub use report::{StopReason, WorkerReport};
pub use shutdown::signals::Signal;

#[cfg(feature = "console")]
pub(crate) use execute::decode;
pub(crate) use execute::retry::RetryStrategies;

use self::options::{Limits, Tuning};
use self::supervisor::Supervisor;
use crate::bus::AppRef;
use crate::message::{BusError, ErrorKind};
use crate::schedule::Schedule;

/// The `tracing` target of the worker's records.
const LOG: &str = "cqrs::worker";

/// Handles queued messages. Get one from [`App::worker`](crate::App::worker).
///
/// A message leaves its queue only after its handler has succeeded, after a failure store
/// (dead-letter queue) has taken it, or because no handler has to run, which is counted and logged.
/// When a worker stops, running handlers finish, and its other messages go back to their queues.
///
/// ```
/// use std::time::Duration;
/// use cqrs_core::prelude::*;
///
/// #[as_message]
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Resize(u32);
///
/// #[command_handler]
/// fn resize(_: Resize) {}
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = App::builder().transport("images", "in-memory://").route("Resize", "images").build()?;
/// let stamps = (Delay(Duration::from_millis(5)), OrderingKey::new("album 7"), Deduplicate::new("resize 1"));
/// app.command_bus().dispatch_with(Resize(1), stamps.clone()).await?;
/// app.command_bus().dispatch_with(Resize(1), stamps).await?;
/// assert_eq!(app.worker().concurrency(4).until_empty().run().await?.handled(), 1);
/// # Ok(()) }
/// ```
#[must_use = "a worker does nothing until `run` is awaited"]
pub struct Worker {
    app: AppRef,
    strategies: Arc<RetryStrategies>,
    transports: Option<Vec<String>>,
    projections: Option<Vec<String>>,
    workflows: Option<Vec<String>>,
    all_schedules: Arc<[Arc<Schedule>]>,
    schedules: Option<Vec<String>>,
    limits: Limits,
    signals: Option<Vec<Signal>>,
    stop_futures: Vec<BoxFuture<'static, ()>>,
    #[cfg(feature = "prometheus")]
    listener: Option<std::net::TcpListener>,
    pub(crate) tuning: Tuning,
}

impl Worker {
    pub(crate) fn new(
        app: AppRef,
        strategies: Arc<RetryStrategies>,
        all_schedules: Arc<[Arc<Schedule>]>,
    ) -> Self {
        Self {
            app,
            strategies,
            transports: None,
            projections: None,
            workflows: None,
            all_schedules,
            schedules: None,
            limits: Limits::default(),
            signals: None,
            stop_futures: Vec::new(),
            #[cfg(feature = "prometheus")]
            listener: None,
            tuning: Tuning::default(),
        }
    }

    /// Consumes these transports, in order of priority: each is consumed only while those before it
    /// have nothing ready. A [topic's](crate::topics) name stands for this service's subscription. Subscriptions
    /// have no priority: they take turns with each other and with the transports.
    ///
    /// Default: all transports for which the app has a handler, in the order in which the builder
    /// named them. That leaves out failure transports, and other programs' queues to which this app
    /// only sends.
    pub fn transports(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.transports = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Runs only these projections, which may be none. Default: all.
    pub fn projections(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.projections = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Runs only these workflows, which may be none. Default: all. They share the worker's concurrency with its
    /// transports, and take turns with them.
    pub fn workflows(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.workflows = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Runs only these schedules, which may be none. Default: all.
    pub fn schedules(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.schedules = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// How many messages are handled at once. Default: 32. With 1 they are handled in order.
    pub fn concurrency(mut self, messages: usize) -> Self {
        self.limits.concurrency = messages;
        self
    }

    /// Stops after this many deliveries, failed ones included.
    pub fn limit(mut self, messages: u64) -> Self {
        self.limits.messages = Some(messages);
        self
    }

    /// Stops after this long. Running messages finish, and no new one starts.
    pub fn time_limit(mut self, time: Duration) -> Self {
        self.limits.time = Some(time);
        self
    }

    /// Stops after this many failed attempts. Attempts that are running by then may fail too.
    pub fn failure_limit(mut self, failures: u64) -> Self {
        self.limits.failures = Some(failures);
        self
    }

    /// Stops if the process's resident memory exceeds `bytes` after a message.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.limits.memory = Some(bytes);
        self
    }

    /// Limits how long running handlers may take once the worker stops. Default: no limit.
    ///
    /// After `time` they are cancelled, and their units of work roll back. Their messages go back to
    /// their queues with no attempt and no crash counted. Set it a few seconds below the time after
    /// which your process manager kills the process.
    ///
    /// A `blocking` handler cannot be cancelled. Its message goes back too, it learns that
    /// [its lease is lost](crate::Context::is_lease_lost), and [`run`](Self::run) returns without it.
    pub fn shutdown_timeout(mut self, time: Duration) -> Self {
        self.limits.shutdown_timeout = Some(time);
        self
    }

    /// Stops when `future` completes. Use this in a program that handles signals itself.
    pub fn stop_when(mut self, future: impl Future<Output: Sized> + Send + 'static) -> Self {
        self.stop_futures.push(Box::pin(async { drop(future.await) }));
        self
    }

    /// Stops at the first of these signals. A second one ends the process at once.
    ///
    /// Default: `SIGTERM` and `SIGINT`, but none with [`stop_when`](Self::stop_when) or
    /// [`until_empty`](Self::until_empty). The signal handlers stay installed after the worker has
    /// stopped. If one of these signals arrives while no worker waits for it, the process ends,
    /// even if the program has a handler of its own for it.
    pub fn signals(mut self, signals: impl IntoIterator<Item = Signal>) -> Self {
        self.signals = Some(signals.into_iter().collect());
        self
    }

    /// Stops once no message is ready, delayed or in flight, in this or any other worker, and the
    /// worker's projections have caught up. [`run`](Self::run) fails if a projection is stuck. Of
    /// its schedules, the worker sends only the ticks that are due when it starts. A paused transport counts
    /// as empty, and so does a workflow that only sleeps or waits.
    pub fn until_empty(mut self) -> Self {
        self.limits.until_empty = true;
        self
    }

    /// Runs until something stops the worker. Handlers run as tasks of the current tokio runtime.
    ///
    /// Dropping the future cancels the running handlers, and returns their messages to their queues
    /// with no attempt counted.
    ///
    /// # Errors
    ///
    /// Fails if the worker is set up wrongly, or if a transport cannot be reached at the start. The
    /// worker waits for a transport or a database that is away later, and fails only if that leaves
    /// messages unsettled when it stops.
    pub async fn run(mut self) -> Result<WorkerReport, BusError> {
        if self.limits.concurrency == 0 {
            return Err(BusError::new(
                ErrorKind::Misuse,
                "a worker with a concurrency of 0 would handle nothing; give it 1 or more",
            ));
        }
        let mut queues = self.queues()?;
        if self.transports.is_none() {
            self.tuning.relay_only = self.remove_unhandled(&mut queues);
        }
        self.tuning
            .relay_only
            .extend(queues.extract_if(.., |queue| queue.settings.only_publishes()));
        queues.sort_by_key(|queue| queue.settings.topic.is_some());
        let projections = self.chosen_projections()?;
        let schedules = self.chosen_schedules()?;
        let workflows = self.chosen_workflows()?;
        queues.extend(workflows.iter().map(|workflow| Arc::clone(&workflow.queue)));
        // A trait object, or a caller that nests this future would exceed the compiler's recursion limit.
        Supervisor::run(self, queues, projections, schedules, workflows).boxed().await
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker")
            .field("transports", &self.transports)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
