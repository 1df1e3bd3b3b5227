//! Decides which transport to fetch from, and which message starts next.
//!
//! The dispatcher has one [`QueueConsumer`] for each transport, in order of priority. In each round
//! of the supervisor's loop, [`Dispatcher::start`] gives free slots to buffered messages,
//! [`Dispatcher::claim`] starts fetches, and [`Dispatcher::wait`] waits until a fetch or a message
//! finishes. Each message runs in a task of its own.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::task::{Id, JoinError, JoinSet};
use tokio::time::{Instant, sleep_until, timeout};

use super::context::WorkerContext;
use super::events::WorkerRateLimited;
use super::execute::poison::Isolation;
use super::execute::slots::{Slot, Slots};
use super::execute::{attempt, poison};
use super::fetch::consumer::{FetchResult, MAX_PRIORITY_WAIT, QueueConsumer};
use super::fetch::leases::LeasedMessage;
use super::fetch::outage::Operation;
use super::fetch::rate_limit::{FetchResponse, Pause};
use super::report::{AttemptOutcome, OutcomeCounts};
use crate::bus::AppInner;
use crate::message::{BusError, ErrorKind};
use crate::stall::Stall;
use crate::transport::{Queue, TransportError};
use crate::workflows::definition::Workflows;

/// How long a stopping worker waits for a back end that takes none of its verdicts. It allows for
/// one silent connection.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(7);

/// How long it waits for a fetch, in order to release that fetch's messages.
const FETCH_TIMEOUT: Duration = Duration::from_secs(2);

/// How long it waits for cancelled handlers to end. One that blocks its thread never does.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(1);

/// A finished attempt.
struct Finished {
    /// The index of its consumer.
    consumer: usize,
    outcome: Option<AttemptOutcome>,
    /// How long it has occupied its slot. Zero if it gave the slot up to wait, as for a batch.
    slot_time: Duration,
    /// Freed only with this, so that no message starts before the worker's limits have counted the
    /// outcome.
    _slot: Slot,
}

pub(super) struct Dispatcher {
    context: Arc<WorkerContext>,
    /// In order of priority.
    consumers: Vec<QueueConsumer>,
    /// The ranges of `consumers` that take turns: all transports, and then each subscription and each workflow. Priority holds only within one.
    shares: Vec<Range<usize>>,
    /// The index of the share that gets the next free slot.
    next_share: usize,
    slots: Arc<Slots>,
    /// Notified when something changes outside the dispatcher, as when a message is sent or
    /// settled.
    wake: Arc<Notify>,
    /// The fetches in progress, each with the index of its consumer.
    fetches: FuturesUnordered<BoxFuture<'static, (usize, FetchResult)>>,
    running: JoinSet<Finished>,
    isolation: Isolation,
    /// Whether no message has started yet.
    is_starting: bool,
    /// Since when a message has had a free slot, but has waited for a transport of higher priority
    /// to be checked.
    waiting_for_priority_since: Option<Instant>,
    /// How many more messages may start before the worker reaches its `limit`.
    remaining: Option<u64>,
    pub(super) counts: OutcomeCounts,
}

impl Dispatcher {
    pub(super) fn new(
        context: Arc<WorkerContext>,
        consumers: Vec<QueueConsumer>,
        slots: Arc<Slots>,
        wake: Arc<Notify>,
        remaining: Option<u64>,
    ) -> Self {
        let settings = consumers.iter().map(|it| &it.queue().settings);
        let transports =
            settings.take_while(|it| it.workflow.is_none() && it.topic.is_none()).count();
        let others = (transports..consumers.len()).map(|index| index..index + 1);
        Self {
            shares: std::iter::once(0..transports).chain(others).collect(),
            next_share: 0,
            context,
            consumers,
            slots,
            wake,
            fetches: FuturesUnordered::new(),
            running: JoinSet::new(),
            isolation: Isolation::default(),
            is_starting: true,
            waiting_for_priority_since: None,
            remaining,
            counts: OutcomeCounts::default(),
        }
    }

    pub(super) fn remaining(&self) -> usize {
        self.remaining.and_then(|left| left.try_into().ok()).unwrap_or(usize::MAX)
    }

    pub(super) fn in_flight(&self) -> usize {
        self.running.len()
    }

    pub(super) fn stalls(&self, now: Instant) -> impl Iterator<Item = Stall> {
        let transports = self.consumers.iter().flat_map(move |consumer| consumer.stalls(now));
        transports.chain(self.slots.longest_running())
    }

    /// Whether a transport cannot be read.
    pub(super) fn has_outage(&self) -> bool {
        self.consumers.iter().any(|it| it.lease_manager.outage().affects(Operation::Fetch))
    }

    pub(super) fn has_blocking_threads(&self) -> bool {
        self.slots.blocking_threads() > 0
    }

    /// The slots in use. A blocking handler occupies one even after its attempt has timed out.
    pub(super) fn busy(&self) -> usize {
        self.in_flight().max(self.slots.blocking_threads())
    }

    fn free_slots(&self) -> usize {
        self.slots.free().min(self.remaining())
    }

    /// Whether no transport has a message to offer right now.
    pub(super) fn is_idle(&self, now: Instant) -> bool {
        self.consumers.iter().all(|consumer| consumer.is_idle(now))
    }

    fn unsettled(&self) -> usize {
        self.consumers.iter().map(|consumer| consumer.lease_manager.unsettled()).sum()
    }

    fn holds_nothing(&self) -> bool {
        self.running.is_empty() && self.fetches.is_empty() && self.unsettled() == 0
    }

    /// Starts the incomplete batches, if every running message is already waiting in one.
    pub(super) fn flush_batches(&self) {
        if !self.running.is_empty() && self.slots.parked() == self.running.len() {
            self.context.batches.flush();
        }
    }

    /// Waits for the next change, at most until `latest`. Returns whether a message has finished.
    pub(super) async fn wait(
        &mut self,
        now: Instant,
        latest: Option<Instant>,
    ) -> Result<bool, BusError> {
        let priority_wait_ends = self.waiting_for_priority_since.map(|at| at + MAX_PRIORITY_WAIT);
        let next = self
            .consumers
            .iter()
            .filter_map(|consumer| consumer.next_deadline(now))
            .chain(latest)
            .chain(self.isolation.next_check(now))
            .chain(priority_wait_ends.filter(|at| *at > now))
            .min();
        let before = self.running.len();
        let mut answer = None;
        tokio::select! {
            biased;
            Some(fetched) = self.fetches.next() => answer = Some(fetched),
            Some(ended) = self.running.join_next_with_id() => self.count(ended),
            () = self.wake.notified() => {}
            () = self.context.shutdown.token.cancelled() => {}
            () = sleep_until(next.unwrap_or(now)), if next.is_some() => {}
        }
        while let Some(ended) = self.running.try_join_next_with_id() {
            self.count(ended);
        }
        let has_finished_one = self.running.len() < before;
        if let Some((index, fetched)) = answer {
            let FetchResponse { batch, pause } =
                self.consumers[index].finish_fetch(fetched, self.is_starting)?;
            self.receive(index, batch);
            if let Some(Pause { duration: pause, has_backlog: true }) = pause {
                self.context
                    .emitter
                    .emit(|| {
                        WorkerRateLimited(Arc::clone(&self.consumers[index].queue().name), pause)
                    })
                    .await;
            }
        }
        Ok(has_finished_one)
    }

    /// Starts buffered messages in order of priority, as long as slots are free.
    pub(super) fn start(&mut self, now: Instant) {
        self.consumers.iter_mut().for_each(|consumer| consumer.refresh(now));
        let since = self.waiting_for_priority_since.take().unwrap_or(now);
        let first = self.next_share;
        for at in (first..self.shares.len()).chain(0..first) {
            let before = self.running.len();
            self.start_in(self.shares[at].clone(), since, now);
            if self.running.len() > before {
                self.next_share = (at + 1) % self.shares.len();
            }
        }
        if self.free_slots() > 0 && self.consumers.iter().any(|consumer| consumer.startable() > 0) {
            self.waiting_for_priority_since = Some(since);
        }
    }

    fn start_in(&mut self, share: Range<usize>, since: Instant, now: Instant) {
        for index in share {
            if let Some(jobs) = self.context.app.jobs.as_ref().filter(|jobs| jobs.does_io()) {
                self.consumers[index].read_ahead(jobs, now);
            }
            while self.consumers[index].startable() > 0
                && self.free_slots() > 0
                && let Some(slot) = self.slots.take()
                && let Some(message) = self.consumers[index].take()
            {
                self.spawn(index, message, slot);
            }
            if !self.consumers[index].yields_priority(since, now) {
                break;
            }
        }
    }

    fn spawn(&mut self, consumer: usize, message: LeasedMessage, slot: Slot) -> Id {
        let context = Arc::clone(&self.context);
        self.remaining = self.remaining.map(|left| left.saturating_sub(1));
        self.is_starting = false;
        // The future is large, and a spawn would copy it several times.
        let task = self.running.spawn(Box::pin(async move {
            let started = Instant::now();
            let outcome = attempt::run(&context, message, &slot).await;
            let slot_time = if slot.was_parked() { Duration::ZERO } else { started.elapsed() };
            Finished { consumer, outcome, slot_time, _slot: slot }
        }));
        task.id()
    }

    fn count(&mut self, ended: Result<(Id, Finished), JoinError>) {
        self.isolation.task_ended(ended.as_ref().map_or_else(JoinError::id, |(task, _)| *task));
        match ended {
            Ok((_, Finished { consumer, outcome: Some(outcome), slot_time, .. })) => {
                self.consumers[consumer].record_attempt(slot_time);
                self.counts.count(outcome);
            }
            Ok(_) => self.remaining = self.remaining.map(|left| left.saturating_add(1)),
            // The task has panicked, and its message is redelivered when the lease expires.
            Err(_) => {}
        }
    }

    /// Fetches the next suspected poison message alone, if it can start. Returns false if no isolation
    /// holds back the other messages.
    fn claim_in_isolation(&mut self, now: Instant) -> bool {
        let Some(index) = self.isolation.consumer() else { return false };
        let consumer = &self.consumers[index];
        let has_slot = self.free_slots() > 0;
        let is_hindered = consumer.is_unavailable(now) || !has_slot;
        self.isolation.end_if_due(is_hindered, consumer.is_fetching(), now);
        if self.isolation.consumer().is_none() {
            return false;
        }
        if has_slot
            && consumer.can_fetch(now)
            && self.isolation.may_start(self.holds_nothing(), now)
        {
            self.start_fetch(index, 1);
        }
        true
    }

    /// Starts a fetch on each transport whose buffer needs refilling.
    pub(super) fn claim(&mut self, now: Instant) {
        if self.claim_in_isolation(now) {
            return;
        }
        for at in 0..self.shares.len() {
            self.claim_for(self.shares[at].clone(), now);
        }
    }

    fn claim_for(&mut self, share: Range<usize>, now: Instant) {
        let remaining = self.remaining();
        let mut unfilled_slots = self.free_slots();
        for index in share.clone() {
            // A message of lower priority cannot start until this transport has been checked.
            let blocks_lower = self
                .waiting_for_priority_since
                .is_some_and(|since| !self.consumers[index].yields_priority(since, now))
                && self.consumers[index + 1..share.end].iter().any(|lower| lower.startable() > 0);
            let consumer = &mut self.consumers[index];
            let wanted = unfilled_slots
                .saturating_add(consumer.prefetch_count(now))
                .min(remaining)
                .max(usize::from(blocks_lower));
            // The buffer is refilled once it is half empty.
            let is_due = (blocks_lower || !consumer.is_drained(now))
                && wanted > 0
                && consumer.startable() <= wanted / 2;
            if is_due && consumer.can_fetch(now) && !consumer.has_settle_backlog(self.running.len())
            {
                let messages = wanted - consumer.startable();
                self.start_fetch(index, messages);
            }
            // Transports of lower priority fetch only for the slots that this one is not expected
            // to fill.
            if !self.consumers[index].lease_manager.outage().affects(Operation::Fetch) {
                unfilled_slots = unfilled_slots.saturating_sub(self.consumers[index].expected());
            }
        }
    }

    fn start_fetch(&mut self, index: usize, messages: usize) {
        let answer = self.consumers[index].start_fetch(
            messages,
            self.isolation.consumer().is_some(),
            self.context.app.shared_state.as_ref(),
        );
        self.fetches.push(Box::pin(async move { (index, answer.await) }));
    }

    /// Buffers a fetched batch, unless isolation forbids it. Dropping a message releases it.
    fn receive(&mut self, index: usize, mut batch: Vec<LeasedMessage>) {
        let now = Instant::now();
        let was_isolated = self.isolation.consumer() == Some(index);
        if !batch.iter().any(poison::needs_isolation) {
            if was_isolated || self.isolation.consumer().is_none() {
                self.isolation.end();
                self.consumers[index].buffer(batch);
            }
            return;
        }
        if self.isolation.is_resting(now) {
            return batch.into_iter().filter(poison::needs_isolation).for_each(poison::postpone);
        }
        // A crash counts against every message that the worker holds, so release all the others.
        // The suspected poison message starts only once it has been fetched alone.
        let is_idle = self.unsettled() == 1 && self.running.is_empty() && self.fetches.is_empty();
        self.consumers.iter_mut().for_each(QueueConsumer::release_all);
        self.isolation.begin(index, now);
        if was_isolated
            && batch.len() == 1
            && self.isolation.may_start(is_idle, now)
            && self.remaining() > 0
            && let Some((suspect, slot)) = batch.pop().zip(self.slots.take())
        {
            poison::log_isolation(&suspect);
            let task = self.spawn(index, suspect, slot);
            self.isolation.suspect_started(task, now);
        }
    }

    /// Whether no message is left, in this worker or in its transports. With `leaves_delayed`, it
    /// is enough that no message is ready. A paused transport counts as empty.
    pub(super) async fn is_empty(&mut self, now: Instant, leaves_delayed: bool) -> bool {
        if !self.is_idle(now) || !self.holds_nothing() {
            return false;
        }
        // A handler in another worker may send a message to a transport that has just been checked,
        // so go round twice.
        let checks = if leaves_delayed { 0 } else { (2 * self.consumers.len()).saturating_sub(1) };
        for index in (0..self.consumers.len()).cycle().take(checks) {
            let consumer = &mut self.consumers[index];
            if consumer.queue().is_paused() {
                continue;
            }
            // Check the outbox first, since its messages move into the queue.
            if let Some(storage) = &self.context.app.database
                && !matches!(storage.outbox_len(consumer.queue()).await, Ok(0))
            {
                return false;
            }
            match has_no_work(&self.context.app, consumer.queue()).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => consumer.record_failure(&error),
            }
            return false;
        }
        true
    }

    /// Releases the messages that have not started, and waits for the running ones.
    pub(super) async fn finish_running(&mut self) {
        self.consumers.iter_mut().for_each(QueueConsumer::release_all);
        while self.busy() > 0 {
            tokio::select! {
                Some(_) = self.fetches.next() => {}
                Some(ended) = self.running.join_next_with_id() => self.count(ended),
                () = self.wake.notified() => {}
            }
        }
    }

    /// Cancels the running handlers, and releases their messages.
    pub(super) async fn cancel_running(&mut self) {
        // A blocking handler outlives its task, so it is told first.
        self.consumers.iter().for_each(|consumer| consumer.lease_manager.announce_loss());
        self.running.abort_all();
        let ending = async {
            while let Some(ended) = self.running.join_next_with_id().await {
                self.counts.cancelled +=
                    u64::from(ended.as_ref().is_err_and(JoinError::is_cancelled));
                self.count(ended);
            }
        };
        let _ = timeout(CANCEL_TIMEOUT, ending).await;
        self.counts.cancelled += self.running.len() as u64;
        self.consumers.iter().for_each(|consumer| consumer.lease_manager.release_all());
    }

    /// Waits until the back ends have taken all verdicts, for as long as they make progress.
    pub(super) async fn finish_settling(&mut self) -> Result<(), BusError> {
        let began = Instant::now();
        let _ =
            timeout(FETCH_TIMEOUT, async { while self.fetches.next().await.is_some() {} }).await;
        let mut give_up_at = began + SETTLE_TIMEOUT;
        while let Some(consumer) =
            self.consumers.iter().find(|consumer| consumer.lease_manager.unsettled() > 0)
        {
            let before = self.unsettled();
            if tokio::time::timeout_at(give_up_at, self.wake.notified()).await.is_err() {
                let text = format!(
                    "transport `{}` is away, so {} messages were not settled; they are delivered again when their leases run out",
                    consumer.queue().name,
                    consumer.lease_manager.unsettled()
                );
                return Err(BusError::new(ErrorKind::Transport, text));
            }
            if self.unsettled() < before {
                give_up_at = Instant::now() + SETTLE_TIMEOUT;
            }
        }
        Ok(())
    }
}

/// Whether a queue is empty. That of a workflow may have timers, unless one is for a step's retry.
async fn has_no_work(app: &AppInner, queue: &Queue) -> Result<bool, TransportError> {
    let is_past_retries =
        |all: &&Workflows| app.clock.queue_millis() > all.last_retry_at.load(Ordering::Relaxed);
    match queue.settings.workflow.and(Workflows::of(app).filter(is_past_retries)) {
        Some(_) => queue
            .call(|backend| async move { backend.counts().await })
            .await
            .map(|it| it.ready + it.in_flight == 0),
        None => queue.call(|backend| async move { backend.is_empty().await }).await,
    }
}
