//! The leases that this process holds. Most brokers tie a delivery to a connection and never expire
//! it, so this process times the leases itself.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Broker, Fetched};
use crate::codec::{History, header};
use crate::transport::{
    Delivery, Lease, Shelf, TransportError, TransportErrorKind, unknown_outcome_backoff,
};

/// The receipt inside a [`Lease`]: the fetched message, and how far it has been settled.
pub(super) struct LeaseState<B: Broker> {
    pub(super) message: Fetched<B>,
    pub(super) shelf: Shelf,
    pub(super) status: Mutex<LeaseStatus>,
    unconfirmed: Mutex<Option<UnconfirmedCopy>>,
}

/// The latest attempt to store a copy of the message, if its outcome is unknown.
struct UnconfirmedCopy {
    error: TransportError,
    /// How many attempts have had an unknown outcome.
    count: u32,
    retry_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LeaseStatus {
    /// Held until this time.
    Active(Instant),
    /// The message's copy is stored, so a second try at its verdict only has to remove the
    /// original.
    Copied {
        has_failed: bool,
    },
    Settled,
    Lost,
}

impl<B: Broker> LeaseState<B> {
    /// Starts a lease of `length`. Moves the count of earlier crashes from the headers into
    /// `crashes`.
    pub(super) fn new(mut message: Fetched<B>, shelf: Shelf, length: Duration) -> Arc<Self> {
        let earlier = message.packet.headers.remove(header::CRASHES);
        let earlier: u32 = earlier.and_then(|count| count.parse().ok()).unwrap_or(0);
        message.crashes = message.crashes.saturating_add(earlier);
        let began = B::asked_at(&message.receipt).unwrap_or_else(Instant::now);
        let status = Mutex::new(LeaseStatus::Active(began + length));
        Arc::new(Self { message, shelf, status, unconfirmed: Mutex::default() })
    }

    /// Records a failure to store a copy, so that an unknown outcome delays the next attempt.
    pub(super) fn copy_failed(&self, error: &TransportError) {
        if error.kind() == TransportErrorKind::UnknownOutcome {
            let mut unconfirmed = self.unconfirmed.lock();
            let count = unconfirmed.as_ref().map_or(1, |last| last.count.saturating_add(1));
            let retry_at = Instant::now() + unknown_outcome_backoff(count);
            *unconfirmed = Some(UnconfirmedCopy { error: error.clone(), count, retry_at });
        }
    }

    /// If a copy may have been stored and the next attempt still has to wait, the error of that
    /// copy.
    pub(super) fn copy_backoff(&self) -> Option<TransportError> {
        let unconfirmed = self.unconfirmed.lock();
        let waiting = unconfirmed.as_ref().filter(|last| Instant::now() < last.retry_at);
        waiting.map(|last| last.error.clone())
    }

    /// Whether the message may be what has crashed earlier workers, and so has to run alone.
    pub(super) fn is_suspected_poison(&self) -> bool {
        self.message.crashes >= History::CRASHES_BEFORE_ISOLATION
            || History::from_packet(&self.message.packet).suspect
    }

    pub(super) fn status(&self) -> LeaseStatus {
        *self.status.lock()
    }

    pub(super) fn is_held(&self) -> bool {
        match self.status() {
            // If this process ends leases, a lease lasts until `expire` has run.
            LeaseStatus::Active(end) => !B::SERVER_EXPIRES_LEASES || Instant::now() < end,
            LeaseStatus::Copied { .. } => true,
            LeaseStatus::Settled | LeaseStatus::Lost => false,
        }
    }

    pub(super) fn extend(&self, until: Instant) {
        if let LeaseStatus::Active(end) = &mut *self.status.lock() {
            *end = until;
        }
    }
}

/// The leases that have been delivered and not yet ended, keyed by their addresses in memory.
pub(super) struct LeaseTable<B: Broker>(Mutex<HashMap<usize, Arc<LeaseState<B>>>>);

impl<B: Broker> LeaseTable<B> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn deliver(&self, lease: Arc<LeaseState<B>>) -> Delivery {
        self.0.lock().insert(Arc::as_ptr(&lease).addr(), Arc::clone(&lease));
        let packet = lease.message.packet.clone();
        let crashes = lease.message.crashes;
        Delivery::new(packet, Lease::new(lease), crashes)
    }

    pub(super) fn end(&self, lease: &LeaseState<B>, was_held: bool) {
        *lease.status.lock() = if was_held { LeaseStatus::Settled } else { LeaseStatus::Lost };
        self.0.lock().remove(&std::ptr::from_ref(lease).addr());
    }

    /// Removes and returns the leases that have expired, and marks them as lost.
    pub(super) fn expire(&self) -> Vec<Arc<LeaseState<B>>> {
        let now = Instant::now();
        let is_over = |lease: &LeaseState<B>| {
            let mut status = lease.status.lock();
            let is_over = matches!(*status, LeaseStatus::Active(end) if end <= now);
            if is_over {
                *status = LeaseStatus::Lost;
            }
            is_over
        };
        self.0.lock().extract_if(|_, lease| is_over(lease)).map(|(_, lease)| lease).collect()
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.0.lock().values().filter(|lease| lease.shelf == Shelf::Queue).count() as u64
    }
}
