//! One attempt at one message: decodes it, runs its handlers, and acknowledges it on success.
//!
//! [`run`] is the body of the task that the dispatcher spawns for a message. A failed attempt
//! continues in [`failure`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::Instant;
use tracing::Instrument;

use super::error::AttemptError;
use super::job::Dismissal;
use super::permits::Permits;
use super::slots::Slot;
use super::{dead_letter, decode, failure, failure_handler, poison, workflow};
use crate::bus::{
    Acknowledgement, AfterCommit, DeduplicationHeader, Handler, WorkerDelivery, delivery,
};
use crate::codec::{self, History, Ids, Packet, header};
use crate::future::with_grace;
use crate::message::causation::Received;
use crate::message::text::{MAX_NAME_BYTES, clip};
use crate::message::{BusError, Envelope, ErrorKind, Interruption, MessageId, MessageKind};
use crate::transaction::jobs::{RunGuard, Ticket};
use crate::transport::{Queue, Settings, Verdict};
use crate::worker::context::WorkerContext;
use crate::worker::events::{AttemptInfo, MessageHandled, MessageReceived, ResetServices};
use crate::worker::fetch::leases::LeasedMessage;
use crate::worker::fetch::outage::Operation;
use crate::worker::monitoring::attempt_telemetry::AttemptTelemetry;
use crate::worker::monitoring::skips::SkipLog;
use crate::worker::report::AttemptOutcome;

/// The state of one attempt.
pub(crate) struct Attempt<'a> {
    pub(crate) context: &'a WorkerContext,
    pub(crate) message: LeasedMessage,
    /// The earlier attempts. This one adds to it, and a retry stores it in the message's headers.
    pub(crate) history: History,
    pub(crate) telemetry: &'a AttemptTelemetry,
    /// Whether a subscriber was cut off, as by a timeout, so that the later ones did not run.
    pub(crate) has_untried: bool,
    /// Whether no handler had to run: the event has no subscriber, or an upcaster has dropped the
    /// message.
    is_skipped: bool,
    /// Why a unit of work has failed, if the database or a transport is at fault.
    pub(crate) interruption: Option<Interruption>,
    /// The conditions of a message that is a job, or has `Replace` or `Expires`.
    pub(super) ticket: Option<Ticket>,
    /// Set once such a message has been allowed to run.
    pub(super) run: Option<RunGuard>,
    pub(super) dismissal: Option<Dismissal>,
    ids: Ids,
    /// Set if the handler's transaction may acknowledge the message as it commits.
    acknowledgement: Option<Arc<Acknowledgement>>,
}

/// A message, and the handlers that have yet to succeed with it.
type Decoded = (Envelope, Vec<Arc<Handler>>);

/// The attempt could not go on, as when the worker stops, so the message goes back uncounted.
pub(crate) struct Interrupted;

/// Makes one attempt at `message`, and then runs the work that its handlers left for after the
/// commit. Returns `None` if the attempt was [`Interrupted`].
pub(crate) async fn run(
    context: &WorkerContext,
    mut message: LeasedMessage,
    slot: &Slot,
) -> Option<AttemptOutcome> {
    let history = History::from_packet(&message.packet);
    let (telemetry, ids) = AttemptTelemetry::start(&context.app, &mut message, &history);
    let mut after = AfterCommit::new(context.app.clone());
    let outcome = Attempt {
        context,
        ticket: Ticket::of(&message.packet, ids.id),
        run: None,
        dismissal: None,
        message,
        history,
        telemetry: &telemetry,
        has_untried: false,
        is_skipped: false,
        interruption: None,
        ids,
        acknowledgement: None,
    }
    .execute(slot, &after)
    .instrument(telemetry.span.clone())
    .await
    .ok();
    telemetry.finish(outcome.unwrap_or(AttemptOutcome::Released));
    if after.has_work() {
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
        if let Some(name) = self.queue().settings.workflow {
            return Box::pin(workflow::run(self, name, slot)).await;
        }
        // The message has failed for good before, while its failure transport was unreachable.
        if self.history.condemned {
            return Box::pin(dead_letter::store(self)).await;
        }
        if let Some(failures) = self.history.failure_handler {
            return Box::pin(failure_handler::run(self, failures, slot, after)).await;
        }
        let started = Instant::now();
        self.history.suspect = poison::crashed_in_isolation(&self.message, &self.history);
        // After a crash the message is not even decoded, since decoding may have caused the crash.
        let errors = match self.history.suspect {
            true => vec![AttemptError::crash()],
            false => self.handle_parts(slot, after).await?,
        };
        // If the handler's transaction has acknowledged the message, it has left the queue, even if
        // a middleware fails afterwards.
        let is_acknowledged = self
            .acknowledgement
            .as_ref()
            .is_some_and(|own| own.is_committed.load(Ordering::Acquire));
        let has_committed =
            is_acknowledged || self.run.as_ref().is_some_and(|run| run.has_committed());
        let has_failed = !errors.is_empty() && !has_committed;
        if self.ticket.is_some() && self.dismissal.is_none() {
            self.run.iter().for_each(|run| run.handlers_end());
            match has_failed || !self.history.given_up.is_empty() {
                true => Box::pin(self.check_for_cancel()).await,
                false => Box::pin(self.succeed(slot, after)).await?,
            }
        }
        if let Some(dismissal) = self.dismissal.take() {
            return Box::pin(self.dismiss(dismissal, slot)).await;
        }
        if has_failed && self.is_excused(&errors) {
            Box::pin(self.end_run()).await;
            self.put_back(&errors);
            return Err(Interrupted);
        }
        if has_failed || !self.history.given_up.is_empty() {
            return Box::pin(failure::retry_or_store(self, errors, slot)).await;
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

    /// The transport to which the message was sent, even if it is now in a failure transport.
    fn origin(&self) -> Arc<str> {
        self.history.origin.as_deref().map_or_else(|| Arc::clone(&self.queue().name), Arc::from)
    }

    /// The queue of the [`origin`](Self::origin) transport, whose options apply to the message. If
    /// this app has no such transport, the queue from which the message was fetched.
    pub(crate) fn origin_queue(&self) -> &Arc<Queue> {
        let origin =
            self.history.origin.as_deref().and_then(|name| self.context.app.transport(name));
        origin.and_then(|origin| origin.queue.as_ref()).unwrap_or(self.queue())
    }

    pub(crate) fn info(&self) -> AttemptInfo {
        let name = self.history.name.as_deref().or(self.message.packet.header(header::TYPE));
        AttemptInfo {
            name: clip(name.unwrap_or("(no type)"), MAX_NAME_BYTES),
            id: self.ids.id,
            transport: self.origin(),
            attempt: self.history.attempts.saturating_add(1),
        }
    }

    /// Handles the message. If an upcaster splits it into several parts, handles those in order, up
    /// to the first that fails.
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
                Ok(decoded) => self.handle(decoded, (at, last), slot, after).await?,
                Err(error) => self.undeliverable(error).await,
            };
            let is_stopped = !self.history.given_up.is_empty() || self.dismissal.is_some();
            if at == last || !errors.is_empty() || is_stopped {
                return Ok(errors);
            }
            self.history.parts_done += 1;
            self.history.done.clear();
            slot.resume().await;
        }
    }

    /// Applies the transport's serializer and the upcasters. Returns `None` if neither changes the
    /// packet.
    fn parts(&mut self) -> Result<Option<Vec<Packet>>, BusError> {
        let settings @ Settings { limits, serializer, .. } = &self.origin_queue().settings;
        if settings.is_other_service(self.history.reader.as_deref()) {
            let text = "the event has failed in another service, which shares this failure transport; retry it there";
            return Err(BusError::new(ErrorKind::NoHandler, text));
        }
        let limits = *limits;
        let unwrapped = serializer
            .as_deref()
            .map(|own| codec::undo_serializer(&self.message.packet, own))
            .transpose()?;
        let packet = unwrapped.as_ref().unwrap_or(&self.message.packet);
        if packet.header(header::TYPE) != self.message.packet.header(header::TYPE) {
            self.history.name = packet.header(header::TYPE).map(|name| clip(name, MAX_NAME_BYTES));
        }
        let upcast = decode::upcast(&self.context.app, packet, limits)?;
        Ok(upcast.or(unwrapped.map(|packet| vec![packet])))
    }

    /// Decodes the message, or the part of it that has failed.
    pub(super) fn reopen(&mut self) -> Result<Envelope, BusError> {
        let parts = self.parts()?.unwrap_or_default();
        let at = (self.history.parts_done as usize).min(parts.len().saturating_sub(1));
        Ok(self.open(parts.get(at), self.ids.id.of_part(at, parts.len().max(1)))?.0)
    }

    /// Records that the message could not be passed to a handler.
    async fn undeliverable(&mut self, error: BusError) -> Vec<AttemptError> {
        self.context.emitter.emit(|| MessageReceived(self.info())).await;
        if error.kind() == ErrorKind::NoHandler {
            self.history.unknown = self.history.unknown.saturating_add(1);
        }
        vec![AttemptError::undeliverable(error)]
    }

    /// Decodes `part`, or else the message itself, and finds the handlers that still have to run.
    fn open(&self, part: Option<&Packet>, id: MessageId) -> Result<Decoded, BusError> {
        let WorkerContext { app, shutdown, forced_bus, .. } = self.context;
        let received = Received {
            id,
            correlation_id: self.ids.correlation,
            causation_id: self.ids.causation,
            transport: self.origin(),
            attempt: self.history.attempts.saturating_add(1),
            shutdown: shutdown.token.clone(),
            lease_lost: self.message.lost.clone(),
        };
        let packet = part.unwrap_or(&self.message.packet);
        let limits = self.origin_queue().settings.limits;
        let envelope = decode::open(app, packet, limits, received, *forced_bus)?;
        self.telemetry.decoded.get_or_init(|| envelope.name());
        let mut handlers = decode::handlers(app, &envelope, packet)?;
        if !self.history.done.is_empty() || !self.history.given_up.is_empty() {
            let all = handlers.clone();
            let is_known = |name: &str| all.iter().any(|handler| *handler.name == *name);
            handlers.retain(|handler| {
                !self.history.is_subscriber_finished(&handler.stored_name, is_known)
            });
        }
        Ok((envelope, handlers))
    }

    /// Runs the handlers of one decoded message through the bus, and returns their errors. It is the
    /// part `at` of those up to `last`.
    async fn handle(
        &mut self,
        (envelope, handlers): Decoded,
        (at, last): (usize, usize),
        slot: &Slot,
        after: &AfterCommit,
    ) -> Result<Vec<AttemptError>, Interrupted> {
        let (handlers, is_split) = (&handlers[..], last > 0);
        slot.describe(envelope.name(), self.ids.id);
        self.wait_for_database(handlers, slot).await?;
        let mut acquired = Vec::new();
        if handlers.iter().any(|handler| handler.concurrency_limit.is_some()) {
            let permits = Permits::new(&self.context.batches, slot, &self.message);
            acquired = self.unless_stopped(permits.acquire_all(handlers)).await?;
        }
        if self.ticket.is_some() {
            if let Err(error) = Box::pin(self.admit(&envelope, slot)).await? {
                return Ok(self.undeliverable(error).await);
            }
            if self.dismissal.is_some() {
                return Ok(Vec::new());
            }
        }
        let permits = Permits::new(&self.context.batches, slot, &self.message).holding(acquired);
        self.free_deduplication_key(|key| key.while_waiting).await?;
        self.context.emitter.emit(|| MessageReceived(self.info())).await;

        let lacking = decode::lacking(&self.context.app, &envelope, &self.message.packet);
        let is_only_handler = handlers.len() == 1
            && !is_split
            && lacking.is_none()
            && self.history.done.is_empty()
            && self.history.given_up.is_empty();
        if is_only_handler && self.can_acknowledge_in_transaction() {
            self.acknowledgement = Some(Arc::new(Acknowledgement {
                queue: Arc::clone(self.queue()),
                lease: self.message.lease.clone(),
                is_committed: AtomicBool::new(false),
            }));
        }
        let kind = envelope.kind();
        let name = envelope.name();
        let run = self.run.as_deref().filter(|_| at == last).cloned();
        let delivery = WorkerDelivery::new(&permits, self.acknowledgement.clone(), run);
        let causation = Arc::clone(&envelope.parts.causation);
        let (outcome, succeeded) = delivery::handle(envelope, handlers, &delivery, after).await;
        self.interruption = causation.interruption();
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

    /// Whether a handler's transaction may acknowledge the message. If not, the inbox guards against
    /// handling it twice. The inbox is needed for:
    ///
    /// - a message with a deduplication key or a key of `Replace`, which must be freed before the acknowledgement;
    /// - a message with an ordering key, whose acknowledgement must unblock the key's next message;
    /// - a relayed or replayed message, of which the queue may hold a copy.
    fn can_acknowledge_in_transaction(&self) -> bool {
        let packet = &self.message.packet;
        let may_have_copy =
            packet.header(header::RELAYED).is_some() || self.history.origin.is_some();
        !may_have_copy
            && self.context.app.database.is_some()
            && DeduplicationHeader::of(packet).is_none()
            && packet.ordering_key().is_none()
            && self.ticket.as_ref().is_none_or(|ticket| ticket.key.is_none())
    }

    /// Frees the message's deduplication key if `is_due`, and retries until that succeeds. The
    /// verdict waits for this, since a key that outlived its message would drop the next message.
    pub(crate) async fn free_deduplication_key(
        &self,
        is_due: impl Fn(&DeduplicationHeader) -> bool,
    ) -> Result<(), Interrupted> {
        let Some(key) = DeduplicationHeader::of(&self.message.packet).filter(is_due) else {
            return Ok(());
        };
        let free = || {
            let freeing = key.free(&self.context.app, &self.message.packet);
            Box::pin(with_grace(&self.context.shutdown.token, freeing))
        };
        while let Err(error) = free().await.ok_or(Interrupted)? {
            let pause = self.message.outage().record_failure(Operation::SharedState, &error);
            self.unless_stopped(tokio::time::sleep(pause)).await?;
        }
        self.message.outage().record_success(Operation::SharedState);
        Ok(())
    }

    /// Awaits `wait`, unless the worker is asked to stop before that has completed.
    pub(super) async fn unless_stopped<T>(
        &self,
        wait: impl Future<Output = T>,
    ) -> Result<T, Interrupted> {
        Box::pin(self.context.shutdown.token.run_until_cancelled(wait))
            .await
            .filter(|_| !self.context.shutdown.token.is_cancelled())
            .ok_or(Interrupted)
    }
}
