//! A worker's life: it starts, lets its [`Dispatcher`] work until something stops it, and winds down.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::dispatcher::Dispatcher;
use super::events::{WorkerRunning, WorkerStarted, WorkerStopped};
use super::execute::attempt::WorkerContext;
use super::execute::batches::BatchCollector;
use super::execute::slots::Slots;
use super::fetch::consumer::QueueConsumer;
use super::monitoring::emitter::EventEmitter;
use super::monitoring::monitors::Monitors;
use super::options::Limits;
use super::shutdown::signals;
use super::shutdown::stop_workers::{self, Shutdown};
use super::{LOG, Signal, StopReason, Worker, WorkerReport};
use crate::message::{BusError, ErrorKind};
use crate::schedule::{self, Schedule};
use crate::sourcing::projection::{Projection, Runner};
use crate::transport::{Queue, units};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// How often a worker that waits only for its outbox to empty looks at it.
const OUTBOX_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Supervisor {
    context: Arc<WorkerContext>,
    limits: Limits,
    leaves_delayed: bool,
    relay_only: Vec<Arc<Queue>>,
    dispatcher: Dispatcher,
    projections: Option<Runner>,
    schedules: schedule::Runner,
    monitors: Monitors,
}

impl Supervisor {
    pub(super) async fn run(
        mut worker: Worker,
        queues: Vec<Arc<Queue>>,
        projections: Vec<Arc<Projection>>,
        schedules: Vec<Arc<Schedule>>,
    ) -> Result<WorkerReport, BusError> {
        let monitors = Monitors::start(&mut worker, &queues).await?;
        let Worker { app, strategies, limits, signals, stop_futures, tuning, .. } = worker;
        let shutdown: Arc<Shutdown> = Arc::default();
        let is_in_charge = stop_futures.is_empty() && !limits.until_empty;
        let signals = signals.unwrap_or_else(|| {
            if is_in_charge { vec![Signal::Term, Signal::Int] } else { Vec::new() }
        });
        signals::listen(&signals, &shutdown).map_err(|error| {
            BusError::caused(ErrorKind::Misuse, "cannot listen for signals", error)
        })?;

        let mut requests = vec![std::future::pending().boxed()];
        requests
            .extend(stop_futures.into_iter().map(|host| host.map(|()| StopReason::Host).boxed()));
        if let Some(time) = limits.time {
            requests.push(
                sleep_until(Instant::now() + time.min(units::MAX_DURATION))
                    .map(|()| StopReason::TimeLimit)
                    .boxed(),
            );
        }
        if let Some(shared_state) = app.shared_state.clone() {
            requests.push(
                stop_workers::watch(shared_state).await?.map(|()| StopReason::StopWorkers).boxed(),
            );
        }

        for queue in &tuning.relay_only {
            tracing::warn!(target: LOG, transport = &*queue.name, "this program has no handler for a transport, so the worker leaves it alone; to take from it anyway, name it");
        }
        let relays = !queues.is_empty() || !schedules.is_empty() || !tuning.relay_only.is_empty();
        if let Some(storage) = app.database.clone().filter(|_| relays) {
            requests.push(
                async move { storage.sweep().await }.then(|()| std::future::pending()).boxed(),
            );
        }

        let schedules = schedule::Runner::new(&app, schedules, &shutdown.token).await?;
        let projections = if projections.is_empty() {
            None
        } else {
            Some(Runner::start(&app, projections, &shutdown.token).await?)
        };
        let wake: Arc<Notify> = Arc::default();
        let slots = Slots::new(limits.concurrency, Arc::clone(&wake));
        let consumers = queues
            .iter()
            .map(|queue| QueueConsumer::new(queue, &wake, &tuning))
            .collect::<Result<_, _>>()?;
        let context: Arc<WorkerContext> = Arc::new(WorkerContext {
            emitter: EventEmitter::new(
                app.clone(),
                shutdown.token.clone(),
                tuning.observer,
                !tuning.skips_reset,
            ),
            batches: BatchCollector::new(Arc::clone(&slots), shutdown.token.clone()),
            forced_bus: tuning.forced_bus,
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
        };

        context
            .emitter
            .emit(|| WorkerStarted(queues.iter().map(|queue| Arc::clone(&queue.name)).collect()))
            .await;
        let requested = async {
            context.shutdown.request(select_all(requests).await.0);
            std::future::pending().await
        };
        let worked = tokio::select! {
            biased;
            never = requested => never,
            worked = this.work() => worked,
        };
        context.shutdown.request(*worked.as_ref().unwrap_or(&StopReason::Host));
        let settled = this.dispatcher.drain().await;
        if let Some(runner) = this.projections {
            runner.finish().await;
        }
        this.schedules.finish().await;
        this.monitors.finish().await;
        let report = WorkerReport { counts: this.dispatcher.counts, reason: worked? };
        context.emitter.emit(|| WorkerStopped(report.clone())).await;
        settled.map(|()| report)
    }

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
                self.context.shutdown.reason().or_else(|| self.exceeded(has_finished_one))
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
            let mut look_at = None;
            if self.limits.until_empty && self.dispatcher.is_empty(now, self.leaves_delayed).await {
                if Self::has_relayed(&self.context, &self.relay_only).await {
                    self.catch_up().await?;
                    return Ok(self.context.shutdown.reason().unwrap_or(StopReason::Empty));
                }
                look_at = Some(now + OUTBOX_POLL_INTERVAL);
            }
            self.dispatcher.claim(now);
            let health_at = self.update_health(now, has_finished_one);
            has_finished_one = self
                .dispatcher
                .wait(now, [heartbeat_at, health_at, look_at].into_iter().flatten().min())
                .await?;
        }
    }

    /// Whether the outbox has nothing left for these transports.
    async fn has_relayed(context: &WorkerContext, queues: &[Arc<Queue>]) -> bool {
        let Some(storage) = &context.app.database else { return true };
        let counts = join_all(queues.iter().map(|queue| storage.in_outbox(queue))).await;
        counts.iter().all(|count| matches!(count, Ok(0)))
    }

    /// Waits for the projections, which may take longer than the health check allows between beats.
    async fn catch_up(&mut self) -> Result<(), BusError> {
        let Some(mut runner) = self.projections.take() else { return Ok(()) };
        let this: &mut Self = self;
        let shutdown: Arc<Shutdown> = Arc::clone(&this.context.shutdown);
        let update = async move {
            while let Some(next) = this.update_health(Instant::now(), false) {
                sleep_until(next).await;
            }
            std::future::pending().await
        };
        let outcome: Result<(), BusError> = tokio::select! {
            outcome = shutdown.token.run_until_cancelled(runner.catch_up()) => outcome.unwrap_or(Ok(())),
            never = update => never,
        };
        self.projections = Some(runner);
        outcome
    }

    /// Returns when the health check needs the next one.
    fn update_health(&self, now: Instant, has_finished_one: bool) -> Option<Instant> {
        let (dispatcher, health) = (&self.dispatcher, self.monitors.health.as_ref()?);
        health.update(
            dispatcher.busy(),
            has_finished_one,
            dispatcher.counts,
            dispatcher.unreachable_transport(now),
        );
        let pause = (self.limits.stuck_after / 4).clamp(units::MILLISECONDS, HEARTBEAT_INTERVAL);
        self.monitors.server.as_ref().map(|_| now + pause)
    }

    /// Memory is looked at only after a message, so that even too low a limit lets work get done.
    fn exceeded(&self, has_finished_one: bool) -> Option<StopReason> {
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
