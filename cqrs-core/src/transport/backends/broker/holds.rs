//! The leases that this process has. Most brokers tie a message to a connection, so we time them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Broker, Pulled};
use crate::codec::{History, header};
use crate::transport::{
    Delivery, Lease, Shelf, TransportError, TransportErrorKind, unknown_outcome_backoff,
};

/// The content of a [`Lease`].
pub(super) struct Hold<B: Broker> {
    pub(super) message: Pulled<B>,
    pub(super) shelf: Shelf,
    pub(super) state: Mutex<State>,
    unconfirmed: Mutex<Option<UnconfirmedCopy>>,
}

/// The latest attempt to store a copy of the message, if its outcome is unknown.
struct UnconfirmedCopy {
    error: TransportError,
    /// How many attempts have ended so.
    count: u32,
    retry_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Until(Instant),
    /// Its copy is stored, so a second try at its verdict only has to remove it.
    Copied {
        has_failed: bool,
    },
    Settled,
    Lost,
}

impl<B: Broker> Hold<B> {
    /// It takes the earlier crashes out of the headers.
    pub(super) fn new(mut message: Pulled<B>, shelf: Shelf, length: Duration) -> Arc<Self> {
        let earlier = message.packet.headers.remove(header::CRASHES);
        let earlier: u32 = earlier.and_then(|count| count.parse().ok()).unwrap_or(0);
        message.crashes = message.crashes.saturating_add(earlier);
        let began = B::asked_at(&message.receipt).unwrap_or_else(Instant::now);
        let state = Mutex::new(State::Until(began + length));
        Arc::new(Self { message, shelf, state, unconfirmed: Mutex::default() })
    }

    pub(super) fn copy_failed(&self, error: &TransportError) {
        if error.kind() == TransportErrorKind::UnknownOutcome {
            let mut unconfirmed = self.unconfirmed.lock();
            let count = unconfirmed.as_ref().map_or(1, |last| last.count.saturating_add(1));
            let retry_at = Instant::now() + unknown_outcome_backoff(count);
            *unconfirmed = Some(UnconfirmedCopy { error: error.clone(), count, retry_at });
        }
    }

    /// The error of a copy that may have been stored, for as long as the next attempt has to wait.
    pub(super) fn copy_backoff(&self) -> Option<TransportError> {
        let unconfirmed = self.unconfirmed.lock();
        let waiting = unconfirmed.as_ref().filter(|last| Instant::now() < last.retry_at);
        waiting.map(|last| last.error.clone())
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.message.crashes >= History::CRASHES_BEFORE_SUSPICION
            || History::of(&self.message.packet).suspect
    }

    pub(super) fn state(&self) -> State {
        *self.state.lock()
    }

    pub(super) fn is_held(&self) -> bool {
        match self.state() {
            // Where we end leases, one lasts until we have.
            State::Until(end) => !B::TIMES_LEASES || Instant::now() < end,
            State::Copied { .. } => true,
            State::Settled | State::Lost => false,
        }
    }

    pub(super) fn extend(&self, until: Instant) {
        if let State::Until(end) = &mut *self.state.lock() {
            *end = until;
        }
    }
}

/// By their addresses.
pub(super) struct Holds<B: Broker>(Mutex<HashMap<usize, Arc<Hold<B>>>>);

impl<B: Broker> Holds<B> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn deliver(&self, hold: Arc<Hold<B>>) -> Delivery {
        self.0.lock().insert(Arc::as_ptr(&hold).addr(), Arc::clone(&hold));
        let (packet, crashes) = (hold.message.packet.clone(), hold.message.crashes);
        Delivery::new(packet, Lease::new(hold), crashes)
    }

    pub(super) fn end(&self, hold: &Hold<B>, was_held: bool) {
        *hold.state.lock() = if was_held { State::Settled } else { State::Lost };
        self.0.lock().remove(&std::ptr::from_ref(hold).addr());
    }

    /// Takes out those that have run out, and marks them as lost.
    pub(super) fn expire(&self) -> Vec<Arc<Hold<B>>> {
        let now = Instant::now();
        let is_over = |hold: &Hold<B>| {
            let mut state = hold.state.lock();
            let is_over = matches!(*state, State::Until(end) if end <= now);
            if is_over {
                *state = State::Lost;
            }
            is_over
        };
        self.0.lock().extract_if(|_, hold| is_over(hold)).map(|(_, hold)| hold).collect()
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.0.lock().values().filter(|hold| hold.shelf == Shelf::Queue).count() as u64
    }
}
