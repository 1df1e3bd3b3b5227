//! The in-memory transport's messages that have a fairness key. The keys take turns.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::transport::{KeyLimits, PermitLog};

/// A message's place in its queue: when it is due, and its id.
pub(super) type Entry = (Instant, i64);

#[derive(Default)]
pub(super) struct FairQueue {
    limits: KeyLimits,
    /// The times in the rate limits count from here.
    origin: Option<Instant>,
    keys: HashMap<Arc<str>, Key>,
    /// The keys that may be able to start a message, in the order of their turns.
    turns: VecDeque<Arc<str>>,
    /// The keys that wait for a time: for a delayed message, or for their rate limit.
    timers: BTreeSet<(Instant, Arc<str>)>,
}

#[derive(Default)]
struct Key {
    waiting: BTreeSet<Entry>,
    leased: usize,
    permits: PermitLog,
    has_turn: bool,
    timer: Option<Instant>,
}

impl FairQueue {
    pub(super) fn new(limits: KeyLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    pub(super) fn insert(&mut self, key: &str, entry: Entry) {
        self.wake(key).waiting.insert(entry);
    }

    /// Takes a message out of those that wait. Returns whether it was among them.
    pub(super) fn remove(&mut self, key: &str, entry: Entry) -> bool {
        self.wake(key).waiting.remove(&entry)
    }

    pub(super) fn lease_begins(&mut self, key: &str) {
        self.wake(key).leased += 1;
    }

    pub(super) fn lease_ends(&mut self, key: &str) {
        self.wake(key).leased -= 1;
    }

    /// Gives a key a turn, unless it has one. The turn shows whether it can start a message.
    fn wake(&mut self, name: &str) -> &mut Key {
        let name =
            self.keys.get_key_value(name).map_or_else(|| name.into(), |(it, _)| Arc::clone(it));
        let key = self.keys.entry(Arc::clone(&name)).or_default();
        if let Some(at) = key.timer.take() {
            self.timers.remove(&(at, Arc::clone(&name)));
        }
        if !std::mem::replace(&mut key.has_turn, true) {
            self.turns.push_back(name);
        }
        key
    }

    /// The id of the message whose turn it is. It counts against its key's rate, so the caller has
    /// to lease it.
    pub(super) fn next(&mut self, now: Instant) -> Option<i64> {
        while let Some((_, name)) = self.timers.first().filter(|(at, _)| *at <= now).cloned() {
            self.wake(&name);
        }
        let origin = *self.origin.get_or_insert(now);
        let millis = (now - origin).as_millis() as u64;
        loop {
            let name = self.turns.pop_front()?;
            let key = self.keys.get_mut(&name)?;
            key.has_turn = false;
            key.timer = match key.waiting.first() {
                _ if self.limits.free_slots(key.leased) == 0 => None,
                Some(&(due, _)) if due > now => Some(due),
                Some(&(_, id)) => match self.limits.spend(&mut key.permits, 0, millis) {
                    Some(wait) => Some(now + wait),
                    None => {
                        self.limits.spend(&mut key.permits, 1, millis);
                        return Some(id);
                    }
                },
                // The key is kept for as long as its past messages count against its rate.
                None => {
                    key.permits.in_use_until(millis).map(|it| origin + Duration::from_millis(it))
                }
            };
            match key.timer {
                Some(at) => drop(self.timers.insert((at, name))),
                None if key.leased == 0 => drop(self.keys.remove(&name)),
                None => {}
            }
        }
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = &Entry> {
        self.keys.values().flat_map(|key| &key.waiting)
    }

    /// When the first waiting message is due.
    pub(super) fn first_due(&self) -> Option<Instant> {
        self.keys.values().filter_map(|key| Some(key.waiting.first()?.0)).min()
    }
}
