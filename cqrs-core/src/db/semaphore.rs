//! Lets transactions take turns, first come first served, before they ask the database.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) struct FairSemaphore {
    places: Arc<Semaphore>,
    turns: AtomicU64,
}

pub(crate) type FairPermit = OwnedSemaphorePermit;

impl FairSemaphore {
    pub(crate) fn new(places: usize) -> Self {
        Self { places: Arc::new(Semaphore::new(places)), turns: AtomicU64::new(0) }
    }

    /// The process's one gate for the writers of a SQLite file, whose own waiting is not fair.
    pub(crate) fn of_file(identity: &str) -> Arc<Self> {
        static GATES: Mutex<BTreeMap<String, Weak<FairSemaphore>>> = Mutex::new(BTreeMap::new());
        let mut gates = GATES.lock();
        gates.retain(|_, gate| gate.strong_count() > 0);
        let gate =
            gates.get(identity).and_then(Weak::upgrade).unwrap_or_else(|| Arc::new(Self::new(1)));
        gates.insert(identity.to_owned(), Arc::downgrade(&gate));
        gate
    }

    /// Waits for as long as the line moves. `None` if it has stood still for `patience`.
    pub(crate) async fn acquire(&self, patience: Duration) -> Option<FairPermit> {
        let mut waiting = pin!(Arc::clone(&self.places).acquire_owned());
        loop {
            let before = self.turns.load(Ordering::Relaxed);
            if let Ok(turn) = tokio::time::timeout(patience, &mut waiting).await {
                self.turns.fetch_add(1, Ordering::Relaxed);
                return turn.ok();
            }
            if self.turns.load(Ordering::Relaxed) == before {
                return None;
            }
        }
    }
}
