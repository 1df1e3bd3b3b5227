//! Commits a checkpoint: with a local step's unit of work, or in a unit of its own, with the routed steps.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::checkpoint::{Draft, LiveInstance};
use super::{Delivery, Setback};
use crate::bus::{AfterCommit, Frame, ResolvedBus, commit, job};
use crate::codec::{self, Limits, header};
use crate::message::causation::Received;
use crate::message::{
    BusError, CausationChain, ErrorKind, Failure, Interruption, MessageId, MessageKind,
    MessageType, NewMessage, Payload,
};
use crate::transaction::Participant;
use crate::transaction::jobs::workflows::{Follower, Saved};
use crate::worker::execute::error::AttemptError;
use crate::workflows::history::Entry;
use crate::workflows::replay::{Start, StepCommand};
#[cfg(feature = "_sql")]
use crate::{db::Connection, transaction::Transaction};

/// What one unit of work adds to the history, and what has become of that.
#[derive(Default)]
pub(super) struct Addition {
    /// A step's completion, or the routed steps that are sent.
    pub(super) entries: Mutex<Vec<Entry>>,
    pub(super) is_for_step: bool,
    /// Whether the function has been given the entries.
    pub(super) is_recorded: AtomicBool,
    pub(super) has_committed: AtomicBool,
    /// Whether the commit was refused, through no fault of the unit's.
    pub(super) is_refused: AtomicBool,
}

/// A checkpoint's part in one try of a unit of work.
pub(super) struct CheckpointCommit {
    instance: Arc<LiveInstance>,
    addition: Arc<Addition>,
    message: Arc<CausationChain>,
    in_flight: Mutex<Option<InFlight>>,
}

struct InFlight {
    draft: Draft,
    saved: Saved,
    /// The locks that last until the commit has ended.
    _held: Box<dyn Send>,
}

impl CheckpointCommit {
    /// Makes the frame's unit of work commit the instance's next checkpoint.
    pub(super) fn enlist(
        frame: &Frame,
        instance: &Arc<LiveInstance>,
        addition: &Arc<Addition>,
    ) -> Result<(), BusError> {
        let scope = frame.scope();
        scope.enlist(Arc::new(Self {
            instance: Arc::clone(instance),
            addition: Arc::clone(addition),
            message: Arc::clone(frame.causation()),
            in_flight: Mutex::default(),
        }))?;
        scope.savepoint_for(&instance.jobs).into_iter().for_each(|savepoint| savepoint.require());
        Ok(())
    }

    fn refusal(&self) -> BusError {
        self.addition.is_refused.store(true, Ordering::Relaxed);
        let text = "the workflow has gone on without this, or another worker has it, so this run is rolled back";
        BusError::new(ErrorKind::Cancelled, text)
    }

    fn draft(&self) -> Result<Draft, BusError> {
        let Self { instance, addition, .. } = self;
        let state = &mut *instance.state.lock();
        let entries = addition.entries.lock().clone();
        let is_wanted = |entry: &Entry| match entry {
            Entry::Completed { call, .. } | Entry::Sent { call, .. } => {
                state.execution.progress.is_runnable(*call) && state.execution.fault().is_none()
            }
            _ => false,
        };
        if state.is_stale
            || state.has_left
            || instance.lease_lost.is_cancelled()
            || !entries.iter().all(is_wanted)
        {
            return Err(self.refusal());
        }
        addition.is_recorded.store(true, Ordering::Relaxed);
        entries.into_iter().for_each(|entry| instance.record(state, entry));
        Ok(instance.draft(state, addition.is_for_step))
    }
}

#[async_trait::async_trait]
impl Participant for CheckpointCommit {
    fn after_validation(&self) -> Result<(), BusError> {
        let Some(store) = self.instance.jobs.store().memory() else { return Ok(()) };
        let draft = self.draft()?;
        let saved = store.save_now(&draft.checkpoint);
        if saved == Saved::Conflict {
            self.instance.state.lock().is_stale = true;
            return Err(self.refusal());
        }
        self.instance.confirm(draft, saved, self.addition.is_for_step);
        self.addition.has_committed.store(true, Ordering::Relaxed);
        Ok(())
    }

    #[cfg(feature = "_sql")]
    async fn before_commit(
        &self,
        transaction: &Transaction,
        db: &mut dyn Connection,
    ) -> Result<(), BusError> {
        let Some(store) = self.instance.jobs.store().sql() else { return Ok(()) };
        let turn = Arc::clone(&self.instance.saving).lock_owned().await;
        let draft = self.draft()?;
        let checkpoint = draft.checkpoint.clone();
        *self.in_flight.lock() =
            Some(InFlight { draft, saved: Saved::Conflict, _held: Box::new(turn) });
        let stored = store.save_on(db, &checkpoint).await;
        let (saved, freeze) = stored.map_err(|error| {
            if (db.dialect().is_conflict)(&error) {
                return self.refusal();
            }
            // The statement is the toolkit's own, so its failure uses up no retry of the step.
            self.interrupted(Interruption::NotSent);
            transaction.failed("cannot store a workflow's checkpoint", &error)
        })?;
        let in_flight = &mut *self.in_flight.lock();
        *in_flight = in_flight.take().map(|it| InFlight {
            saved,
            _held: Box::new((it._held, freeze)),
            ..it
        });
        if saved == Saved::Conflict { Err(self.refusal()) } else { Ok(()) }
    }

    fn interrupted(&self, cause: Interruption) {
        self.message.interrupt(cause);
    }

    fn after_commit(&self) {
        if let Some(InFlight { draft, saved, _held }) = self.in_flight.lock().take() {
            self.instance.confirm(draft, saved, self.addition.is_for_step);
            self.addition.has_committed.store(true, Ordering::Relaxed);
        }
    }
}

impl Drop for CheckpointCommit {
    fn drop(&mut self) {
        if self.in_flight.get_mut().is_some() {
            self.instance.state.lock().is_stale = true;
        }
    }
}

impl Delivery<'_> {
    /// The causation link of something that the instance does, with this id and the start's correlation.
    pub(super) fn link(
        self,
        ty: &MessageType,
        id: MessageId,
        start: &Start,
        attempt: u32,
    ) -> Arc<CausationChain> {
        let read = |name: &str| start.headers.get(name)?.parse().ok();
        let received = Received {
            id,
            correlation_id: read(header::CORRELATION_ID).or(read(header::ID)).unwrap_or(id),
            causation_id: Some(self.wake_up.instance),
            transport: Arc::clone(&self.workflow.queue.name),
            attempt,
            shutdown: self.attempt.context.shutdown.token.clone(),
            lease_lost: self.attempt.message.lost.clone(),
        };
        Arc::new(CausationChain::received(ty.key, received))
    }
}

impl StepCommand {
    pub(super) fn decode(&self) -> Result<Payload, BusError> {
        codec::decode_body(self.ty, &self.json, Limits::default()).map_err(|error| {
            let what = format!("the step `{}` cannot be read back from its JSON", self.ty.name());
            BusError::caused(ErrorKind::Codec, what, error)
        })
    }
}

/// Saves what is unsaved, and starts `steps` as jobs in the same commit. Returns the steps that could not be sent.
pub(super) async fn with_routed_steps(
    delivery: Delivery<'_>,
    instance: Arc<LiveInstance>,
    steps: Vec<(u32, StepCommand)>,
) -> Result<Vec<(u32, AttemptError)>, Setback> {
    let (app, ty) = (&instance.app, instance.workflow.spec.function.start);
    let start = instance.state.lock().execution.start.clone();
    let causation = delivery.link(ty, instance.record.id, &start, 1);
    let mut frame = Frame::with_causation(app, ty, start.stamps, Arc::clone(&causation));
    let (addition, after) = (Arc::<Addition>::default(), AfterCommit::new(app.clone()));
    let mut unsent = Vec::new();
    let committed = async {
        CheckpointCommit::enlist(&frame, &instance, &addition)?;
        for (call, command) in steps {
            match frame.run(Box::pin(send(&instance, call, &command))).await {
                Ok(sent) => addition.entries.lock().push(sent),
                Err(failure) => unsent.extend(
                    AttemptError::from_failure(failure, MessageKind::Command, &[])
                        .pop()
                        .map(|it| (call, it)),
                ),
            }
        }
        let scope = frame.take_or_open_scope();
        commit::commit(&scope, &after, &[Arc::clone(&causation)]).await
    };
    let committed = committed.await;
    after.run().await;
    match committed {
        Err(failure) if !addition.is_refused.load(Ordering::Relaxed) => {
            let interruption = causation.interruption().unwrap_or(Interruption::TransactionLost);
            Err(Setback(AttemptError::of_toolkit(failure), interruption))
        }
        _ => Ok(unsent),
    }
}

/// Starts a step's job in the current frame's unit of work.
async fn send(instance: &LiveInstance, call: u32, command: &StepCommand) -> Result<Entry, Failure> {
    let LiveInstance { app, record, .. } = instance;
    let token = MessageId::generate();
    let mut message = NewMessage::new(command.ty, command.decode()?);
    message.stamps.add(Follower { workflow: record.workflow.clone(), instance: record.id, token });
    let bus = ResolvedBus { app: app.clone(), index: app.bus_for(command.ty) };
    Ok(Entry::Sent { call, job: job::start(bus, message).await?.id, token })
}
