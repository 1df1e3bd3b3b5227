//! A worker's main loop, with its startup and its shutdown.
//!
//! The supervisor starts everything that runs in a worker: monitors, schedules, projections and the
//! outbox relay. It then drives the [`Dispatcher`] until a limit is reached or a stop is requested,
//! and waits for the running work to finish.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture, join_all, select_all, try_join_all};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::context::WorkerContext;
use super::dispatcher::Dispatcher;
use super::events::{WorkerRunning, WorkerStarted, WorkerStopped};
use super::execute::batches::BatchCollector;
use super::execute::slots::Slots;
use super::execute::workflow::maintenance::Maintenance;
use super::fetch::consumer::QueueConsumer;
use super::monitoring::Monitors;
use super::monitoring::emitter::EventEmitter;
use super::options::Limits;
use super::shutdown::signals;
use super::shutdown::{Shutdown, stop_workers};
use super::{LOG, Signal, StopReason, Worker, WorkerReport};
use crate::bus::AppRef;
use crate::message::{BusError, ErrorKind};
use crate::schedule::{self, Schedule};
use crate::sourcing::projection::{Projection, ProjectionRunner};
use crate::transport::{Queue, units};
use crate::workflows::definition::Workflow;

/// How often `WorkerRunning` is published, and the longest time between two looks for stalls.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// The health state is updated at least this many times within `stuck_after`.
const HEALTH_UPDATES_PER_LIMIT: u32 = 4;

/// How often a worker with `until_empty` checks the outbox, once only the outbox keeps it running.
const OUTBOX_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Supervisor {
    context: Arc<WorkerContext>,
    limits: Limits,
    leaves_delayed: bool,
    relay_only: Vec<Arc<Queue>>,
    dispatcher: Dispatcher,
    projections: Option<ProjectionRunner>,
    schedules: schedule::Runner,
    monitors: Monitors,
    /// When the worker next looks for stalls.
    stalls_due_at: Instant,
}

impl Supervisor {
    pub(super) async fn run(
        mut worker: Worker,
        queues: Vec<Arc<Queue>>,
        projections: Vec<Arc<Projection>>,
        schedules: Vec<Arc<Schedule>>,
        workflows: Vec<Arc<Workflow>>,
    ) -> Result<WorkerReport, BusError> {
        let monitors = Monitors::start(&mut worker, &queues).await?;
        let Worker { app, strategies, limits, signals, stop_futures, tuning, .. } = worker;
        let shutdown = Arc::new(Shutdown::new(limits.shutdown_timeout));
        let handles_signals = stop_futures.is_empty() && !limits.until_empty;
        let signals = signals.unwrap_or_else(|| {
            if handles_signals { vec![Signal::Term, Signal::Int] } else { Vec::new() }
        });
        signals::listen(&signals, &shutdown).map_err(|error| {
            BusError::caused(ErrorKind::Misuse, "cannot listen for signals", error)
        })?;

        let mut requests = stop_requests(&app, stop_futures, limits.time).await?;

        try_join_all(queues.iter().map(|queue| subscribe(queue))).await?;

        for queue in tuning.relay_only.iter().filter(|queue| queue.settings.topic.is_none()) {
            tracing::warn!(target: LOG, transport = &*queue.name, "this program has no handler for a transport, so the worker leaves it alone; to take from it anyway, name it");
        }
        let relays = !queues.is_empty() || !schedules.is_empty() || !tuning.relay_only.is_empty();
        // The database's upkeep never completes. It is polled along with the stop requests, and
        // dropped with them.
        if let Some(database) = app.database.clone() {
            let upkeep = async move {
                let maintenance = OptionFuture::from(relays.then(|| database.run_maintenance()));
                tokio::join!(database.monitor(), maintenance);
                std::future::pending().await
            };
            requests.push(upkeep.boxed());
        }

        if let Some(jobs) = app.jobs.clone().filter(|_| relays) {
            let monitors = app.database.is_none();
            let upkeep = async move {
                jobs.run_maintenance(monitors).await;
                std::future::pending().await
            };
            requests.push(upkeep.boxed());
        }
        if let Some(maintenance) = Maintenance::start(&app, &workflows).await {
            requests.push(maintenance.run().then(|()| std::future::pending()).boxed());
        }
        let schedules = schedule::Runner::new(&app, schedules, &shutdown.token).await?;
        let projections = if projections.is_empty() {
            None
        } else {
            Some(ProjectionRunner::start(&app, projections, &shutdown.token).await?)
        };
        let wake = Arc::new(Notify::new());
        let slots = Slots::new(limits.concurrency, Arc::clone(&wake));
        let consumers = queues
            .iter()
            .map(|queue| QueueConsumer::new(queue, &wake, &shutdown, &tuning, limits.concurrency))
            .collect::<Result<_, _>>()?;
        let context = Arc::new(WorkerContext {
            emitter: EventEmitter::new(
                app.clone(),
                shutdown.token.clone(),
                tuning.observer,
                !tuning.skips_reset,
            ),
            batches: BatchCollector::new(Arc::clone(&slots), shutdown.token.clone()),
            forced_bus: tuning.forced_bus,
            database_users: Default::default(),
            skips: Default::default(),
            app,
            shutdown,
            strategies,
        });
        let dispatcher =
            Dispatcher::new(Arc::clone(&context), consumers, slots, wake, limits.messages);
        let mut this = Self {
            context: Arc::clone(&context),
            limits,
            leaves_delayed: tuning.leaves_delayed,
            relay_only: tuning.relay_only,
            dispatcher,
            projections,
            schedules,
            monitors,
            stalls_due_at: Instant::now(),
        };

        context
            .emitter
            .emit(|| WorkerStarted(queues.iter().map(|queue| Arc::clone(&queue.name)).collect()))
            .await;
        // A request only cancels the token. The main loop notices that, and returns by itself.
        let requested = async {
            context.shutdown.request(select_all(requests).await.0);
            std::future::pending().await
        };
        let outcome = tokio::select! {
            biased;
            never = requested => never,
            outcome = this.work() => outcome,
        };
        context.shutdown.request(*outcome.as_ref().unwrap_or(&StopReason::Host));
        let Self { mut dispatcher, projections, schedules, monitors, .. } = this;
        let running = async {
            let projections = OptionFuture::from(projections.map(ProjectionRunner::finish));
            tokio::join!(dispatcher.finish_running(), projections, schedules.finish());
        };
        let has_timed_out = tokio::select! {
            biased;
            () = running => false,
            () = context.shutdown.timed_out() => true,
        };
        if has_timed_out {
            tracing::warn!(target: LOG, running = dispatcher.busy(), "the `shutdown_timeout` has passed; cancelling what still runs");
            dispatcher.cancel_running().await;
        }
        let (settled, ()) = tokio::join!(dispatcher.finish_settling(), monitors.finish());
        let has_left_threads = dispatcher.has_blocking_threads() || dispatcher.in_flight() > 0;
        let report = WorkerReport { counts: dispatcher.counts, reason: outcome?, has_left_threads };
        context.emitter.emit(|| WorkerStopped(report.clone())).await;
        settled.map(|()| report)
    }

    /// The main loop. Each round starts buffered messages, fetches more, and waits for a change.
    async fn work(&mut self) -> Result<StopReason, BusError> {
        match self.limits.until_empty {
            true => self.schedules.catch_up().await?,
            false => self.schedules.keep_running(),
        }
        let mut heartbeat_at =
            self.context.emitter.has_subscriber::<WorkerRunning>().then(Instant::now);
        let mut has_finished_one = false;
        loop {
            if heartbeat_at.is_some_and(|at| Instant::now() >= at) {
                self.context.emitter.emit(|| WorkerRunning(self.dispatcher.in_flight())).await;
                heartbeat_at = Some(Instant::now() + HEARTBEAT_INTERVAL);
            }
            if let Some(reason) =
                self.context.shutdown.reason().or_else(|| self.exceeded_limit(has_finished_one))
            {
                return Ok(reason);
            }
            let now = Instant::now();
            self.dispatcher.start(now);
            let is_last = self.dispatcher.remaining() == 0;
            if is_last && self.dispatcher.in_flight() == 0 {
                return Ok(StopReason::Limit);
            }
            if is_last || (self.limits.until_empty && self.dispatcher.is_idle(now)) {
                self.dispatcher.flush_batches();
            }
            let mut outbox_poll_at = None;
            if self.limits.until_empty {
                let stop = self.context.shutdown.token.clone();
                let is_empty = self.is_empty(now);
                if stop.run_until_cancelled(is_empty).await == Some(true) {
                    let has_relayed = Self::has_relayed(&self.context, &self.relay_only);
                    if stop.run_until_cancelled(has_relayed).await == Some(true) {
                        self.catch_up_projections().await?;
                        return Ok(self.context.shutdown.reason().unwrap_or(StopReason::Empty));
                    }
                    outbox_poll_at = Some(now + OUTBOX_POLL_INTERVAL);
                }
            }
            self.dispatcher.claim(now);
            let health_at = self.update_health(now, has_finished_one);
            has_finished_one = self
                .dispatcher
                .wait(
                    now,
                    [heartbeat_at, Some(health_at), outbox_poll_at].into_iter().flatten().min(),
                )
                .await?;
        }
    }

    /// Whether no message is left, and no group that has ended has yet to queue its final command.
    async fn is_empty(&mut self, now: Instant) -> bool {
        let is_empty = self.dispatcher.is_empty(now, self.leaves_delayed).await;
        match &self.context.app.jobs {
            Some(jobs) if is_empty && jobs.sweep_all().await.unwrap_or(false) => {
                self.dispatcher.is_empty(now, self.leaves_delayed).await
            }
            _ => is_empty,
        }
    }

    /// Whether the outbox has nothing left for these transports.
    async fn has_relayed(context: &WorkerContext, queues: &[Arc<Queue>]) -> bool {
        let Some(storage) = &context.app.database else { return true };
        let counts = join_all(queues.iter().map(|queue| storage.outbox_len(queue))).await;
        counts.iter().all(|count| matches!(count, Ok(0)))
    }

    /// Waits for the projections to catch up. Keeps updating the health state meanwhile, since this
    /// may take longer than `stuck_after`.
    async fn catch_up_projections(&mut self) -> Result<(), BusError> {
        let Some(runner) = &self.projections else { return Ok(()) };
        let (app, shutdown) = (&self.context.app, &self.context.shutdown);
        let (health, interval) = (&self.monitors.health, self.health_interval());
        let counts = self.dispatcher.counts;
        let update = async move {
            loop {
                health.update(0, false, counts);
                let database = app.database.iter().flat_map(|database| database.stalls());
                let is_away = app.database.as_ref().is_some_and(|database| database.is_away());
                health.update_stalls(database.chain(runner.stalls()), is_away);
                tokio::time::sleep(interval).await;
            }
        };
        tokio::select! {
            outcome = shutdown.token.run_until_cancelled(runner.catch_up()) => outcome.unwrap_or(Ok(())),
            never = update => never,
        }
    }

    fn health_interval(&self) -> Duration {
        (self.limits.stuck_after / HEALTH_UPDATES_PER_LIMIT)
            .clamp(units::MILLISECONDS, HEARTBEAT_INTERVAL)
    }

    /// Updates the health state, and returns when the next update is due.
    fn update_health(&mut self, now: Instant, has_finished_one: bool) -> Instant {
        let Self { context, dispatcher, monitors: Monitors { health, .. }, .. } = &*self;
        health.update(dispatcher.busy(), has_finished_one, dispatcher.counts);
        if now >= self.stalls_due_at {
            let database = context.app.database.as_ref();
            let stalls = dispatcher
                .stalls(now)
                .chain(database.into_iter().flat_map(|database| database.stalls()))
                .chain(self.projections.iter().flat_map(ProjectionRunner::stalls))
                .chain(self.schedules.stalls());
            let is_away = database.is_some_and(|database| database.is_away());
            health.update_stalls(stalls, is_away || dispatcher.has_outage());
            self.stalls_due_at = now + self.health_interval();
        }
        self.stalls_due_at
    }

    /// Checks the failure limit and the memory limit. Memory is checked only after a message, so
    /// that a worker makes progress even if its limit is too low.
    fn exceeded_limit(&self, has_finished_one: bool) -> Option<StopReason> {
        let resident = || memory_stats::memory_stats().map_or(0, |usage| usage.physical_mem);
        if self.limits.failures.is_some_and(|limit| self.dispatcher.counts.failures() >= limit) {
            Some(StopReason::FailureLimit)
        } else if has_finished_one && self.limits.memory.is_some_and(|limit| resident() > limit) {
            Some(StopReason::MemoryLimit)
        } else {
            None
        }
    }
}

/// If the queue is a subscription, creates it. It has to get events from now on, even if it is paused or the
/// worker is busy.
async fn subscribe(queue: &Queue) -> Result<(), BusError> {
    let Some(topic) = queue.topic() else { return Ok(()) };
    let subscribed = queue.call(|_| async move { topic.subscribe().await }).await;
    subscribed.map_err(|error| queue.failed("cannot be subscribed to", error))
}

/// The futures that each ask the worker to stop when they complete. The list is never empty.
async fn stop_requests(
    app: &AppRef,
    stop_futures: Vec<BoxFuture<'static, ()>>,
    time_limit: Option<Duration>,
) -> Result<Vec<BoxFuture<'static, StopReason>>, BusError> {
    let mut requests = vec![std::future::pending().boxed()];
    requests.extend(stop_futures.into_iter().map(|it| it.map(|()| StopReason::Host).boxed()));
    if let Some(time) = time_limit {
        let deadline = Instant::now() + time.min(units::MAX_DURATION);
        requests.push(sleep_until(deadline).map(|()| StopReason::TimeLimit).boxed());
    }
    if app.shared_state.is_some() {
        let requested = stop_workers::watch(app.clone()).await?;
        requests.push(requested.map(|()| StopReason::StopWorkers).boxed());
    }
    Ok(requests)
}
