//! A delivery's waits: for its handlers' caps, for their batches, and then for its slot again.

use std::sync::Arc;

use futures_util::future::{BoxFuture, poll_immediate};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::batches::BatchCollector;
use super::slots::Slot;
use crate::bus::AfterCommit;
use crate::bus::Handler;
use crate::bus::batch::Member;
use crate::bus::{ExecutionControl, Permit};
use crate::message::Failure;
use crate::worker::fetch::leases::LeasedMessage;

pub(crate) struct Permits<'a> {
    batches: &'a BatchCollector,
    slot: &'a Slot,
    message: &'a LeasedMessage,
    /// Taken ahead, for handlers that have yet to start.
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

    /// Waits for all caps before the middleware, so that a `Timeout` does not count that time. With a
    /// batch among the handlers it takes none, since they would limit the batch's size.
    ///
    /// Handlers come in one order for all messages, so two messages never wait for each other.
    pub(crate) async fn acquire_all(&self, handlers: &[Arc<Handler>]) {
        if handlers.iter().all(|handler| handler.batch.is_none()) {
            for cap in handlers.iter().filter_map(|handler| handler.cap.as_ref()) {
                let permit = self.wait_for(cap).await;
                self.permits.lock().extend(permit);
            }
        }
        self.slot.resume().await;
    }

    /// It always lends its slot out: whoever has the cap may be waiting for one.
    async fn wait_for(&self, cap: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
        if let Ok(permit) = Arc::clone(cap).try_acquire_owned() {
            return Some(permit);
        }
        let _counted = self.message.wait_for_permit();
        self.slot.park(self.message.packet.size());
        Arc::clone(cap).acquire_owned().await.ok()
    }
}

impl ExecutionControl for Permits<'_> {
    fn turn<'a>(&'a self, handler: &'a Handler) -> BoxFuture<'a, Permit> {
        Box::pin(async move {
            let mut permit = None;
            if let Some(cap) = &handler.cap {
                permit = self
                    .permits
                    .lock()
                    .extract_if(.., |permit| Arc::ptr_eq(permit.semaphore(), cap))
                    .next();
                if permit.is_none() {
                    permit = self.wait_for(cap).await;
                }
            }
            self.slot.resume().await;
            self.slot.slots().handler_permit(handler, permit)
        })
    }

    fn join<'a>(
        &'a self,
        handler: &'a Arc<Handler>,
        member: Member,
        after: &'a AfterCommit,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let waiter = Arc::new(());
            let (mut running, index) = self.batches.add(handler, member, &waiter);
            // Polled first, so that a batch which this member fills is counted before the slot is free.
            let ended = match poll_immediate(&mut running).await {
                Some(ended) => ended,
                None => {
                    self.slot.park_if_room(self.message.packet.size());
                    running.await
                }
            };
            let mut ended = ended.lock();
            // The first member to get here runs the batch's follow-ups, after its own verdict.
            ended.1.iter().for_each(|follow_ups| after.adopt(follow_ups));
            ended.0[index].take().map_or(Ok(()), Err)
        })
    }
}
