//! One delivery, from its bytes to its verdict.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::Strategies;
use super::batches::{Batches, Seat};
use super::events::{MessageHandled, MessageReceived, ResetServices, Subject};
use super::failure::{self, Fault};
use super::herald::Herald;
use super::keeper::Held;
use super::outage::Use;
use super::report::Fate;
use super::slots::{MOST_PARKED_FOR_CAPS, Slot};
use super::stop::Stop;
use crate::bus::deduplicate::Claimed;
use crate::bus::handler::Handler;
use crate::bus::{AfterCommit, AppRef, deliver};
use crate::codec::{self, History, Ids, Limits, header};
use crate::message::lineage::Received;
use crate::message::text::clip;
use crate::message::{BusError, Envelope};
use crate::transport::{Queue, Verdict};

/// One crash is as likely a deploy or a kill as the message's fault.
const CRASHES_BEFORE_SUSPICION: u32 = 2;

/// What all of a worker's attempts share.
pub(super) struct Post {
    pub(super) app: AppRef,
    pub(super) stop: Arc<Stop>,
    pub(super) herald: Herald,
    pub(super) batches: Batches,
    pub(super) strategies: Arc<Strategies>,
    pub(super) forced_bus: Option<usize>,
}

pub(super) struct Attempt<'a> {
    pub(super) post: &'a Post,
    pub(super) held: Held,
    pub(super) history: History,
    ids: Ids,
}

/// A message, and the handlers that have yet to succeed with it.
type Opened = (Envelope, Vec<Arc<Handler>>);

/// The worker stopped before the attempt could go on, so the message goes back as it is.
pub(super) struct Interrupted;

/// How many crashes it takes before the next one happens while the message runs alone.
fn crashes_in_company(history: &History) -> u32 {
    if history.suspect { 0 } else { CRASHES_BEFORE_SUSPICION }
}

pub(super) fn must_run_alone(held: &Held) -> bool {
    let history: History = History::of(&held.packet);
    held.crashes == crashes_in_company(&history) && !history.condemned
}

pub(super) async fn run(post: &Post, mut held: Held, slot: &Slot) -> Fate {
    let (history, ids) = (History::of(&held.packet), codec::identify(&mut held.packet));
    let after: AfterCommit = AfterCommit::new(post.app.clone());
    let fate: Fate =
        Attempt { post, held, history, ids }.make(slot, &after).await.unwrap_or(Fate::Released);
    after.run().await;
    post.herald.tell(|| ResetServices).await;
    fate
}

impl Attempt<'_> {
    async fn make(mut self, slot: &Slot, after: &AfterCommit) -> Result<Fate, Interrupted> {
        if self.history.condemned {
            return Box::pin(failure::store(self)).await;
        }
        let started: Instant = Instant::now();
        self.history.suspect = self.held.crashes > crashes_in_company(&self.history);
        let faults: Vec<Fault> = match self.open() {
            None => vec![Fault::crash()],
            Some(Ok((envelope, handlers))) => self.handle(envelope, &handlers, slot, after).await?,
            Some(Err(error)) => {
                self.post.herald.tell(|| MessageReceived(self.subject())).await;
                vec![Fault::unopened(error)]
            }
        };
        if !faults.is_empty() || !self.history.given_up.is_empty() {
            return Box::pin(failure::conclude(self, faults)).await;
        }
        self.free_key(|_| true).await?;
        let handled: Option<MessageHandled> =
            self.post.herald.make(|| MessageHandled(self.subject(), started.elapsed()));
        self.held.settle(Verdict::Done);
        self.post.herald.publish(handled).await;
        Ok(Fate::Handled)
    }

    pub(super) fn queue(&self) -> &Arc<Queue> {
        self.held.queue()
    }

    /// The transport to which the message was sent, even if it now lies in a failure transport.
    fn origin(&self) -> Arc<str> {
        self.history.origin.as_deref().map_or_else(|| Arc::clone(&self.queue().name), Arc::from)
    }

    pub(super) fn subject(&self) -> Subject {
        Subject {
            name: clip(self.held.packet.header(header::TYPE).unwrap_or("(no type)"), 200),
            id: self.ids.id,
            transport: self.origin(),
            attempt: self.history.attempts.saturating_add(1),
        }
    }

    /// `None` if the message's last run crashed, since decoding may be what did that.
    fn open(&self) -> Option<Result<Opened, BusError>> {
        let Post { app, stop, forced_bus, .. } = self.post;
        let received: Received = Received {
            id: self.ids.id,
            correlation_id: self.ids.correlation,
            causation_id: self.ids.causation,
            transport: self.origin(),
            attempt: self.history.attempts.saturating_add(1),
            shutdown: stop.token.clone(),
        };
        let home: Option<&Arc<Queue>> =
            app.transport(&received.transport).and_then(|origin| origin.queue.as_ref());
        let limits: Limits = home.unwrap_or(self.queue()).settings.limits;
        (!self.history.suspect).then(|| {
            let envelope: Envelope =
                deliver::open(app, &self.held.packet, limits, received, *forced_bus)?;
            let mut handlers: Vec<Arc<Handler>> =
                deliver::handlers(app, &envelope, &self.held.packet)?;
            handlers.retain(|handler| {
                !self
                    .history
                    .done
                    .iter()
                    .chain(&self.history.given_up)
                    .any(|name| **name == *handler.name)
            });
            Ok((envelope, handlers))
        })
    }

    async fn handle(
        &mut self,
        envelope: Envelope,
        handlers: &[Arc<Handler>],
        slot: &Slot,
        after: &AfterCommit,
    ) -> Result<Vec<Fault>, Interrupted> {
        let _turns: Vec<OwnedSemaphorePermit> = self.wait_for_caps(handlers, slot).await?;
        self.free_key(|key| key.while_waiting).await?;
        self.post.herald.tell(|| MessageReceived(self.subject())).await;

        let kind = envelope.kind();
        let seat: Seat<'_> =
            Seat { batches: &self.post.batches, slot, bytes: self.held.packet.size() };
        let (outcome, succeeded) =
            deliver::handle(&self.post.app, envelope, handlers, &seat, after).await;
        self.history.done.extend(succeeded.iter().map(ToString::to_string));
        Ok(outcome.err().map(|failure| Fault::split(failure, kind, handlers)).unwrap_or_default())
    }

    /// Handlers come in one order for all messages, so two messages never wait for each other.
    async fn wait_for_caps(
        &self,
        handlers: &[Arc<Handler>],
        slot: &Slot,
    ) -> Result<Vec<OwnedSemaphorePermit>, Interrupted> {
        let mut turns: Vec<OwnedSemaphorePermit> = Vec::new();
        for cap in handlers
            .iter()
            .filter(|handler| handler.batch.is_none())
            .filter_map(|handler| handler.cap.as_ref())
        {
            if let Ok(turn) = Arc::clone(cap).try_acquire_owned() {
                turns.push(turn);
                continue;
            }
            slot.park(self.held.packet.size(), MOST_PARKED_FOR_CAPS);
            turns.extend(self.unless_stopped(Arc::clone(cap).acquire_owned()).await?);
        }
        if !turns.is_empty() {
            self.unless_stopped(slot.resume()).await?;
        }
        Ok(turns)
    }

    /// A key that outlived its message would drop the next one, so the verdict waits for this.
    pub(super) async fn free_key(
        &self,
        is_due: impl Fn(&Claimed) -> bool,
    ) -> Result<(), Interrupted> {
        let Some(key) = Claimed::of(&self.held.packet).filter(is_due) else { return Ok(()) };
        while let Err(error) = Box::pin(key.free(&self.post.app, &self.held.packet)).await {
            let pause: Duration = self.held.outage().failed(Use::Share, &error);
            self.unless_stopped(tokio::time::sleep(pause)).await?;
        }
        self.held.outage().worked(Use::Share);
        Ok(())
    }

    async fn unless_stopped<T>(&self, wait: impl Future<Output = T>) -> Result<T, Interrupted> {
        Box::pin(self.post.stop.token.run_until_cancelled(wait))
            .await
            .filter(|_| !self.post.stop.token.is_cancelled())
            .ok_or(Interrupted)
    }
}
