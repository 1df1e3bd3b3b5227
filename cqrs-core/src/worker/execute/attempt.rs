//! One delivery, from its bytes to its verdict.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::Instant;
use tracing::Instrument;

use super::batches::BatchCollector;
use super::failure::{self, AttemptError};
use super::permits::Permits;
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
use crate::worker::events::{AttemptInfo, MessageHandled, MessageReceived, ResetServices};
use crate::worker::fetch::leases::LeasedMessage;
use crate::worker::fetch::outage::Operation;
use crate::worker::monitoring::attempt_telemetry::AttemptTelemetry;
use crate::worker::monitoring::emitter::EventEmitter;
use crate::worker::monitoring::skips::SkipLog;
use crate::worker::report::AttemptOutcome;
use crate::worker::shutdown::stop_workers::Shutdown;

/// What all of a worker's attempts share.
pub(crate) struct WorkerContext {
    pub(crate) app: AppRef,
    pub(crate) shutdown: Arc<Shutdown>,
    pub(crate) emitter: EventEmitter,
    pub(crate) batches: BatchCollector,
    pub(crate) strategies: Arc<RetryStrategies>,
    pub(crate) forced_bus: Option<usize>,
    pub(crate) skips: SkipLog,
}

pub(crate) struct Attempt<'a> {
    pub(crate) context: &'a WorkerContext,
    pub(crate) message: LeasedMessage,
    pub(crate) history: History,
    pub(crate) telemetry: &'a AttemptTelemetry,
    /// Whether a subscriber was cut off, so that those behind it did not run.
    pub(crate) has_untried: bool,
    /// Whether no handler had to run: it is an event that nobody hears, or an upcaster has dropped it.
    is_skipped: bool,
    ids: Ids,
    acknowledgement: Option<Arc<Acknowledgement>>,
}

/// A message, and the handlers that have yet to succeed with it.
type Decoded = (Envelope, Vec<Arc<Handler>>);

/// The worker stopped before the attempt could go on, so the message goes back as it is.
pub(crate) struct Interrupted;

/// How many crashes it takes before the next one happens while the message runs alone.
fn crashes_before_isolation(history: &History) -> u32 {
    if history.suspect { 0 } else { History::CRASHES_BEFORE_SUSPICION }
}

pub(crate) fn needs_isolation(message: &LeasedMessage) -> bool {
    let history = History::of(&message.packet);
    message.crashes == crashes_before_isolation(&history) && !history.condemned
}

pub(crate) async fn run(
    context: &WorkerContext,
    mut message: LeasedMessage,
    slot: &Slot,
) -> AttemptOutcome {
    let history = History::of(&message.packet);
    let (telemetry, ids) = AttemptTelemetry::start(&context.app, &mut message, &history);
    let after = AfterCommit::new(context.app.clone());
    let outcome = Attempt {
        context,
        message,
        history,
        telemetry: &telemetry,
        has_untried: false,
        is_skipped: false,
        ids,
        acknowledgement: None,
    }
    .execute(slot, &after)
    .instrument(telemetry.span.clone())
    .await
    .unwrap_or(AttemptOutcome::Released);
    telemetry.finish(outcome);
    if !after.is_empty() {
        slot.resume().await;
        after.run().instrument(telemetry.span.clone()).await;
    }
    context.emitter.emit(|| ResetServices).await;
    outcome
}

impl Attempt<'_> {
    async fn execute(
        mut self,
        slot: &Slot,
        after: &AfterCommit,
    ) -> Result<AttemptOutcome, Interrupted> {
        if self.history.condemned {
            return Box::pin(failure::store(self)).await;
        }
        let started = Instant::now();
        self.history.suspect = self.message.crashes > crashes_before_isolation(&self.history);
        // After a crash it is not opened, since decoding may be what did that.
        let errors = match self.history.suspect {
            true => vec![AttemptError::crash()],
            false => self.handle_parts(slot, after).await?,
        };
        // Once it has committed, the message is gone, whatever a middleware says afterwards.
        let is_acknowledged = self
            .acknowledgement
            .as_ref()
            .is_some_and(|own| own.is_committed.load(Ordering::Acquire));
        if (!errors.is_empty() && !is_acknowledged) || !self.history.given_up.is_empty() {
            return Box::pin(failure::retry_or_store(self, errors)).await;
        }
        self.free_deduplication_key(|_| true).await?;
        let handled = self
            .context
            .emitter
            .create_if_wanted(|| MessageHandled(self.info(), started.elapsed()));
        if is_acknowledged {
            self.message.forget()
        } else {
            self.message.settle(Verdict::Done)
        }
        self.context.emitter.publish(handled).await;
        Ok(if self.is_skipped { AttemptOutcome::Skipped } else { AttemptOutcome::Handled })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.message.queue()
    }

    /// The transport to which the message was sent, even if it now lies in a failure transport.
    fn origin(&self) -> Arc<str> {
        self.history.origin.as_deref().map_or_else(|| Arc::clone(&self.queue().name), Arc::from)
    }

    /// That transport's queue, whose options apply. Where this app lacks it, the present one.
    pub(crate) fn origin_queue(&self) -> &Arc<Queue> {
        let origin =
            self.history.origin.as_deref().and_then(|name| self.context.app.transport(name));
        origin.and_then(|origin| origin.queue.as_ref()).unwrap_or(self.queue())
    }

    pub(crate) fn info(&self) -> AttemptInfo {
        let name = self.history.name.as_deref().or(self.message.packet.header(header::TYPE));
        AttemptInfo {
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
    ) -> Result<Vec<AttemptError>, Interrupted> {
        let parts = match self.parts() {
            Ok(parts) => parts,
            Err(error) => return Ok(self.undeliverable(error).await),
        };
        let Some(last) = parts.as_ref().map_or(1, Vec::len).checked_sub(1) else {
            let info = self.info();
            let today = self.context.app.on_wire.get(&*info.name).map(|ty| ty.name());
            SkipLog::upcast_to_nothing(today, &info);
            self.is_skipped = true;
            return Ok(Vec::new());
        };
        if let Err(error) = self.history.split_into(last + 1) {
            return Ok(self.undeliverable(error).await);
        }
        loop {
            let at = last.min(self.history.parts_done as usize);
            let id = self.ids.id.of_part(at, last + 1);
            let errors = match self.open(parts.as_ref().map(|parts| &parts[at]), id) {
                Ok(decoded) => self.handle(decoded, last > 0, slot, after).await?,
                Err(error) => self.undeliverable(error).await,
            };
            if at == last || !errors.is_empty() || !self.history.given_up.is_empty() {
                return Ok(errors);
            }
            self.history.parts_done += 1;
            self.history.done.clear();
            slot.resume().await;
        }
    }

    /// What the transport's serializer and the upcasters make of the packet. `None` if it stays as it is.
    fn parts(&mut self) -> Result<Option<Vec<Packet>>, BusError> {
        let Settings { limits, serializer, .. } = &self.origin_queue().settings;
        let limits = *limits;
        let unwrapped = serializer
            .as_deref()
            .map(|own| codec::unwrap(&self.message.packet, own))
            .transpose()?;
        let packet = unwrapped.as_ref().unwrap_or(&self.message.packet);
        if packet.header(header::TYPE) != self.message.packet.header(header::TYPE) {
            self.history.name = packet.header(header::TYPE).map(|name| clip(name, 200));
        }
        let upcast = delivery::upcast(&self.context.app, packet, limits)?;
        Ok(upcast.or(unwrapped.map(|packet| vec![packet])))
    }

    async fn undeliverable(&mut self, error: BusError) -> Vec<AttemptError> {
        self.context.emitter.emit(|| MessageReceived(self.info())).await;
        if error.kind() == ErrorKind::NoHandler {
            self.history.unknown = self.history.unknown.saturating_add(1);
        }
        vec![AttemptError::undeliverable(error)]
    }

    /// Decodes the part, or else the packet itself.
    fn open(&self, part: Option<&Packet>, id: MessageId) -> Result<Decoded, BusError> {
        let WorkerContext { app, shutdown, forced_bus, .. } = self.context;
        let received = Received {
            id,
            correlation_id: self.ids.correlation,
            causation_id: self.ids.causation,
            transport: self.origin(),
            attempt: self.history.attempts.saturating_add(1),
            shutdown: shutdown.token.clone(),
        };
        let (packet, limits) =
            (part.unwrap_or(&self.message.packet), self.origin_queue().settings.limits);
        let envelope = delivery::open(app, packet, limits, received, *forced_bus)?;
        self.telemetry.decoded.get_or_init(|| envelope.name());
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
        (envelope, handlers): Decoded,
        is_split: bool,
        slot: &Slot,
        after: &AfterCommit,
    ) -> Result<Vec<AttemptError>, Interrupted> {
        let handlers = &handlers[..];
        let permits = Permits::new(&self.context.batches, slot, &self.message);
        if handlers.iter().any(|handler| handler.cap.is_some()) {
            self.unless_stopped(permits.acquire_all(handlers)).await?;
        }
        self.free_deduplication_key(|key| key.while_waiting).await?;
        self.context.emitter.emit(|| MessageReceived(self.info())).await;

        // A key has to be freed before the acknowledgement, so its message goes by the inbox.
        let lacking = delivery::lacking(&self.context.app, &envelope, &self.message.packet);
        let is_sole = handlers.len() == 1
            && !is_split
            && lacking.is_none()
            && self.history.done.is_empty()
            && self.history.given_up.is_empty();
        // So do one that has to pass on its ordering key's turn, and one of which the queue may hold a copy.
        let may_have_copy =
            self.message.packet.header(header::RELAYED).is_some() || self.history.origin.is_some();
        if is_sole
            && !may_have_copy
            && self.context.app.database.is_some()
            && DeduplicationHeader::of(&self.message.packet).is_none()
            && self.message.packet.ordering_key().is_none()
        {
            let (queue, lease) = (Arc::clone(self.queue()), self.message.lease.clone());
            self.acknowledgement = Some(Arc::new(Acknowledgement {
                queue,
                lease,
                is_committed: AtomicBool::new(false),
            }));
        }
        let (kind, name) = (envelope.kind(), envelope.name());
        let delivery =
            WorkerDelivery { control: &permits, acknowledgement: self.acknowledgement.clone() };
        let (outcome, succeeded) =
            delivery::handle(&self.context.app, envelope, handlers, &delivery, after).await;
        self.history.done.extend(succeeded.iter().map(ToString::to_string));
        let mut errors = outcome
            .err()
            .map(|failure| AttemptError::from_failure(failure, kind, handlers))
            .unwrap_or_default();
        self.has_untried = errors.iter().all(AttemptError::has_handler)
            && !errors.is_empty()
            && succeeded.len() + errors.len() < handlers.len();
        errors.extend(lacking.map(AttemptError::undeliverable));
        let is_unheard = kind == MessageKind::Event && handlers.is_empty();
        if is_unheard && errors.is_empty() && self.history.given_up.is_empty() {
            self.context.skips.unheard(name, &self.info());
            self.is_skipped = !is_split;
        }
        Ok(errors)
    }

    /// A key that outlived its message would drop the next one, so the verdict waits for this.
    pub(crate) async fn free_deduplication_key(
        &self,
        is_due: impl Fn(&DeduplicationHeader) -> bool,
    ) -> Result<(), Interrupted> {
        let Some(key) = DeduplicationHeader::of(&self.message.packet).filter(is_due) else {
            return Ok(());
        };
        while let Err(error) = Box::pin(key.free(&self.context.app, &self.message.packet)).await {
            let pause = self.message.outage().record_failure(Operation::SharedState, &error);
            self.unless_stopped(tokio::time::sleep(pause)).await?;
        }
        self.message.outage().record_success(Operation::SharedState);
        Ok(())
    }

    async fn unless_stopped<T>(&self, wait: impl Future<Output = T>) -> Result<T, Interrupted> {
        Box::pin(self.context.shutdown.token.run_until_cancelled(wait))
            .await
            .filter(|_| !self.context.shutdown.token.is_cancelled())
            .ok_or(Interrupted)
    }
}
