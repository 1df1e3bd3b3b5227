//! Lets transactions take turns, first come first served, before they ask the database.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) struct FairSemaphore {
    permits: Arc<Semaphore>,
    acquisitions: AtomicU64,
}

pub(crate) type FairPermit = OwnedSemaphorePermit;

impl FairSemaphore {
    pub(crate) fn new(permits: usize) -> Self {
        Self { permits: Arc::new(Semaphore::new(permits)), acquisitions: AtomicU64::new(0) }
    }

    /// The process's one gate for the writers of a SQLite file, whose own waiting is not fair.
    pub(crate) fn of_file(identity: &str) -> Arc<Self> {
        static SEMAPHORES: Mutex<BTreeMap<String, Weak<FairSemaphore>>> =
            Mutex::new(BTreeMap::new());
        let mut semaphores = SEMAPHORES.lock();
        semaphores.retain(|_, semaphore| semaphore.strong_count() > 0);
        let semaphore = semaphores
            .get(identity)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| Arc::new(Self::new(1)));
        semaphores.insert(identity.to_owned(), Arc::downgrade(&semaphore));
        semaphore
    }

    /// Waits for as long as the line moves. `None` if it has stood still for `patience`.
    pub(crate) async fn acquire(&self, timeout: Duration) -> Option<FairPermit> {
        let mut waiting = pin!(Arc::clone(&self.permits).acquire_owned());
        loop {
            let before = self.acquisitions.load(Ordering::Relaxed);
            if let Ok(permit) = tokio::time::timeout(timeout, &mut waiting).await {
                self.acquisitions.fetch_add(1, Ordering::Relaxed);
                return permit.ok();
            }
            if self.acquisitions.load(Ordering::Relaxed) == before {
                return None;
            }
        }
    }
}
