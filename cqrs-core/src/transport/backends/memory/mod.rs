//! `in-memory://`: a queue that lives and dies with its app.

mod fairness;
mod groups;
mod inspect;
mod topic;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::fairness::{Entry, FairQueue};
use self::groups::MessageGroups;
pub(crate) use self::topic::MemoryTopic;
use crate::codec::{Headers, Packet};
use crate::message::OfTick;
use crate::transport::withdraw::{Withdraw, withdrawable_id};
use crate::transport::{
    Claim, Counts, Delivery, KeyLimits, Lease, Outgoing, Position, Shelf, Transport,
    TransportError, Verdict,
};

/// The in-memory transport. A lease lasts until its holder drops it, since no holder can die
/// without the queue. So a paused clock or a blocked thread never causes a second delivery.
#[derive(Default)]
pub(crate) struct MemoryTransport {
    queue: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// How far a test has put the clock forward.
    skipped: Duration,
    last_id: i64,
    /// The time from which the cursors of pages count.
    first_sent_at: Option<Instant>,
    limits: KeyLimits,
    messages: BTreeMap<i64, Stored>,
    /// The queued messages without a fairness key that are neither leased nor blocked by their group.
    waiting: BTreeSet<Entry>,
    /// The same for those with a fairness key.
    keyed: FairQueue,
    /// The two kinds alternate.
    is_keyed_next: bool,
    leased: BTreeMap<i64, Weak<i64>>,
    groups: MessageGroups,
    /// The queued messages that may be withdrawn, by their message ids.
    withdrawable: HashMap<String, i64>,
    /// The last tick of each schedule.
    ticks: BTreeMap<Arc<str>, i64>,
}

struct Stored {
    shelf: Shelf,
    due: Instant,
    packet: Packet,
    crashes: u32,
}

impl MemoryTransport {
    pub(crate) fn new(limits: KeyLimits) -> Self {
        Self {
            queue: Mutex::new(State { keyed: FairQueue::new(limits), limits, ..State::default() }),
        }
    }

    /// How long it is until the next waiting message is due.
    pub(crate) fn next_due(&self) -> Option<Duration> {
        let state = self.queue.lock();
        Some(state.first_due()? - state.now())
    }

    pub(crate) fn has_leased(&self) -> bool {
        self.queue.lock().in_flight() > 0
    }

    fn add<'a>(&self, batch: impl Iterator<Item = &'a Outgoing>) {
        let mut state = self.queue.lock();
        let now = state.now();
        state.first_sent_at.get_or_insert(now);
        for Outgoing { packet, delay, tick, .. } in batch {
            if let Some(OfTick { schedule, at, .. }) = tick {
                if state.ticks.get(schedule) >= Some(at) {
                    continue;
                }
                state.ticks.insert(Arc::clone(schedule), *at);
            }
            state.last_id += 1;
            let id = state.last_id;
            state.put(
                id,
                Stored {
                    shelf: Shelf::Queue,
                    due: now + *delay,
                    packet: packet.clone(),
                    crashes: 0,
                },
            );
        }
    }

    /// Deletes all messages. Their leases are lost.
    fn clear(&self) {
        let mut state = self.queue.lock();
        let State { skipped, last_id, .. } = *state;
        *state = State {
            skipped,
            last_id,
            keyed: FairQueue::new(state.limits),
            limits: state.limits,
            ..State::default()
        };
    }

    /// Puts the queue's clock forward, for tests.
    pub(crate) fn skip(&self, time: Duration) {
        self.queue.lock().skipped += time;
    }
}

impl State {
    fn now(&self) -> Instant {
        Instant::now() + self.skipped
    }

    fn first_due(&self) -> Option<Instant> {
        self.waiting.first().map(|(due, _)| *due).into_iter().chain(self.keyed.first_due()).min()
    }

    fn put(&mut self, id: i64, message: Stored) {
        let is_waiting = message.shelf == Shelf::Queue
            && message.packet.ordering_key().is_none_or(|key| self.groups.join(key, id));
        if let Some(name) = withdrawable_id(&message.packet.headers).filter(|_| is_waiting) {
            self.withdrawable.insert(name.to_owned(), id);
        }
        self.messages.insert(id, message);
        if is_waiting {
            self.enqueue(id);
        }
    }

    fn enqueue(&mut self, id: i64) {
        let Stored { due, packet, .. } = &self.messages[&id];
        match packet.fairness_key() {
            Some(key) => self.keyed.insert(key, (*due, id)),
            None => drop(self.waiting.insert((*due, id))),
        }
    }

    /// The id of the message to lease next.
    fn next(&mut self, now: Instant) -> Option<i64> {
        let plain = self.waiting.first().filter(|(due, _)| *due <= now).map(|(_, id)| *id);
        self.is_keyed_next = !self.is_keyed_next;
        plain.filter(|_| self.is_keyed_next).or_else(|| self.keyed.next(now)).or(plain)
    }

    /// Takes out a message whose lease has ended.
    fn end_lease(&mut self, id: i64) -> Option<Stored> {
        let message = self.messages.remove(&id)?;
        if let Some(key) = message.packet.fairness_key() {
            self.keyed.lease_ends(key);
        }
        Some(message)
    }

    /// Requeues each message whose lease was dropped without a verdict, and counts that as a crash.
    fn recover_abandoned(&mut self) {
        let abandoned: Vec<_> =
            self.leased.extract_if(.., |_, holder| holder.strong_count() == 0).collect();
        for (id, _) in abandoned {
            if let Some(message) = self.end_lease(id) {
                self.put(id, Stored { crashes: message.crashes.saturating_add(1), ..message });
            }
        }
    }

    fn lease(&mut self, shelf: Shelf, id: i64) -> Option<Delivery> {
        let message = self
            .messages
            .get(&id)
            .filter(|message| message.shelf == shelf && !self.leased.contains_key(&id))
            .filter(|message| {
                !message.packet.ordering_key().is_some_and(|key| self.groups.is_blocked(key, id))
            })?;
        let holder = Arc::new(id);
        self.waiting.remove(&(message.due, id));
        if let Some(name) = withdrawable_id(&message.packet.headers) {
            self.withdrawable.remove(name);
        }
        if let Some(key) = message.packet.fairness_key() {
            self.keyed.remove(key, (message.due, id));
            self.keyed.lease_begins(key);
        }
        self.leased.insert(id, Arc::downgrade(&holder));
        Some(Delivery {
            packet: message.packet.clone(),
            lease: Lease::new(holder),
            crashes: message.crashes,
        })
    }

    /// The id of the message that `lease` still holds.
    fn held_by(&self, lease: &Lease) -> Option<i64> {
        let id = lease.receipt()?;
        std::ptr::eq(self.leased.get(id)?.as_ptr(), id).then_some(*id)
    }

    fn settle(&mut self, lease: &Lease, verdict: &Verdict) -> Option<()> {
        let id = self.held_by(lease)?;
        self.leased.remove(&id);
        let message = self.end_lease(id)?;
        if let (Some(key), Verdict::Done | Verdict::Fail { .. }) =
            (message.packet.ordering_key(), verdict)
            && let Some(next) = self.groups.advance(key, id)
        {
            self.enqueue(next);
        }
        let (shelf, headers, delay) = match verdict {
            Verdict::Done => return Some(()),
            Verdict::Release => {
                self.put(id, message);
                return Some(());
            }
            Verdict::Retry { headers, delay } => (Shelf::Queue, headers, *delay),
            Verdict::Fail { headers } => (Shelf::Failed, headers, Duration::ZERO),
        };
        let packet = Packet { headers: headers.clone(), ..message.packet };
        self.put(id, Stored { shelf, due: self.now() + delay, packet, crashes: 0 });
        Some(())
    }

    fn in_flight(&self) -> usize {
        self.leased.keys().filter(|id| self.messages[id].shelf == Shelf::Queue).count()
    }
}

#[async_trait]
impl Withdraw for MemoryTransport {
    async fn withdraw(&self, ids: &[String]) -> Result<(), TransportError> {
        let state = &mut *self.queue.lock();
        for name in ids {
            let id = state.withdrawable.get(name).copied();
            if let Some(delivery) = id.and_then(|id| state.lease(Shelf::Queue, id)) {
                state.settle(&delivery.lease, &Verdict::Done);
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Transport for MemoryTransport {
    fn check_ordering(&self) -> Result<(), TransportError> {
        Ok(())
    }

    async fn send(&self, batch: &[Outgoing]) -> Result<(), TransportError> {
        self.add(batch.iter());
        Ok(())
    }

    async fn receive(&self, claim: Claim) -> Result<Vec<Delivery>, TransportError> {
        let mut state = self.queue.lock();
        state.recover_abandoned();
        let now = state.now();
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < claim.messages
            && bytes < claim.bytes
            && let Some(id) = state.next(now)
            && let Some(delivery) = state.lease(Shelf::Queue, id)
        {
            bytes += delivery.packet.body.len();
            batch.push(delivery);
        }
        Ok(batch)
    }

    async fn renew(&self, leases: &[Lease], _: Duration) -> Result<Vec<bool>, TransportError> {
        let state = self.queue.lock();
        Ok(leases.iter().map(|lease| state.held_by(lease).is_some()).collect())
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Result<Vec<bool>, TransportError> {
        let mut state = self.queue.lock();
        Ok(batch.iter().map(|(lease, verdict)| state.settle(lease, verdict).is_some()).collect())
    }

    async fn is_empty(&self) -> Result<bool, TransportError> {
        let state = self.queue.lock();
        Ok(state.first_due().is_none() && state.in_flight() == 0)
    }

    async fn counts(&self) -> Result<Counts, TransportError> {
        let mut state = self.queue.lock();
        state.recover_abandoned();
        let now = state.now();
        let blocked = state.groups.all_blocked().map(|id| state.messages[id].due);
        let due: Vec<Instant> = state
            .waiting
            .iter()
            .chain(state.keyed.waiting())
            .map(|(due, _)| *due)
            .chain(blocked)
            .collect();
        let ready = due.iter().filter(|due| **due <= now).count();
        let in_flight = state.in_flight();
        Ok(Counts {
            ready: ready as u64,
            delayed: (due.len() - ready) as u64,
            in_flight: in_flight as u64,
            failed: (state.messages.len() - due.len() - in_flight) as u64,
            oldest: due.iter().min().and_then(|due| now.checked_duration_since(*due)),
        })
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Result<Vec<(Position, Headers)>, TransportError> {
        let state = self.queue.lock();
        let later = state
            .messages
            .range(from.map_or(0, |from| from.number() + 1)..)
            .filter(|(_, message)| message.shelf == shelf);
        Ok(later
            .take(most)
            .map(|(id, message)| (Position::new(*id), message.packet.headers.clone()))
            .collect())
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> Result<Option<Packet>, TransportError> {
        let state = self.queue.lock();
        Ok(state
            .messages
            .get(&at.number())
            .filter(|message| message.shelf == shelf)
            .map(|message| message.packet.clone()))
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        _: Duration,
    ) -> Result<Vec<Delivery>, TransportError> {
        let mut state = self.queue.lock();
        state.recover_abandoned();
        Ok(wanted.iter().filter_map(|at| state.lease(shelf, at.number())).collect())
    }

    fn does_io(&self) -> bool {
        false
    }
}
