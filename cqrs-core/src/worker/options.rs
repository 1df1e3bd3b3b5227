//! How a worker is set up.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::default_transports::has_handler_for;
use super::monitoring::emitter::Observer;
use super::supervisor::Supervisor;
use super::{RetryStrategies, Signal, WorkerReport};
use crate::bus::AppRef;
use crate::message::text::{printable, suggest};
use crate::message::{BusError, ErrorKind};
use crate::schedule::Schedule;
use crate::sourcing::Sourcing;
use crate::sourcing::projection::{self, Projection};
use crate::transport::Queue;

/// Handles queued messages. Get one from [`App::worker`](crate::App::worker).
///
/// A message leaves its queue only after its handler has succeeded, after a failure store has taken
/// it, or because no handler has to run, which is counted and logged. When a worker stops, running
/// handlers finish, and all else that it holds goes back.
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
    pub(crate) app: AppRef,
    pub(crate) strategies: Arc<RetryStrategies>,
    transports: Option<Vec<String>>,
    projections: Option<Vec<String>>,
    all_schedules: Arc<[Arc<Schedule>]>,
    schedules: Option<Vec<String>>,
    pub(crate) limits: Limits,
    pub(crate) signals: Option<Vec<Signal>>,
    pub(crate) stop_futures: Vec<BoxFuture<'static, ()>>,
    #[cfg(feature = "prometheus")]
    pub(crate) listener: Option<std::net::TcpListener>,
    pub(crate) tuning: Tuning,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub(crate) concurrency: usize,
    pub(crate) messages: Option<u64>,
    pub(crate) failures: Option<u64>,
    pub(crate) memory: Option<usize>,
    pub(crate) time: Option<Duration>,
    pub(crate) until_empty: bool,
    pub(crate) stuck_after: Duration,
}

/// What only the console and the helpers for tests can set.
#[derive(Default)]
pub(crate) struct Tuning {
    pub(crate) poll_interval: Option<Duration>,
    pub(crate) keepalive: Option<Duration>,
    pub(crate) skips_reset: bool,
    pub(crate) forced_bus: Option<usize>,
    pub(crate) observer: Option<Observer>,
    /// With `until_empty`, delayed messages are not waited for.
    pub(crate) leaves_delayed: bool,
    /// The transports that it only relays its outbox to, since the app has no handler for them.
    pub(crate) relay_only: Vec<Arc<Queue>>,
}

impl Worker {
    pub(crate) fn new(
        app: AppRef,
        strategies: Arc<RetryStrategies>,
        all_schedules: Arc<[Arc<Schedule>]>,
    ) -> Self {
        let limits =
            Limits { concurrency: 32, stuck_after: Duration::from_secs(300), ..Limits::default() };
        Self {
            app,
            strategies,
            transports: None,
            projections: None,
            all_schedules,
            schedules: None,
            limits,
            signals: None,
            stop_futures: Vec::new(),
            #[cfg(feature = "prometheus")]
            listener: None,
            tuning: Tuning::default(),
        }
    }

    /// Takes from these transports, and from each only while those before it have nothing ready.
    ///
    /// Default: all for which the app has a handler, in the order in which the builder named them.
    /// That leaves out failure transports, and the queues of other programs to which it only sends.
    pub fn transports(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.transports = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Runs only these projections, which may be none. Default: all.
    pub fn projections(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.projections = Some(names.into_iter().map(Into::into).collect());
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

    /// Starts no message after this long.
    pub fn time_limit(mut self, time: Duration) -> Self {
        self.limits.time = Some(time);
        self
    }

    /// Stops after this many failed attempts. Those that are running by then may add to them.
    pub fn failure_limit(mut self, failures: u64) -> Self {
        self.limits.failures = Some(failures);
        self
    }

    /// Stops if the process's resident memory exceeds this after a message.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.limits.memory = Some(bytes);
        self
    }

    /// Stops when `future` ends. This is the way for a program that handles signals itself.
    pub fn stop_when(mut self, future: impl Future<Output: Sized> + Send + 'static) -> Self {
        self.stop_futures.push(Box::pin(async { drop(future.await) }));
        self
    }

    /// Stops at the first of these signals. A second one ends the process at once.
    ///
    /// Default: `SIGTERM` and `SIGINT`, but none with [`stop_when`](Self::stop_when) or
    /// [`until_empty`](Self::until_empty). From then on, such a signal that no worker waits for ends
    /// the process, even if the program has a handler of its own for it.
    pub fn signals(mut self, signals: impl IntoIterator<Item = Signal>) -> Self {
        self.signals = Some(signals.into_iter().collect());
        self
    }

    /// Stops once nothing is ready, delayed or in flight, here or in any other worker, and its
    /// projections have caught up. It fails if one of those is stuck. Of its schedules, it sends the
    /// ticks that are due at its start.
    pub fn until_empty(mut self) -> Self {
        self.limits.until_empty = true;
        self
    }

    /// Runs until something stops it. Handlers run as tasks of the current tokio runtime.
    ///
    /// It fails if it is set up wrongly, or if a transport cannot be reached at the start. One that
    /// goes away later is waited for. Dropping the future cancels the running handlers, and gives
    /// their messages back with no attempt counted.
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
        let projections = self.chosen_projections()?;
        let schedules = self.chosen_schedules()?;
        Box::pin(Supervisor::run(self, queues, projections, schedules)).await
    }

    pub(crate) fn chosen_schedules(&self) -> Result<Vec<Arc<Schedule>>, BusError> {
        let known = || self.all_schedules.iter().map(|schedule| schedule.name());
        if let Some(name) =
            self.schedules.iter().flatten().find(|name| known().all(|known| known != *name))
        {
            let text = format!(
                "the app has no schedule `{}`; {}",
                printable(name),
                suggest(name, known())
            );
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        let is_chosen = |schedule: &&Arc<Schedule>| {
            self.schedules
                .as_ref()
                .is_none_or(|names| names.iter().any(|name| name == schedule.name()))
        };
        Ok(self.all_schedules.iter().filter(is_chosen).cloned().collect())
    }

    pub(crate) fn chosen_projections(&self) -> Result<Vec<Arc<Projection>>, BusError> {
        match &self.projections {
            None => Ok(Sourcing::of(&self.app)
                .map(|sourcing| sourcing.projections.clone())
                .unwrap_or_default()),
            Some(names) => names
                .iter()
                .map(|name| projection::named(Sourcing::of(&self.app)?, name).cloned())
                .collect(),
        }
    }

    /// Takes out of `queues`, and returns, those for which the app has no handler.
    pub(crate) fn remove_unhandled(&self, queues: &mut Vec<Arc<Queue>>) -> Vec<Arc<Queue>> {
        queues.extract_if(.., |queue| !has_handler_for(&self.app, queue)).collect()
    }

    /// The transports that are named, or else all but the failure transports.
    pub(crate) fn queues(&self) -> Result<Vec<Arc<Queue>>, BusError> {
        let all = &self.app.transports;
        let refuse = |text: String| BusError::new(ErrorKind::Routing, text);
        let mut queues = Vec::new();
        match &self.transports {
            None => queues.extend(
                all.iter()
                    .filter(|transport| transport.is_consumed)
                    .filter_map(|transport| transport.queue.clone()),
            ),
            Some(names) => {
                for name in names {
                    let transport = self.app.transport(name).ok_or_else(|| {
                        let hint = suggest(name, all.iter().map(|known| &*known.name));
                        refuse(format!("the app has no transport `{}`; {hint}", printable(name)))
                    })?;
                    let queue = transport.queue.as_ref().ok_or_else(|| {
                        refuse(format!(
                            "transport `{name}` is `sync://`, so nothing waits in it; leave it out"
                        ))
                    })?;
                    if !queues.iter().any(|known| Arc::ptr_eq(known, queue)) {
                        queues.push(Arc::clone(queue));
                    }
                }
            }
        }
        if queues.is_empty()
            && self.tuning.relay_only.is_empty()
            && !self.limits.until_empty
            && self.chosen_projections()?.is_empty()
            && self.chosen_schedules()?.is_empty()
        {
            return Err(refuse("the worker has no transport to take from; route a message to one, as with `#[as_message(transport = \"async\")]`".to_owned()));
        }
        Ok(queues)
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
