//! One delivery, from its bytes to its verdict.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::Instant;
use tracing::Instrument;

use super::batches::Batches;
use super::failure::{self, Fault};
use super::permits::Seat;
use super::slots::Slot;
use crate::bus::Acknowledgement;
use crate::bus::DeduplicationHeader;
use crate::bus::Handler;
use crate::bus::WorkerDelivery;
use crate::bus::delivery;
use crate::bus::{AfterCommit, AppRef};
use crate::codec::{self, History, Ids, Packet, header};
use crate::message::causation::Received;
use crate::message::text::clip;
use crate::message::{BusError, Envelope, ErrorKind, MessageId, MessageKind};
use crate::transport::{Queue, Settings, Verdict};
use crate::worker::RetryStrategies;
use crate::worker::events::{MessageHandled, MessageReceived, ResetServices, Subject};
use crate::worker::fetch::leases::Held;
use crate::worker::fetch::outage::Use;
use crate::worker::monitoring::attempt_telemetry::Meter;
use crate::worker::monitoring::emitter::Herald;
use crate::worker::monitoring::skips::Skips;
use crate::worker::report::Fate;
use crate::worker::shutdown::stop_workers::Stop;

/// What all of a worker's attempts share.
pub(crate) struct Post {
    pub(crate) app: AppRef,
    pub(crate) stop: Arc<Stop>,
    pub(crate) herald: Herald,
    pub(crate) batches: Batches,
    pub(crate) strategies: Arc<RetryStrategies>,
    pub(crate) forced_bus: Option<usize>,
    pub(crate) skips: Skips,
}

pub(crate) struct Attempt<'a> {
    pub(crate) post: &'a Post,
    pub(crate) held: Held,
    pub(crate) history: History,
    pub(crate) meter: &'a Meter,
    /// Whether a subscriber was cut off, so that those behind it did not run.
    pub(crate) has_untried: bool,
    /// Whether no handler had to run: it is an event that nobody hears, or an upcaster has dropped it.
    is_skipped: bool,
    ids: Ids,
    acknowledgement: Option<Arc<Acknowledgement>>,
}

/// A message, and the handlers that have yet to succeed with it.
type Opened = (Envelope, Vec<Arc<Handler>>);

/// The worker stopped before the attempt could go on, so the message goes back as it is.
pub(crate) struct Interrupted;

/// How many crashes it takes before the next one happens while the message runs alone.
fn crashes_in_company(history: &History) -> u32 {
    if history.suspect { 0 } else { History::CRASHES_BEFORE_SUSPICION }
}

pub(crate) fn must_run_alone(held: &Held) -> bool {
    let history = History::of(&held.packet);
    held.crashes == crashes_in_company(&history) && !history.condemned
}

pub(crate) async fn run(post: &Post, mut held: Held, slot: &Slot) -> Fate {
    let history = History::of(&held.packet);
    let (meter, ids) = Meter::start(&post.app, &mut held, &history);
    let after = AfterCommit::new(post.app.clone());
    let fate = Attempt {
        post,
        held,
        history,
        meter: &meter,
        has_untried: false,
        is_skipped: false,
        ids,
        acknowledgement: None,
    }
    .make(slot, &after)
    .instrument(meter.span.clone())
    .await
    .unwrap_or(Fate::Released);
    meter.stop(fate);
    if !after.is_empty() {
        slot.resume().await;
        after.run().instrument(meter.span.clone()).await;
    }
    post.herald.tell(|| ResetServices).await;
    fate
}

impl Attempt<'_> {
    async fn make(mut self, slot: &Slot, after: &AfterCommit) -> Result<Fate, Interrupted> {
        if self.history.condemned {
            return Box::pin(failure::store(self)).await;
        }
        let started = Instant::now();
        self.history.suspect = self.held.crashes > crashes_in_company(&self.history);
        // After a crash it is not opened, since decoding may be what did that.
        let faults = match self.history.suspect {
            true => vec![Fault::crash()],
            false => self.handle_parts(slot, after).await?,
        };
        // Once it has committed, the message is gone, whatever a middleware says afterwards.
        let is_gone = self
            .acknowledgement
            .as_ref()
            .is_some_and(|own| own.is_committed.load(Ordering::Acquire));
        if (!faults.is_empty() && !is_gone) || !self.history.given_up.is_empty() {
            return Box::pin(failure::conclude(self, faults)).await;
        }
        self.free_key(|_| true).await?;
        let handled = self.post.herald.make(|| MessageHandled(self.subject(), started.elapsed()));
        if is_gone {
            self.held.forget()
        } else {
            self.held.settle(Verdict::Done)
        }
        self.post.herald.publish(handled).await;
        Ok(if self.is_skipped { Fate::Skipped } else { Fate::Handled })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.held.queue()
    }

    /// The transport to which the message was sent, even if it now lies in a failure transport.
    fn origin(&self) -> Arc<str> {
        self.history.origin.as_deref().map_or_else(|| Arc::clone(&self.queue().name), Arc::from)
    }

    /// That transport's queue, whose options apply. Where this app lacks it, the present one.
    pub(crate) fn home(&self) -> &Arc<Queue> {
        let origin = self.history.origin.as_deref().and_then(|name| self.post.app.transport(name));
        origin.and_then(|origin| origin.queue.as_ref()).unwrap_or(self.queue())
    }

    pub(crate) fn subject(&self) -> Subject {
        let name = self.history.name.as_deref().or(self.held.packet.header(header::TYPE));
        Subject {
            name: clip(name.unwrap_or("(no type)"), 200),
            id: self.ids.id,
            transport: self.origin(),
            attempt: self.history.attempts.saturating_add(1),
        }
    }

    /// Handles the message, or one by one those into which an upcaster splits it, up to the first that fails.
    async fn handle_parts(
        &mut self,
        slot: &Slot,
        after: &AfterCommit,
    ) -> Result<Vec<Fault>, Interrupted> {
        let parts = match self.parts() {
            Ok(parts) => parts,
            Err(error) => return Ok(self.unopened(error).await),
        };
        let Some(last) = parts.as_ref().map_or(1, Vec::len).checked_sub(1) else {
            let subject = self.subject();
            let today = self.post.app.on_wire.get(&*subject.name).map(|ty| ty.name());
            Skips::upcast_to_nothing(today, &subject);
            self.is_skipped = true;
            return Ok(Vec::new());
        };
        if let Err(error) = self.history.split_into(last + 1) {
            return Ok(self.unopened(error).await);
        }
        loop {
            let at = last.min(self.history.parts_done as usize);
            let id = self.ids.id.of_part(at, last + 1);
            let faults = match self.open(parts.as_ref().map(|parts| &parts[at]), id) {
                Ok(opened) => self.handle(opened, last > 0, slot, after).await?,
                Err(error) => self.unopened(error).await,
            };
            if at == last || !faults.is_empty() || !self.history.given_up.is_empty() {
                return Ok(faults);
            }
            self.history.parts_done += 1;
            self.history.done.clear();
            slot.resume().await;
        }
    }

    /// What the transport's serializer and the upcasters make of the packet. `None` if it stays as it is.
    fn parts(&mut self) -> Result<Option<Vec<Packet>>, BusError> {
        let Settings { limits, serializer, .. } = &self.home().settings;
        let limits = *limits;
        let unwrapped =
            serializer.as_deref().map(|own| codec::unwrap(&self.held.packet, own)).transpose()?;
        let packet = unwrapped.as_ref().unwrap_or(&self.held.packet);
        if packet.header(header::TYPE) != self.held.packet.header(header::TYPE) {
            self.history.name = packet.header(header::TYPE).map(|name| clip(name, 200));
        }
        let upcast = delivery::upcast(&self.post.app, packet, limits)?;
        Ok(upcast.or(unwrapped.map(|packet| vec![packet])))
    }

    async fn unopened(&mut self, error: BusError) -> Vec<Fault> {
        self.post.herald.tell(|| MessageReceived(self.subject())).await;
        if error.kind() == ErrorKind::NoHandler {
            self.history.unknown = self.history.unknown.saturating_add(1);
        }
        vec![Fault::unopened(error)]
    }

    /// Decodes the part, or else the packet itself.
    fn open(&self, part: Option<&Packet>, id: MessageId) -> Result<Opened, BusError> {
        let Post { app, stop, forced_bus, .. } = self.post;
        let received = Received {
            id,
            correlation_id: self.ids.correlation,
            causation_id: self.ids.causation,
            transport: self.origin(),
            attempt: self.history.attempts.saturating_add(1),
            shutdown: stop.token.clone(),
        };
        let (packet, limits) = (part.unwrap_or(&self.held.packet), self.home().settings.limits);
        let envelope = delivery::open(app, packet, limits, received, *forced_bus)?;
        self.meter.decoded.get_or_init(|| envelope.name());
        let mut handlers = delivery::handlers(app, &envelope, packet)?;
        if !self.history.done.is_empty() || !self.history.given_up.is_empty() {
            let all = handlers.clone();
            let is_known = |name: &str| all.iter().any(|handler| *handler.name == *name);
            handlers.retain(|handler| !self.history.is_over(&handler.stored_name, is_known));
        }
        Ok((envelope, handlers))
    }

    async fn handle(
        &mut self,
        (envelope, handlers): Opened,
        is_split: bool,
        slot: &Slot,
        after: &AfterCommit,
    ) -> Result<Vec<Fault>, Interrupted> {
        let handlers = &handlers[..];
        let seat = Seat::new(&self.post.batches, slot, &self.held);
        if handlers.iter().any(|handler| handler.cap.is_some()) {
            self.unless_stopped(seat.take_caps(handlers)).await?;
        }
        self.free_key(|key| key.while_waiting).await?;
        self.post.herald.tell(|| MessageReceived(self.subject())).await;

        // A key has to be freed before the acknowledgement, so its message goes by the inbox.
        let lacking = delivery::lacking(&self.post.app, &envelope, &self.held.packet);
        let is_sole = handlers.len() == 1
            && !is_split
            && lacking.is_none()
            && self.history.done.is_empty()
            && self.history.given_up.is_empty();
        // So do one that has to pass on its ordering key's turn, and one of which the queue may hold a copy.
        let may_have_copy =
            self.held.packet.header(header::RELAYED).is_some() || self.history.origin.is_some();
        if is_sole
            && !may_have_copy
            && self.post.app.database.is_some()
            && DeduplicationHeader::of(&self.held.packet).is_none()
            && self.held.packet.ordering_key().is_none()
        {
            let (queue, lease) = (Arc::clone(self.queue()), self.held.lease.clone());
            self.acknowledgement = Some(Arc::new(Acknowledgement {
                queue,
                lease,
                is_committed: AtomicBool::new(false),
            }));
        }
        let (kind, name) = (envelope.kind(), envelope.name());
        let delivery =
            WorkerDelivery { control: &seat, acknowledgement: self.acknowledgement.clone() };
        let (outcome, succeeded) =
            delivery::handle(&self.post.app, envelope, handlers, &delivery, after).await;
        self.history.done.extend(succeeded.iter().map(ToString::to_string));
        let mut faults =
            outcome.err().map(|failure| Fault::split(failure, kind, handlers)).unwrap_or_default();
        self.has_untried = faults.iter().all(Fault::has_handler)
            && !faults.is_empty()
            && succeeded.len() + faults.len() < handlers.len();
        faults.extend(lacking.map(Fault::unopened));
        let is_unheard = kind == MessageKind::Event && handlers.is_empty();
        if is_unheard && faults.is_empty() && self.history.given_up.is_empty() {
            self.post.skips.unheard(name, &self.subject());
            self.is_skipped = !is_split;
        }
        Ok(faults)
    }

    /// A key that outlived its message would drop the next one, so the verdict waits for this.
    pub(crate) async fn free_key(
        &self,
        is_due: impl Fn(&DeduplicationHeader) -> bool,
    ) -> Result<(), Interrupted> {
        let Some(key) = DeduplicationHeader::of(&self.held.packet).filter(is_due) else {
            return Ok(());
        };
        while let Err(error) = Box::pin(key.free(&self.post.app, &self.held.packet)).await {
            let pause = self.held.outage().failed(Use::Share, &error);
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
