//! [`Instance`], the handle with which a program or an operator follows and steers one instance.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;

use super::WorkflowState;
use super::definition::{Workflows, key_json, key_text};
use super::history::{Entry, Progress};
use crate::bus::AppRef;
use crate::clock::system_time;
use crate::message::text::printable;
use crate::message::{BusError, ErrorKind, MessageId};
use crate::telemetry::metrics;
use crate::transaction::jobs::workflows::{
    Change, Checkpoint, InstanceRecord, Known, Loaded, Saved, StateChange, stored_json,
};
use crate::transaction::jobs::{Ending, JobState, Jobs, store_failed};

/// One instance of a workflow. [`App::workflow`](crate::App::workflow) finds one by its key.
///
/// Its methods take effect at once, and do not join the caller's unit of work. Each fails with
/// [`ErrorKind::UnknownJob`] if there is no such instance, and otherwise only if the database is away.
#[derive(Clone)]
pub struct Instance {
    app: AppRef,
    id: Result<MessageId, BusError>,
}

impl Instance {
    pub(crate) fn with_id(app: &AppRef, id: MessageId) -> Self {
        Self { app: app.clone(), id: Ok(id) }
    }

    pub(crate) fn with_key<K: Serialize + 'static>(app: &AppRef, workflow: &str, key: &K) -> Self {
        let id = Workflows::named(app, workflow).and_then(|_| {
            let json = key_json(key).map_err(|error| {
                BusError::caused(ErrorKind::Codec, "cannot make the key", error)
            })?;
            Ok(app
                .jobs_for("a workflow")?
                .instance_id(workflow, &key_text(json.unwrap_or_default())))
        });
        Self { app: app.clone(), id }
    }

    fn jobs(&self) -> Result<&Arc<Jobs>, BusError> {
        self.app.jobs_for("a workflow")
    }

    pub(crate) async fn load(&self, known: Known) -> Result<Loaded, BusError> {
        let (id, jobs) = (self.id.clone()?, self.jobs()?);
        let may_exist =
            jobs.with_workflows(|store| async move { store.may_have_instances().await });
        let loaded = match may_exist.await.map_err(store_failed)? {
            true => jobs.load_instance(id, known).await.map_err(store_failed)?,
            false => None,
        };
        loaded.ok_or_else(|| {
            let text = "there is no such instance: it has not been started, its record has expired, or the key or the id is wrong";
            BusError::new(ErrorKind::UnknownJob, text)
        })
    }

    /// Reads the instance's state, and what it waits for.
    pub async fn status(&self) -> Result<WorkflowStatus, BusError> {
        let (record, rows) = self.load(Known::Nothing).await?;
        Ok(WorkflowStatus::new(record, Some(&Progress::of(&rows))))
    }

    /// Asks the instance to cancel. Its running steps settle, and then its compensations run. Returns false if it
    /// has ended, or is compensating after a failure. A parked one acts on it once it can go on.
    pub async fn cancel(&self) -> Result<bool, BusError> {
        let (record, _) = self.load(Known::All).await?;
        Ok(record.state.is_cancellable()
            && self.jobs()?.cancel(record.id).await.map_err(store_failed)?)
    }

    /// Has a worker try a parked instance again, or run the compensations that have failed. Returns false in any
    /// other state.
    pub async fn retry(&self) -> Result<bool, BusError> {
        self.change(|record, checkpoint| match record.state {
            WorkflowState::Parked => true,
            WorkflowState::CompensationFailed => {
                checkpoint.entries = Some(stored_json(&[Entry::CompensationsRetried]));
                checkpoint.change =
                    Some(Change::State(StateChange::new(WorkflowState::Compensating, "")));
                true
            }
            _ => false,
        })
        .await
    }

    /// Ends the instance now, and runs no compensation. A running step does not commit, and routed steps and children
    /// are cancelled. Its job is cancelled, with `reason`. Returns false if it had ended.
    pub async fn terminate(&self, reason: &str) -> Result<bool, BusError> {
        let reason = if reason.is_empty() {
            "it was terminated".to_owned()
        } else {
            format!("it was terminated: {reason}")
        };
        let has_ended_it = self.change(|record, checkpoint| {
            let change = StateChange::new(WorkflowState::Terminated, &reason);
            let ending = Some(Ending::because(JobState::Cancelled, &change.reason));
            checkpoint.entries =
                Some(stored_json(&[Entry::Terminated { reason: change.reason.clone() }]));
            checkpoint.change = Some(Change::State(StateChange { ending, ..change }));
            checkpoint.is_forced = true;
            !record.state.has_ended()
        });
        has_ended_it.await
    }

    /// Saves the checkpoint that `fill` makes, unless that returns false, and wakes the instance.
    async fn change(
        &self,
        fill: impl Fn(&InstanceRecord, &mut Checkpoint) -> bool,
    ) -> Result<bool, BusError> {
        const MAX_TRIES: u32 = 20;
        let jobs = self.jobs()?;
        for _ in 0..MAX_TRIES {
            let (record, rows) = self.load(Known::Nothing).await?;
            let position = rows.len().try_into().unwrap_or(u32::MAX);
            let mut checkpoint =
                Checkpoint { wakes: true, ..Checkpoint::new(&record, position, jobs.now()) };
            if !fill(&record, &mut checkpoint) {
                return Ok(false);
            }
            let is_end = checkpoint.is_forced;
            if jobs.save_checkpoint(checkpoint).await.map_err(store_failed)? != Saved::Conflict {
                let ended = Workflows::named(&self.app, &record.workflow).ok().filter(|_| is_end);
                ended.into_iter().for_each(|it| {
                    metrics::count_ended(it.spec.name, WorkflowState::Terminated.as_str(), 1)
                });
                return Ok(true);
            }
        }
        Err(BusError::new(
            ErrorKind::Database,
            "the instance keeps changing; pause its workflow, and try again",
        ))
    }
}

impl fmt::Debug for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Instance").field(&self.id.as_ref().ok()).finish()
    }
}

/// An instance at one moment.
#[derive(Clone, Debug, Serialize)]
pub struct WorkflowStatus {
    id: MessageId,
    name: String,
    key: String,
    state: WorkflowState,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_cancelling: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    waiting_for: Vec<String>,
    dropped_events: u64,
    #[serde(serialize_with = "rfc3339")]
    created_at: SystemTime,
    #[serde(skip)]
    ended_at: Option<SystemTime>,
}

fn rfc3339<S: serde::Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_seconds(*time))
}

impl WorkflowStatus {
    pub(crate) fn new(record: InstanceRecord, progress: Option<&Progress>) -> Self {
        let open = progress
            .filter(|_| !record.state.has_ended())
            .into_iter()
            .flat_map(|it| it.open.values());
        Self {
            id: record.id,
            name: printable(&record.workflow),
            key: record.key,
            state: record.state,
            is_cancelling: record.is_cancelled && record.state.is_cancellable(),
            reason: Some(record.reason).filter(|reason| !reason.is_empty()),
            waiting_for: open.map(|open| open.describe()).collect(),
            dropped_events: record.dropped_events,
            created_at: system_time(record.created_at),
            ended_at: record.ended_at.map(system_time),
        }
    }

    /// The instance's id, which is also that of its [`Job`](crate::jobs::Job).
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// The workflow's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The key, for people. It is empty for a workflow without one, and hidden if its field has `#[redact]`.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// How far the instance has come.
    pub fn state(&self) -> WorkflowState {
        self.state
    }

    /// Why it is parked, or has not succeeded.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// A line for people about each step, sleep and wait that is open, with its deadline.
    pub fn waiting_for(&self) -> &[String] {
        &self.waiting_for
    }

    /// How many of its events were dropped, since it had ended without reading them.
    pub fn dropped_events(&self) -> u64 {
        self.dropped_events
    }

    /// When it was started.
    pub fn created_at(&self) -> SystemTime {
        self.created_at
    }

    /// When it ended, if it has.
    pub fn ended_at(&self) -> Option<SystemTime> {
        self.ended_at
    }
}
