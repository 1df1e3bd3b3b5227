//! A worker's life: it starts, lets its [`Dispatcher`] work until something stops it, and winds down.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::dispatcher::Dispatcher;
use super::events::{WorkerRunning, WorkerStarted, WorkerStopped};
use super::execute::attempt::Post;
use super::execute::batches::Batches;
use super::execute::slots::Slots;
use super::fetch::consumer::Lane;
use super::monitoring::emitter::Herald;
use super::monitoring::monitors::Watchers;
use super::options::Limits;
use super::shutdown::signals;
use super::shutdown::stop_workers::{self, Stop};
use super::{LOG, Signal, StopReason, Worker, WorkerReport};
use crate::message::{BusError, ErrorKind};
use crate::schedule::{self, Schedule};
use crate::sourcing::projection::{Projection, Runner};
use crate::transport::{Queue, units};

const HEARTBEAT: Duration = Duration::from_secs(1);

/// How often a worker that waits only for its outbox to empty looks at it.
const OUTBOX_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Supervisor {
    post: Arc<Post>,
    limits: Limits,
    leaves_delayed: bool,
    left_alone: Vec<Arc<Queue>>,
    dispatcher: Dispatcher,
    projections: Option<Runner>,
    schedules: schedule::Runner,
    watchers: Watchers,
}

impl Supervisor {
    pub(super) async fn run(
        mut worker: Worker,
        queues: Vec<Arc<Queue>>,
        projections: Vec<Arc<Projection>>,
        schedules: Vec<Arc<Schedule>>,
    ) -> Result<WorkerReport, BusError> {
        let watchers = Watchers::start(&mut worker, &queues).await?;
        let Worker { app, strategies, limits, signals, hosts, tuning, .. } = worker;
        let stop: Arc<Stop> = Arc::default();
        let is_in_charge = hosts.is_empty() && !limits.until_empty;
        let signals = signals.unwrap_or_else(|| {
            if is_in_charge { vec![Signal::Term, Signal::Int] } else { Vec::new() }
        });
        signals::listen(&signals, &stop).map_err(|error| {
            BusError::caused(ErrorKind::Misuse, "cannot listen for signals", error)
        })?;

        let mut requests = vec![std::future::pending().boxed()];
        requests.extend(hosts.into_iter().map(|host| host.map(|()| StopReason::Host).boxed()));
        if let Some(time) = limits.time {
            requests.push(
                sleep_until(Instant::now() + time.min(units::MAX_DURATION))
                    .map(|()| StopReason::TimeLimit)
                    .boxed(),
            );
        }
        if let Some(board) = app.shared_state.clone() {
            requests.push(
                stop_workers::watch_board(board).await?.map(|()| StopReason::StopWorkers).boxed(),
            );
        }

        for queue in &tuning.left_alone {
            tracing::warn!(target: LOG, transport = &*queue.name, "this program has no handler for a transport, so the worker leaves it alone; to take from it anyway, name it");
        }
        let relays = !queues.is_empty() || !schedules.is_empty() || !tuning.left_alone.is_empty();
        if let Some(storage) = app.database.clone().filter(|_| relays) {
            requests.push(
                async move { storage.sweep().await }.then(|()| std::future::pending()).boxed(),
            );
        }

        let schedules = schedule::Runner::new(&app, schedules, &stop.token).await?;
        let projections = if projections.is_empty() {
            None
        } else {
            Some(Runner::start(&app, projections, &stop.token).await?)
        };
        let wake: Arc<Notify> = Arc::default();
        let slots = Slots::new(limits.concurrency, Arc::clone(&wake));
        let lanes = queues
            .iter()
            .map(|queue| Lane::new(queue, &wake, &tuning))
            .collect::<Result<_, _>>()?;
        let post: Arc<Post> = Arc::new(Post {
            herald: Herald::new(
                app.clone(),
                stop.token.clone(),
                tuning.observer,
                !tuning.skips_reset,
            ),
            batches: Batches::new(Arc::clone(&slots), stop.token.clone()),
            forced_bus: tuning.forced_bus,
            skips: Default::default(),
            app,
            stop,
            strategies,
        });
        let dispatcher = Dispatcher::new(Arc::clone(&post), lanes, slots, wake, limits.messages);
        let mut this = Self {
            post: Arc::clone(&post),
            limits,
            leaves_delayed: tuning.leaves_delayed,
            left_alone: tuning.left_alone,
            dispatcher,
            projections,
            schedules,
            watchers,
        };

        post.herald
            .tell(|| WorkerStarted(queues.iter().map(|queue| Arc::clone(&queue.name)).collect()))
            .await;
        let requested = async {
            post.stop.request(select_all(requests).await.0);
            std::future::pending().await
        };
        let worked = tokio::select! {
            biased;
            never = requested => never,
            worked = this.work() => worked,
        };
        post.stop.request(*worked.as_ref().unwrap_or(&StopReason::Host));
        let settled = this.dispatcher.wind_down().await;
        if let Some(runner) = this.projections {
            runner.finish().await;
        }
        this.schedules.finish().await;
        this.watchers.finish().await;
        let report = WorkerReport { tally: this.dispatcher.tally, reason: worked? };
        post.herald.tell(|| WorkerStopped(report.clone())).await;
        settled.map(|()| report)
    }

    async fn work(&mut self) -> Result<StopReason, BusError> {
        match self.limits.until_empty {
            true => self.schedules.catch_up().await?,
            false => self.schedules.keep_running(),
        }
        let mut beat_at = self.post.herald.is_heard::<WorkerRunning>().then(Instant::now);
        let mut has_ended_one = false;
        loop {
            if beat_at.is_some_and(|at| Instant::now() >= at) {
                self.post.herald.tell(|| WorkerRunning(self.dispatcher.in_flight())).await;
                beat_at = Some(Instant::now() + HEARTBEAT);
            }
            if let Some(reason) = self.post.stop.reason().or_else(|| self.exceeded(has_ended_one)) {
                return Ok(reason);
            }
            let now = Instant::now();
            self.dispatcher.start(now);
            let is_last = self.dispatcher.allowance() == 0;
            if is_last && self.dispatcher.in_flight() == 0 {
                return Ok(StopReason::Limit);
            }
            if is_last || (self.limits.until_empty && self.dispatcher.is_idle(now)) {
                self.dispatcher.hurry_batches();
            }
            let mut look_at = None;
            if self.limits.until_empty && self.dispatcher.is_empty(now, self.leaves_delayed).await {
                if Self::has_relayed(&self.post, &self.left_alone).await {
                    self.catch_up().await?;
                    return Ok(self.post.stop.reason().unwrap_or(StopReason::Empty));
                }
                look_at = Some(now + OUTBOX_POLL_INTERVAL);
            }
            self.dispatcher.claim(now);
            let pulse_at = self.show_pulse(now, has_ended_one);
            has_ended_one = self
                .dispatcher
                .wait(now, [beat_at, pulse_at, look_at].into_iter().flatten().min())
                .await?;
        }
    }

    /// Whether the outbox has nothing left for these transports.
    async fn has_relayed(post: &Post, queues: &[Arc<Queue>]) -> bool {
        let Some(storage) = &post.app.database else { return true };
        let counts = join_all(queues.iter().map(|queue| storage.in_outbox(queue))).await;
        counts.iter().all(|count| matches!(count, Ok(0)))
    }

    /// Waits for the projections, which may take longer than the health check allows between beats.
    async fn catch_up(&mut self) -> Result<(), BusError> {
        let Some(mut runner) = self.projections.take() else { return Ok(()) };
        let this: &mut Self = self;
        let stop: Arc<Stop> = Arc::clone(&this.post.stop);
        let beat = async move {
            while let Some(next) = this.show_pulse(Instant::now(), false) {
                sleep_until(next).await;
            }
            std::future::pending().await
        };
        let outcome: Result<(), BusError> = tokio::select! {
            outcome = stop.token.run_until_cancelled(runner.catch_up()) => outcome.unwrap_or(Ok(())),
            never = beat => never,
        };
        self.projections = Some(runner);
        outcome
    }

    /// Returns when the health check needs the next one.
    fn show_pulse(&self, now: Instant, has_ended_one: bool) -> Option<Instant> {
        let (dispatcher, pulse) = (&self.dispatcher, self.watchers.pulse.as_ref()?);
        pulse.beat(dispatcher.busy(), has_ended_one, dispatcher.tally, dispatcher.away(now));
        let pause = (self.limits.stuck_after / 4).clamp(units::MILLISECONDS, HEARTBEAT);
        self.watchers.server.as_ref().map(|_| now + pause)
    }

    /// Memory is looked at only after a message, so that even too low a limit lets work get done.
    fn exceeded(&self, has_ended_one: bool) -> Option<StopReason> {
        let resident = || memory_stats::memory_stats().map_or(0, |usage| usage.physical_mem);
        if self.limits.failures.is_some_and(|limit| self.dispatcher.tally.failures() >= limit) {
            Some(StopReason::FailureLimit)
        } else if has_ended_one && self.limits.memory.is_some_and(|limit| resident() > limit) {
            Some(StopReason::MemoryLimit)
        } else {
            None
        }
    }
}
