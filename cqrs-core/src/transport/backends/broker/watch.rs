//! Waits at the server while a worker has nothing to do, and keeps what comes for its next claim.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::holds::Hold;
use super::transport::Shared;
use super::{Answer, Broker, Pulled};
use crate::transport::{Shelf, Verdict};

/// A message that the worker has not claimed by then goes back.
const KEPT_FOR: Duration = Duration::from_secs(1);

pub(super) struct Watch<B: Broker> {
    /// Notified when a claim has found the queue empty.
    pub(super) drained: Notify,
    waiting: AtomicUsize,
    arrived: Mutex<Vec<Arc<Hold<B>>>>,
}

impl<B: Broker> Watch<B> {
    pub(super) fn new() -> Self {
        Self { drained: Notify::new(), waiting: AtomicUsize::new(0), arrived: Mutex::default() }
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.waiting.load(Ordering::Acquire) > 0
    }

    pub(super) fn take(&self, most: usize) -> Vec<Arc<Hold<B>>> {
        let mut arrived = self.arrived.lock();
        let count = most.min(arrived.len());
        arrived.drain(..count).collect()
    }
}

impl<B: Broker> Shared<B> {
    pub(super) fn arrivals(self: Arc<Self>) -> BoxStream<'static, ()> {
        // A task of its own, so that it can give back what it has when the stream is dropped.
        let start = async move {
            let (news, mut receiver) = mpsc::channel::<()>(1);
            tokio::spawn(async move {
                tokio::select! {
                    () = self.watch(&news) => {}
                    () = news.closed() => {}
                }
                self.give_back().await;
            });
            stream::poll_fn(move |context| receiver.poll_recv(context))
        };
        stream::once(start).flatten().boxed()
    }

    async fn watch(&self, news: &mpsc::Sender<()>) {
        self.watch.drained.notified().await;
        loop {
            let pulled = match self.wait().await {
                None => return,
                Some(Ok(pulled)) if pulled.is_empty() => continue,
                Some(Ok(pulled)) => pulled,
                // The next claim meets the error too, and reports it.
                Some(Err(_)) => {
                    tokio::time::sleep(KEPT_FOR).await;
                    Vec::new()
                }
            };
            let holds = pulled.into_iter().map(|one| Hold::new(one, Shelf::Queue, 3 * KEPT_FOR));
            self.watch.arrived.lock().extend(holds);
            let _ = news.try_send(());
            let is_drained = tokio::time::timeout(KEPT_FOR, self.watch.drained.notified()).await;
            if is_drained.is_err() {
                self.give_back().await;
                self.watch.drained.notified().await;
            }
        }
    }

    async fn wait(&self) -> Option<Answer<Vec<Pulled<B>>>> {
        struct Counted<'a>(&'a AtomicUsize);
        impl Drop for Counted<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::AcqRel);
            }
        }
        self.watch.waiting.fetch_add(1, Ordering::AcqRel);
        let _counted = Counted(&self.watch.waiting);
        // A claim that came back empty before this wait says nothing about the time after it.
        let pulled = self.broker.wait().await;
        futures_util::FutureExt::now_or_never(self.watch.drained.notified());
        pulled
    }

    pub(super) async fn give_back(&self) {
        let left = self.watch.take(usize::MAX);
        let batch: Vec<(&Hold<B>, &Verdict)> =
            left.iter().map(|hold| (&**hold, &Verdict::Release)).collect();
        let _ = self.settle(&batch).await;
    }
}
