//! A semaphore at which transactions queue in order of arrival, before they ask the database for a
//! connection or a lock.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) struct FairSemaphore {
    permits: Arc<Semaphore>,
    /// How many permits have been handed out, which tells a slow queue from a stuck one.
    acquisitions: AtomicU64,
}

pub(crate) type FairPermit = OwnedSemaphorePermit;

impl FairSemaphore {
    pub(crate) fn new(permits: usize) -> Self {
        Self { permits: Arc::new(Semaphore::new(permits)), acquisitions: AtomicU64::new(0) }
    }

    /// The process's one write lock for a SQLite file. SQLite's own waiting is not fair.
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

    /// Waits for a permit for as long as other waiters keep getting theirs. Returns `None` if
    /// nobody has got one for `timeout`.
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
