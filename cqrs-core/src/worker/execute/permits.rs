//! Makes a message's handlers wait until they may run.
//!
//! The bus calls [`Permits`] before each handler. A handler may have to wait for its concurrency
//! limit or for its batch. The message gives up its slot meanwhile, and then waits for one again.

use std::sync::Arc;

use futures_util::future::{BoxFuture, poll_immediate};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::batches::BatchCollector;
use super::slots::Slot;
use crate::bus::delivery::Member;
use crate::bus::{AfterCommit, ExecutionControl, Handler, Permit};
use crate::message::Failure;
use crate::worker::fetch::leases::LeasedMessage;

/// The permits of one message: its slot, and those of its handlers' concurrency limits.
pub(crate) struct Permits<'a> {
    batches: &'a BatchCollector,
    slot: &'a Slot,
    message: &'a LeasedMessage,
    /// Permits that were acquired in advance, for handlers that have not started.
    permits: Mutex<Vec<OwnedSemaphorePermit>>,
}

impl<'a> Permits<'a> {
    pub(crate) fn new(
        batches: &'a BatchCollector,
        slot: &'a Slot,
        message: &'a LeasedMessage,
    ) -> Self {
        Self { batches, slot, message, permits: Mutex::default() }
    }

    pub(crate) fn holding(self, acquired: Vec<OwnedSemaphorePermit>) -> Self {
        Self { permits: acquired.into(), ..self }
    }

    /// Acquires the permits of all handlers before the middleware runs, so that a `Timeout` does
    /// not count the wait. Acquires none if there is a batch handler, since holding them would
    /// limit the size of its batch.
    ///
    /// All messages acquire their permits in the same order, so two messages cannot deadlock.
    pub(crate) async fn acquire_all(&self, handlers: &[Arc<Handler>]) -> Vec<OwnedSemaphorePermit> {
        let mut acquired = Vec::new();
        if handlers.iter().all(|handler| handler.batch.is_none()) {
            for limit in handlers.iter().filter_map(|handler| handler.concurrency_limit.as_ref()) {
                acquired.extend(self.wait_for(limit).await);
            }
        }
        self.slot.resume().await;
        acquired
    }

    /// Acquires one permit. If that means waiting, the message is always parked, since the holder
    /// of the permit may itself be waiting for a slot.
    async fn wait_for(&self, limit: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
        if let Ok(permit) = Arc::clone(limit).try_acquire_owned() {
            return Some(permit);
        }
        let _counted = self.message.wait_for_permit();
        self.slot.park(self.message.packet.size());
        Arc::clone(limit).acquire_owned().await.ok()
    }
}

impl ExecutionControl for Permits<'_> {
    fn acquire<'a>(&'a self, handler: &'a Handler) -> BoxFuture<'a, Permit> {
        Box::pin(async move {
            let mut permit = None;
            if let Some(limit) = &handler.concurrency_limit {
                permit = self
                    .permits
                    .lock()
                    .extract_if(.., |permit| Arc::ptr_eq(permit.semaphore(), limit))
                    .next();
                if permit.is_none() {
                    permit = self.wait_for(limit).await;
                }
            }
            self.slot.resume().await;
            self.slot.slots().handler_permit(handler, permit)
        })
    }

    fn join_batch<'a>(
        &'a self,
        handler: &'a Arc<Handler>,
        member: Member,
        after: &'a AfterCommit,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let waiter = Arc::new(());
            let (mut running, index) = self.batches.add(handler, member, &waiter);
            // Poll once before parking, so that a batch which this message completes is counted as
            // running before the slot becomes free.
            let ended = match poll_immediate(&mut running).await {
                Some(ended) => ended,
                None => {
                    self.slot.park_if_room(self.message.packet.size());
                    running.await
                }
            };
            let mut ended = ended.lock();
            // The first message to get here runs the batch's after-commit work, after its own
            // verdict.
            if let Some(follow_ups) = &ended.1 {
                after.adopt(follow_ups);
            }
            ended.0[index].take().map_or(Ok(()), Err)
        })
    }
}
