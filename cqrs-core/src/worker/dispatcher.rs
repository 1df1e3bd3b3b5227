//! Decides which transport to fetch from, and which message starts next.
//!
//! The dispatcher has one [`QueueConsumer`] for each transport, in order of priority. In each round
//! of the supervisor's loop, [`Dispatcher::start`] gives free slots to buffered messages,
//! [`Dispatcher::claim`] starts fetches, and [`Dispatcher::wait`] waits until a fetch or a message
//! finishes. Each message runs in a task of its own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::context::WorkerContext;
use super::events::WorkerRateLimited;
use super::execute::slots::{Slot, Slots};
use super::execute::{attempt, poison};
use super::fetch::consumer::{FetchResult, QueueConsumer};
use super::fetch::leases::LeasedMessage;
use super::fetch::outage::Operation;
use super::fetch::rate_limit::{FetchResponse, Pause};
use super::report::{AttemptOutcome, OutcomeCounts};
use crate::message::{BusError, ErrorKind};

/// How long a stopping worker waits for an unreachable back end to take its verdicts.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);

/// A finished attempt: the index of its consumer, its outcome, and its slot. The slot is freed only
/// here, so that no message starts before the worker's limits have counted the outcome.
type Finished = (usize, AttemptOutcome, Slot);

pub(super) struct Dispatcher {
    context: Arc<WorkerContext>,
    /// In order of priority.
    consumers: Vec<QueueConsumer>,
    slots: Arc<Slots>,
    /// Notified when something changes outside the dispatcher, as when a message is sent or
    /// settled.
    wake: Arc<Notify>,
    /// The fetches in progress, each with the index of its consumer.
    fetches: FuturesUnordered<BoxFuture<'static, (usize, FetchResult)>>,
    running: JoinSet<Finished>,
    /// The consumer whose queue has a suspected poison message. While this is set, the dispatcher
    /// fetches only from that consumer, and one message at a time. See [`poison`].
    isolated: Option<usize>,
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
        Self {
            context,
            consumers,
            slots,
            wake,
            fetches: FuturesUnordered::new(),
            running: JoinSet::new(),
            isolated: None,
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

    /// The name of a transport whose back end is unreachable, if there is one.
    pub(super) fn unreachable_transport(&self, now: Instant) -> Option<&Arc<str>> {
        self.consumers
            .iter()
            .find(|consumer| consumer.is_unreachable(now))
            .map(|consumer| &consumer.queue().name)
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

    fn holds_nothing(&self) -> bool {
        self.running.is_empty()
            && self.fetches.is_empty()
            && self.consumers.iter().all(|consumer| consumer.lease_manager.unsettled() == 0)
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
        let next = self
            .consumers
            .iter()
            .filter_map(|consumer| consumer.next_deadline(now))
            .chain(latest)
            .min();
        let before = self.running.len();
        let mut answer = None;
        tokio::select! {
            biased;
            Some(fetched) = self.fetches.next() => answer = Some(fetched),
            Some(ended) = self.running.join_next() => self.count(ended),
            () = self.wake.notified() => {}
            () = self.context.shutdown.token.cancelled() => {}
            () = sleep_until(next.unwrap_or(now)), if next.is_some() => {}
        }
        while let Some(ended) = self.running.try_join_next() {
            self.count(ended);
        }
        let has_finished_one = self.running.len() < before;
        if let Some((index, fetched)) = answer {
            let FetchResponse { batch, pause } = self.consumers[index].finish_fetch(fetched)?;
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
        for index in 0..self.consumers.len() {
            while self.consumers[index].startable() > 0
                && self.free_slots() > 0
                && let Some(slot) = self.slots.take()
                && let Some(message) = self.consumers[index].take()
            {
                self.spawn(index, message, slot);
            }
            if !self.consumers[index].yields_priority(since) {
                break;
            }
        }
        if self.free_slots() > 0 && self.consumers.iter().any(|consumer| consumer.startable() > 0) {
            self.waiting_for_priority_since = Some(since);
        }
    }

    fn spawn(&mut self, consumer: usize, message: LeasedMessage, slot: Slot) {
        let context = Arc::clone(&self.context);
        self.remaining = self.remaining.map(|left| left.saturating_sub(1));
        // The future is large, and a spawn would copy it several times.
        self.running.spawn(Box::pin(async move {
            (consumer, attempt::run(&context, message, &slot).await, slot)
        }));
    }

    fn count(&mut self, ended: Result<Finished, JoinError>) {
        // If the task has panicked, its message is redelivered when the lease expires.
        if let Ok((consumer, outcome, _)) = ended {
            self.consumers[consumer].record_finished();
            self.counts.count(outcome);
        }
    }

    /// Starts a fetch on each transport whose buffer needs refilling.
    pub(super) fn claim(&mut self, now: Instant) {
        // End isolation if its transport is unreachable or rate-limited, or it would block the others.
        self.isolated
            .take_if(|index| self.consumers[*index].is_paused(now) && self.running.is_empty());
        if let Some(index) = self.isolated {
            if self.holds_nothing() && self.consumers[index].can_fetch(now) && self.remaining() > 0
            {
                self.start_fetch(index, 1);
            }
            return;
        }
        let remaining = self.remaining();
        let mut unfilled_slots = self.free_slots();
        for index in 0..self.consumers.len() {
            // A message of lower priority cannot start until this transport has been checked.
            let blocks_lower = self
                .waiting_for_priority_since
                .is_some_and(|since| !self.consumers[index].yields_priority(since))
                && self.consumers[index + 1..].iter().any(|lower| lower.startable() > 0);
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
            self.isolated.is_some(),
            self.context.app.shared_state.as_ref(),
        );
        self.fetches.push(Box::pin(async move { (index, answer.await) }));
    }

    /// Buffers a fetched batch, unless isolation forbids it. Dropping a message releases it.
    fn receive(&mut self, index: usize, mut batch: Vec<LeasedMessage>) {
        if !batch.iter().any(poison::needs_isolation) {
            if self.isolated.is_none_or(|isolated| isolated == index) {
                self.isolated = None;
                self.consumers[index].buffer(batch);
            }
            return;
        }
        // A crash counts against every message that the worker holds, so release all the others.
        // The suspected poison message starts only once it has been fetched alone, by an idle
        // worker.
        let unsettled: usize =
            self.consumers.iter().map(|consumer| consumer.lease_manager.unsettled()).sum();
        self.consumers.iter_mut().for_each(QueueConsumer::release_all);
        if self.isolated.replace(index) == Some(index)
            && unsettled == 1
            && self.running.is_empty()
            && self.fetches.is_empty()
            && self.remaining() > 0
            && let Some((suspect, slot)) = batch.pop().zip(self.slots.take())
        {
            self.spawn(index, suspect, slot);
        }
    }

    /// Whether no message is left, in this worker or in its transports. With `leaves_delayed`, it
    /// is enough that no message is ready.
    pub(super) async fn is_empty(&mut self, now: Instant, leaves_delayed: bool) -> bool {
        if !self.is_idle(now) || !self.holds_nothing() {
            return false;
        }
        // A handler in another worker may send a message to a transport that has just been checked,
        // so go round twice.
        let checks = if leaves_delayed { 0 } else { (2 * self.consumers.len()).saturating_sub(1) };
        for index in (0..self.consumers.len()).cycle().take(checks) {
            let consumer = &mut self.consumers[index];
            // Check the outbox first, since its messages move into the queue.
            if let Some(storage) = &self.context.app.database
                && !matches!(storage.outbox_len(consumer.queue()).await, Ok(0))
            {
                return false;
            }
            match consumer.queue().call(|backend| async move { backend.is_empty().await }).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => consumer.record_failure(&error),
            }
            return false;
        }
        true
    }

    /// Releases the messages that have not started, and waits until the others are settled.
    pub(super) async fn drain(&mut self) -> Result<(), BusError> {
        self.consumers.iter_mut().for_each(QueueConsumer::release_all);
        loop {
            tokio::select! {
                Some(_) = self.fetches.next() => {}
                Some(ended) = self.running.join_next() => self.count(ended),
                else => break,
            }
        }
        while self.slots.blocking_threads() > 0 {
            self.wake.notified().await;
        }
        let give_up_at = Instant::now() + SETTLE_TIMEOUT;
        while let Some(consumer) =
            self.consumers.iter().find(|consumer| consumer.lease_manager.unsettled() > 0)
        {
            if !consumer.lease_manager.outage().affects(Operation::RenewOrSettle) {
                self.wake.notified().await;
            } else if timeout_at(give_up_at, self.wake.notified()).await.is_err() {
                let text = format!(
                    "transport `{}` is away, so {} messages were not settled; they are delivered again when their leases run out",
                    consumer.queue().name,
                    consumer.lease_manager.unsettled()
                );
                return Err(BusError::new(ErrorKind::Transport, text));
            }
        }
        Ok(())
    }
}
