//! A worker's concurrency: each running message occupies one slot.
//!
//! A message that only waits, for a batch, a handler's concurrency limit or the database, is *parked*: it
//! gives up its slot, and takes one again before it goes on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use fnv::FnvHashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::bus::{Handler, Permit};
use crate::message::MessageId;
use crate::stall::Stall;

/// Beyond these limits, a message that waits for a batch keeps its slot, so that memory stays
/// bounded.
const MAX_PARKED: usize = 4096;
const MAX_PARKED_BYTES: usize = 32 << 20;

/// Keeps a very large `concurrency` within what a semaphore can hold.
const MAX_SLOTS: usize = 1 << 20;

/// The pool of a worker's slots.
pub(crate) struct Slots {
    permits: Arc<Semaphore>,
    /// Running batches. A batch starts on time even if no slot is free, and then counts as one
    /// slot.
    batches: AtomicUsize,
    concurrency: usize,
    /// Running blocking handlers. Their threads go on after a timeout has ended the attempt.
    blocking_threads: AtomicUsize,
    /// The number of parked messages, and their total size in bytes.
    parked: Mutex<(usize, usize)>,
    activities: Mutex<Activities>,
    worker: Arc<Notify>,
}

/// What the slots, the batches and the blocking threads are doing, by a number of each.
#[derive(Default)]
struct Activities {
    all: FnvHashMap<u64, Activity>,
    next_number: u64,
}

struct Activity {
    subject: Subject,
    /// `None` while the message is parked.
    since: Option<Instant>,
}

enum Subject {
    Undecoded,
    Message(&'static str, MessageId),
    Handler(Arc<str>),
}

impl Slots {
    /// `worker` is woken when a message is parked, and when a batch or a blocking handler ends.
    pub(crate) fn new(concurrency: usize, worker: Arc<Notify>) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(concurrency.min(MAX_SLOTS)));
        Arc::new(Self {
            permits,
            batches: AtomicUsize::new(0),
            concurrency,
            blocking_threads: AtomicUsize::new(0),
            parked: Mutex::default(),
            activities: Mutex::default(),
            worker,
        })
    }

    fn begin_activity(&self, subject: Subject) -> u64 {
        let activities = &mut *self.activities.lock();
        activities.next_number += 1;
        activities
            .all
            .insert(activities.next_number, Activity { subject, since: Some(Instant::now()) });
        activities.next_number
    }

    fn change_activity(&self, number: u64, change: impl FnOnce(&mut Activity)) {
        if let Some(activity) = self.activities.lock().all.get_mut(&number) {
            change(activity);
        }
    }

    fn end_activity(&self, number: u64) {
        self.activities.lock().all.remove(&number);
    }

    /// The message or the handler that has been running for longest.
    pub(crate) fn longest_running(&self) -> Option<Stall> {
        let activities = self.activities.lock();
        let running = activities.all.values().filter_map(|it| Some((it.since?, &it.subject)));
        let (since, subject) = running.min_by_key(|(since, _)| *since)?;
        let what = match subject {
            Subject::Undecoded => "a message has been running".to_owned(),
            Subject::Message(name, id) => format!("message `{name}` {id} has been running"),
            Subject::Handler(name) => format!("handler `{name}` has been running"),
        };
        Some(Stall::hung(what, "if it may take so long, raise `stuck_after`", since))
    }

    pub(crate) fn free(&self) -> usize {
        let unused =
            self.permits.available_permits().saturating_sub(self.batches.load(Ordering::Acquire));
        unused.min(self.concurrency.saturating_sub(self.blocking_threads()))
    }

    pub(crate) fn blocking_threads(&self) -> usize {
        self.blocking_threads.load(Ordering::Acquire)
    }

    /// The guard that `handler` holds for as long as it really runs. It keeps the `permit` of the
    /// handler's concurrency limit, and counts a blocking handler's thread.
    pub(crate) fn handler_permit(
        self: &Arc<Self>,
        handler: &Handler,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Permit {
        if handler.options.blocking {
            self.blocking_threads.fetch_add(1, Ordering::AcqRel);
            let activity = self.begin_activity(Subject::Handler(Arc::clone(&handler.name)));
            return Some(Arc::new((permit, BlockingThread(Arc::clone(self), activity))));
        }
        Some(Arc::new(permit?))
    }

    pub(crate) fn parked(&self) -> usize {
        self.parked.lock().0
    }

    pub(crate) fn take(self: &Arc<Self>) -> Option<Slot> {
        let permit = Arc::clone(&self.permits).try_acquire_owned().ok()?;
        let activity = self.begin_activity(Subject::Undecoded);
        Some(Slot {
            slots: Arc::clone(self),
            activity,
            state: Mutex::new(State::Occupied(permit)),
            was_parked: AtomicBool::new(false),
        })
    }

    pub(crate) fn start_batch(&self, handler: &Handler) -> RunningBatch<'_> {
        self.batches.fetch_add(1, Ordering::AcqRel);
        RunningBatch(self, self.begin_activity(Subject::Handler(Arc::clone(&handler.name))))
    }
}

pub(crate) struct RunningBatch<'a>(&'a Slots, u64);

impl Drop for RunningBatch<'_> {
    fn drop(&mut self) {
        self.0.end_activity(self.1);
        self.0.batches.fetch_sub(1, Ordering::AcqRel);
        self.0.worker.notify_one();
    }
}

struct BlockingThread(Arc<Slots>, u64);

impl Drop for BlockingThread {
    fn drop(&mut self) {
        self.0.end_activity(self.1);
        self.0.blocking_threads.fetch_sub(1, Ordering::AcqRel);
        self.0.worker.notify_one();
    }
}

/// One message's share of the worker's concurrency.
pub(crate) struct Slot {
    slots: Arc<Slots>,
    activity: u64,
    state: Mutex<State>,
    was_parked: AtomicBool,
}

enum State {
    Occupied(#[expect(dead_code, reason = "it is only held")] OwnedSemaphorePermit),
    /// The message has given up its slot. The number is its size in bytes.
    Parked(usize),
}

impl Slot {
    pub(crate) fn slots(&self) -> &Arc<Slots> {
        &self.slots
    }

    /// Says which message has the slot, for the report if it hangs.
    pub(crate) fn describe(&self, name: &'static str, id: MessageId) {
        self.slots.change_activity(self.activity, |it| it.subject = Subject::Message(name, id));
    }

    /// Notes that the message has made progress, so that a workflow's many steps do not count as one that hangs.
    pub(crate) fn restart_clock(&self) {
        self.slots.change_activity(self.activity, |it| it.since = it.since.map(|_| Instant::now()));
    }

    /// Parks the message, unless too many are parked already.
    pub(crate) fn park_if_room(&self, bytes: usize) {
        let (count, size) = *self.slots.parked.lock();
        if count < MAX_PARKED && size + bytes <= MAX_PARKED_BYTES {
            self.park(bytes);
        }
    }

    /// Gives the slot up, so that another message can start.
    pub(crate) fn park(&self, bytes: usize) {
        let mut state = self.state.lock();
        let mut parked = self.slots.parked.lock();
        if matches!(*state, State::Occupied(_)) {
            *parked = (parked.0 + 1, parked.1 + bytes);
            *state = State::Parked(bytes);
            self.was_parked.store(true, Ordering::Relaxed);
            self.slots.change_activity(self.activity, |it| it.since = None);
            self.slots.worker.notify_one();
        }
    }

    pub(crate) fn was_parked(&self) -> bool {
        self.was_parked.load(Ordering::Relaxed)
    }

    /// Takes a slot again if the message is parked. Resuming messages get slots before new ones.
    pub(crate) async fn resume(&self) {
        if matches!(*self.state.lock(), State::Occupied(_)) {
            return;
        }
        if let Ok(permit) = Arc::clone(&self.slots.permits).acquire_owned().await {
            let before = std::mem::replace(&mut *self.state.lock(), State::Occupied(permit));
            self.unpark(&before);
            self.slots.change_activity(self.activity, |it| it.since = Some(Instant::now()));
        }
    }

    fn unpark(&self, state: &State) {
        if let State::Parked(bytes) = state {
            let mut parked = self.slots.parked.lock();
            *parked = (parked.0 - 1, parked.1 - bytes);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.unpark(&self.state.lock());
        self.slots.end_activity(self.activity);
    }
}
