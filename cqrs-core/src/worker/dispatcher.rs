//! Claims a worker's messages, and starts them in order of priority.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::events::WorkerRateLimited;
use super::execute::attempt::{self, WorkerContext};
use super::execute::slots::{Slot, Slots};
use super::fetch::consumer::{FetchResult, QueueConsumer};
use super::fetch::leases::LeasedMessage;
use super::fetch::outage::Operation;
use super::fetch::rate_limit::FetchResponse;
use super::report::{AttemptOutcome, OutcomeCounts};
use crate::message::{BusError, ErrorKind};

/// How long a stopping worker waits for a back end that is away to take its verdicts.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);

/// The slot comes back with the outcome, so no message starts before the limits have seen that.
type Finished = (usize, AttemptOutcome, Slot);

pub(super) struct Dispatcher {
    context: Arc<WorkerContext>,
    /// In order of priority.
    consumers: Vec<QueueConsumer>,
    slots: Arc<Slots>,
    wake: Arc<Notify>,
    fetches: FuturesUnordered<BoxFuture<'static, (usize, FetchResult)>>,
    running: JoinSet<Finished>,
    /// The lane that has messages which must run alone. Nothing else is claimed meanwhile.
    isolated: Option<usize>,
    /// Since when a message has had a free slot, and waited for a higher transport to be asked.
    waiting_for_priority_since: Option<Instant>,
    /// How many more messages may start.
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
        let (fetches, running) = (FuturesUnordered::new(), JoinSet::new());
        Self {
            context,
            consumers,
            slots,
            wake,
            fetches,
            running,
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

    /// A transport whose back end is away.
    pub(super) fn unreachable_transport(&self, now: Instant) -> Option<&Arc<str>> {
        self.consumers
            .iter()
            .find(|consumer| consumer.is_unreachable(now))
            .map(|consumer| &consumer.queue().name)
    }

    /// The slots that are in use. A blocking handler keeps its own after its attempt has timed out.
    pub(super) fn busy(&self) -> usize {
        self.in_flight().max(self.slots.blocking_threads())
    }

    fn free_slots(&self) -> usize {
        self.slots.free().min(self.remaining())
    }

    /// Whether no transport has anything to give for now.
    pub(super) fn is_idle(&self, now: Instant) -> bool {
        self.consumers.iter().all(|consumer| consumer.is_idle(now))
    }

    fn holds_nothing(&self) -> bool {
        self.running.is_empty()
            && self.fetches.is_empty()
            && self.consumers.iter().all(|consumer| consumer.lease_manager.unsettled() == 0)
    }

    /// Starts the batches that are filling, once no message is on its way to one.
    pub(super) fn flush_batches(&self) {
        if !self.running.is_empty() && self.slots.parked() == self.running.len() {
            self.context.batches.flush();
        }
    }

    /// Waits for the next change, at most until `latest`, and tells whether a message has ended.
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
            if let Some((pause, true)) = pause {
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
        // After an error, the message comes back when its lease runs out.
        if let Ok((consumer, outcome, _)) = ended {
            self.consumers[consumer].record_finished();
            self.counts.count(outcome);
        }
    }

    pub(super) fn claim(&mut self, now: Instant) {
        // A transport that is away, or has used up its rate limit, must not hold the others up.
        self.isolated
            .take_if(|index| self.consumers[*index].is_paused(now) && self.running.is_empty());
        if let Some(index) = self.isolated {
            if self.holds_nothing() && self.consumers[index].can_fetch(now) && self.remaining() > 0
            {
                self.start_fetch(index, 1);
            }
            return;
        }
        let (mut unmet, remaining) = (self.free_slots(), self.remaining());
        for index in 0..self.consumers.len() {
            let holds_up = self
                .waiting_for_priority_since
                .is_some_and(|since| !self.consumers[index].yields_priority(since))
                && self.consumers[index + 1..].iter().any(|lower| lower.startable() > 0);
            let consumer = &mut self.consumers[index];
            let wanted = unmet
                .saturating_add(consumer.prefetch_count(now))
                .min(remaining)
                .max(usize::from(holds_up));
            let is_due = (holds_up || !consumer.is_drained(now))
                && wanted > 0
                && consumer.startable() <= wanted / 2;
            if is_due && consumer.can_fetch(now) && !consumer.has_settle_backlog(self.running.len())
            {
                let messages = wanted - consumer.startable();
                self.start_fetch(index, messages);
            }
            // A lower transport is asked only for the slots that this one is not expected to fill.
            if !self.consumers[index].lease_manager.outage().affects(Operation::Fetch) {
                unmet = unmet.saturating_sub(self.consumers[index].expected());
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

    fn receive(&mut self, index: usize, mut batch: Vec<LeasedMessage>) {
        if !batch.iter().any(attempt::needs_isolation) {
            if self.isolated.is_none_or(|isolated| isolated == index) {
                self.isolated = None;
                self.consumers[index].buffer(batch);
            }
            return;
        }
        // Whatever a crash finds in the worker's hands is blamed too, so all else goes back.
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

    /// Whether nothing is left anywhere. With `leaves_delayed`, it is enough that nothing is ready.
    pub(super) async fn is_empty(&mut self, now: Instant, leaves_delayed: bool) -> bool {
        if !self.is_idle(now) || !self.holds_nothing() {
            return false;
        }
        // A handler in another worker may move work to a transport that has just been looked at.
        let looks = if leaves_delayed { 0 } else { (2 * self.consumers.len()).saturating_sub(1) };
        for index in (0..self.consumers.len()).cycle().take(looks) {
            let consumer = &mut self.consumers[index];
            // The outbox first, since its messages move into the queue.
            if let Some(storage) = &self.context.app.database
                && !matches!(storage.in_outbox(consumer.queue()).await, Ok(0))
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

    /// Gives back what has not started, and waits for the rest.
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
