//! An instance during a turn, and the checkpoints that are made of it.
//!
//! A step's result goes to the function inside the step's transaction, so that the calls which follow from it,
//! or the end, need no commit of their own. If that commit fails, the function has seen what never happened.
//! The instance is then stale, and is loaded again.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Delivery;
use crate::bus::AppRef;
use crate::message::MessageId;
use crate::telemetry::metrics;
use crate::transaction::jobs::Jobs;
use crate::transaction::jobs::workflows::{
    Change, Checkpoint, InstanceRecord, Saved, StateChange, WorkflowState, stored_json,
};
use crate::worker::LOG;
use crate::workflows::definition::Workflow;
use crate::workflows::history::{Cancel, Conclusion, Entry};
use crate::workflows::replay::Execution;

/// What a turn shares with its commits.
pub(super) struct LiveInstance {
    pub(super) app: AppRef,
    pub(super) jobs: Arc<Jobs>,
    pub(super) workflow: Arc<Workflow>,
    /// As it was loaded.
    pub(super) record: InstanceRecord,
    pub(super) lease_lost: CancellationToken,
    /// Held from the making of a checkpoint to the end of its commit. It is taken inside the transaction, since on
    /// SQLite the other order would be a deadlock.
    pub(super) saving: Arc<tokio::sync::Mutex<()>>,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    pub(super) execution: Execution,
    /// The state in the stored record.
    pub(super) stored: WorkflowState,
    pub(super) saved_length: u32,
    /// The calls before this number are in the stored history, or would be made again just as they are.
    pub(super) safe_calls: u32,
    pub(super) is_cancelled: bool,
    /// Whether a step has committed since a cancel was last looked for.
    pub(super) may_be_cancelled: bool,
    pub(super) is_stale: bool,
    /// Whether this run is over for this worker: it has ended, restarted or been parked.
    pub(super) has_left: bool,
    /// The ids of the mail that has been used, and has yet to be marked as read.
    pub(super) read: Vec<MessageId>,
    ended_timers: Vec<MessageId>,
}

/// A checkpoint whose commit is under way.
pub(super) struct Draft {
    pub(super) checkpoint: Checkpoint,
    next_call: u32,
    ended_timers: Vec<MessageId>,
}

impl LiveInstance {
    pub(super) fn new(
        delivery: Delivery<'_>,
        record: InstanceRecord,
        execution: Execution,
    ) -> Arc<Self> {
        let state = State {
            stored: record.state,
            saved_length: execution.length(),
            safe_calls: if execution.is_unsaved_repeatable() {
                execution.progress.next_call
            } else {
                0
            },
            is_cancelled: record.is_cancelled,
            may_be_cancelled: false,
            is_stale: false,
            has_left: false,
            read: Vec::new(),
            ended_timers: Vec::new(),
            execution,
        };
        Arc::new(Self {
            app: delivery.attempt.context.app.clone(),
            jobs: Arc::clone(delivery.jobs),
            workflow: Arc::clone(delivery.workflow),
            record,
            lease_lost: delivery.attempt.message.lost.clone(),
            saving: Arc::default(),
            state: state.into(),
        })
    }

    pub(super) fn into_execution(self: Arc<Self>) -> Option<Execution> {
        Some(Arc::into_inner(self)?.state.into_inner().execution)
    }

    pub(super) fn record(&self, state: &mut State, entry: Entry) {
        state.execution.record(&self.app, entry, self.jobs.now());
    }

    /// Whether a transaction sees only what had committed when it began. A step's then cannot change the record.
    fn keeps_snapshot(&self) -> bool {
        self.jobs.database().is_some_and(|database| database.has_snapshot_isolation())
    }

    /// The change that the instance's record is due for.
    pub(super) fn next_change(&self, state: &State) -> Option<Change> {
        let State { execution, stored, .. } = state;
        let change = match (execution.fault(), execution.progress.conclusion()) {
            (Some(why), _) => StateChange {
                parked_by: self.workflow.code.clone(),
                ..StateChange::new(WorkflowState::Parked, &why)
            },
            (_, Some(Conclusion::End(end, why, ending))) => {
                StateChange { ending: Some(ending), ..StateChange::new(end, &why) }
            }
            (_, Some(Conclusion::Restart(input))) => {
                let first = Entry::Started {
                    input,
                    headers: execution.start.headers.clone(),
                    is_restart: true,
                };
                return Some(Change::Restart(MessageId::generate(), stored_json(&[first])));
            }
            _ => {
                let is_compensating = execution.progress.is_compensating();
                let current = if is_compensating {
                    WorkflowState::Compensating
                } else {
                    WorkflowState::Running
                };
                (current != *stored).then(|| StateChange::new(current, ""))?
            }
        };
        Some(Change::State(StateChange {
            is_cancelled: execution.progress.cancel != Cancel::None,
            ..change
        }))
    }

    /// Makes the next checkpoint. A step's holds nothing that its transaction may be too old to change.
    pub(super) fn draft(&self, state: &mut State, is_for_step: bool) -> Draft {
        let is_end = |change: &Change| change.ending().is_some() && !self.keeps_snapshot();
        let change = self.next_change(state).filter(|change| !is_for_step || is_end(change));
        if let Some(Change::State(StateChange { state: WorkflowState::Parked, reason, .. })) =
            &change
        {
            self.record(state, Entry::Parked { reason: reason.clone() });
        }
        let execution = &mut state.execution;
        let mut checkpoint = Checkpoint::new(
            &self.record,
            execution.length(),
            execution.time().max(self.jobs.now()),
        );
        let (mut next_call, mut ended_timers) = (state.safe_calls, Vec::new());
        if execution.has_unsaved() || change.is_some() {
            let unsaved = execution.take_unsaved();
            (checkpoint.entries, checkpoint.timers) = (Some(unsaved.entries), unsaved.new_timers);
            (next_call, ended_timers) = (unsaved.next_call, unsaved.ended_timers);
        }
        if !is_for_step {
            checkpoint.read = std::mem::take(&mut state.read);
        }
        checkpoint.wakes = matches!(change, Some(Change::Restart(..)));
        Draft { checkpoint: Checkpoint { change, ..checkpoint }, next_call, ended_timers }
    }

    /// Takes note that a checkpoint has committed.
    pub(super) fn confirm(
        &self,
        Draft { checkpoint, next_call, ended_timers }: Draft,
        saved: Saved,
        is_for_step: bool,
    ) {
        let name = self.workflow.spec.name;
        tracing::debug!(target: LOG, workflow = name, instance = %self.record.id, checkpoint = checkpoint.position, "a workflow has committed");
        let mut state = self.state.lock();
        if checkpoint.position == 1
            && checkpoint.entries.is_some()
            && !state.execution.start.is_restart
        {
            metrics::count_started(name, 1);
        }
        (state.saved_length, state.safe_calls) =
            (checkpoint.position + u32::from(checkpoint.entries.is_some()), next_call);
        state.ended_timers.extend(ended_timers);
        match (saved, &checkpoint.change) {
            (Saved::WithoutChange, _) => state.is_cancelled = true,
            (_, Some(Change::Restart(..))) => state.has_left = true,
            (_, Some(Change::State(change))) => {
                state.stored = change.state;
                state.has_left = change.ending.is_some() || change.state == WorkflowState::Parked;
                report(name, self.record.id, change);
            }
            _ => {}
        }
        match saved {
            Saved::Whole { is_cancelled: Some(is_cancelled) } if !self.keeps_snapshot() => {
                state.is_cancelled |= is_cancelled
            }
            _ => state.may_be_cancelled |= is_for_step,
        }
        drop(state);
        self.jobs.tell_saved(&checkpoint, saved);
    }

    pub(super) async fn withdraw_ended_timers(&self) {
        let ids = std::mem::take(&mut self.state.lock().ended_timers);
        if !ids.is_empty() {
            self.jobs.withdraw_timers(self.workflow.spec.name, ids).await;
        }
    }
}

impl State {
    pub(super) fn is_all_saved(&self) -> bool {
        !self.execution.has_unsaved() && self.saved_length == self.execution.length()
    }
}

/// Logs and counts a change of state.
fn report(
    workflow: &'static str,
    instance: MessageId,
    StateChange { state, reason, .. }: &StateChange,
) {
    match state {
        WorkflowState::Parked => {
            tracing::error!(target: LOG, workflow, %instance, %reason, "a workflow is parked")
        }
        WorkflowState::CompensationFailed => {
            tracing::error!(target: LOG, workflow, %instance, %reason, "a workflow's compensation has failed for good; `workflows retry` runs it again");
        }
        WorkflowState::Failed => {
            tracing::warn!(target: LOG, workflow, %instance, %reason, "a workflow has failed")
        }
        _ => {}
    }
    if state.has_ended() {
        metrics::count_ended(workflow, state.as_str(), 1);
    }
}

/// The checkpoint that parks an instance which crashes its process.
pub(super) fn after_crashes(
    delivery: Delivery<'_>,
    record: &InstanceRecord,
    position: u32,
) -> Checkpoint {
    let why = "its process has died several times while it ran alone, each time at the same point; deploy other code, or use `workflows retry`";
    let change = StateChange {
        parked_by: delivery.workflow.crashing_code(),
        ..StateChange::new(WorkflowState::Parked, why)
    };
    report(delivery.workflow.spec.name, record.id, &change);
    Checkpoint {
        entries: Some(stored_json(&[Entry::Parked { reason: why.to_owned() }])),
        change: Some(Change::State(change)),
        ..Checkpoint::new(record, position, delivery.jobs.now())
    }
}
