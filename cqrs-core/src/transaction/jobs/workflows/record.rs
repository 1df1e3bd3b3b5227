//! What is stored about the instances of workflows, whichever store keeps it.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::message::text::{MAX_NAME_BYTES, ascii_json, clip, printable};
use crate::message::{MessageId, Stamp, stamp::StampType};
use crate::transaction::jobs::{Ending, JobState};

/// How far an instance of a workflow has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WorkflowState {
    /// Its function has not returned. It may be running a step, sleeping or waiting.
    Running,
    /// It has failed or was cancelled, and its compensations are running.
    Compensating,
    /// It cannot go on with the code that is deployed, and waits for other code or for an operator.
    Parked,
    /// A compensation has failed for good, and waits for an operator. The others have run.
    CompensationFailed,
    /// Its function has returned a result.
    Succeeded,
    /// Its function has returned an error, and its compensations have run.
    Failed,
    /// It was cancelled, and its compensations have run.
    Cancelled,
    /// An operator has stopped it, without compensations.
    Terminated,
}

impl WorkflowState {
    /// A state's index is its stored code.
    pub(crate) const ALL: [Self; 8] = [
        Self::Running,
        Self::Compensating,
        Self::Parked,
        Self::CompensationFailed,
        Self::Succeeded,
        Self::Failed,
        Self::Cancelled,
        Self::Terminated,
    ];

    /// Whether this is one of the four final states, in which an instance expires.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Cancelled | Self::Terminated)
    }

    pub(crate) fn is_cancellable(self) -> bool {
        matches!(self, Self::Running | Self::Parked)
    }

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Compensating => "compensating",
            Self::Parked => "parked",
            Self::CompensationFailed => "compensation_failed",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Terminated => "terminated",
        }
    }
}

impl fmt::Display for WorkflowState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// An instance's record. Its job has the same id. Times are in Unix milliseconds, by the app's clock.
#[derive(Clone)]
pub(crate) struct InstanceRecord {
    pub(crate) id: MessageId,
    pub(crate) workflow: String,
    /// The key as operators may see it.
    pub(crate) key: String,
    /// Names the current history. A restart changes it.
    pub(crate) run: MessageId,
    pub(crate) state: WorkflowState,
    pub(crate) is_cancelled: bool,
    /// Why it is parked, or has not succeeded.
    pub(crate) reason: String,
    /// Names the code that has parked it.
    pub(crate) parked_by: String,
    /// How many of its events it has not read before its end.
    pub(crate) dropped_events: u64,
    pub(crate) created_at: i64,
    pub(crate) ended_at: Option<i64>,
    pub(crate) has_mail: bool,
}

/// Which instances an operator asks for.
#[derive(Clone, Default)]
pub(crate) struct InstanceFilter {
    pub(crate) workflow: Option<String>,
    /// If it is empty, any state will do.
    pub(crate) states: Vec<WorkflowState>,
    pub(crate) created_before: Option<i64>,
}

/// One row of a history: the entries that one commit has added, as a JSON array.
#[derive(Clone)]
pub(crate) struct HistoryRow {
    pub(crate) at: i64,
    pub(crate) entries: Arc<str>,
}

/// How much of an instance's history its reader has already.
#[derive(Clone, Copy)]
pub(crate) enum Known {
    Nothing,
    /// This many rows of this run.
    Rows(MessageId, u32),
    /// It wants only the record.
    All,
}

impl Known {
    /// The position of the first row of `run` that the reader lacks.
    pub(crate) fn first_wanted(self, run: MessageId) -> Option<u32> {
        match self {
            Self::All => None,
            Self::Rows(known, count) if known == run => Some(count),
            _ => Some(0),
        }
    }
}

/// A start. It has no effect if the instance exists.
#[derive(Clone)]
pub(crate) struct NewInstance {
    pub(crate) id: MessageId,
    pub(crate) workflow: &'static str,
    pub(crate) key: String,
    pub(crate) run: MessageId,
    /// The name of the message that starts it.
    pub(crate) message: &'static str,
    /// The first row of its history.
    pub(crate) entries: Arc<str>,
}

impl NewInstance {
    pub(crate) fn record(&self, now: i64) -> InstanceRecord {
        InstanceRecord {
            id: self.id,
            workflow: self.workflow.to_owned(),
            key: self.key.clone(),
            run: self.run,
            state: WorkflowState::Running,
            is_cancelled: false,
            reason: String::new(),
            parked_by: String::new(),
            dropped_events: 0,
            created_at: now,
            ended_at: None,
            has_mail: false,
        }
    }
}

/// Something in an instance's mailbox: an event, the result of a job, or a request for its own result.
/// Of two with one id, only the first is kept.
#[derive(Clone)]
pub(crate) struct Mail {
    pub(crate) workflow: String,
    pub(crate) instance: MessageId,
    pub(crate) id: MessageId,
    pub(crate) kind: String,
    /// JSON, whose form depends on the kind.
    pub(crate) body: Arc<str>,
    pub(crate) stored_at: i64,
}

impl Mail {
    /// The kind whose body is a [`JobOutcome`].
    pub(crate) const RESULT: &str = "result";
    /// The kind whose body is a [`Follower`].
    pub(crate) const FOLLOW: &str = "follow";

    pub(crate) fn kind_of_event(name: &str) -> String {
        format!("event {}", clip(name, MAX_NAME_BYTES))
    }

    pub(crate) fn is_event(&self) -> bool {
        self.kind.starts_with("event ")
    }
}

/// The instance that waits for a job, which is a routed step or a child. As JSON, it is stored data.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Follower {
    pub(crate) workflow: String,
    pub(crate) instance: MessageId,
    /// The id of the mail with the result.
    pub(crate) token: MessageId,
}

impl Stamp for Follower {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Follower");
}

/// How a followed job has ended. As JSON, it is stored data.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum JobOutcome {
    Succeeded(Box<RawValue>),
    Failed(String),
}

impl Follower {
    /// The mail that tells the follower how its job has ended.
    pub(crate) fn result(&self, ending: &Ending, now: i64) -> Mail {
        let outcome = match RawValue::from_string(ending.json.to_string()) {
            Ok(json) if ending.state == JobState::Succeeded => JobOutcome::Succeeded(json),
            _ => JobOutcome::Failed(ending.reason().unwrap_or_default()),
        };
        Mail {
            workflow: self.workflow.clone(),
            instance: self.instance,
            id: self.token,
            kind: Mail::RESULT.to_owned(),
            body: stored_json(&outcome),
            stored_at: now,
        }
    }
}

/// The JSON of one of the toolkit's own values, in a form that every database takes.
pub(crate) fn stored_json(value: &impl Serialize) -> Arc<str> {
    ascii_json(serde_json::to_string(value).unwrap_or_default()).into()
}

/// What a sender's commit stores for a workflow.
#[derive(Clone)]
pub(crate) enum Intake {
    Start(NewInstance),
    Mail(Mail),
}

impl Intake {
    pub(crate) fn workflow(&self) -> &str {
        match self {
            Self::Start(start) => start.workflow,
            Self::Mail(mail) => &mail.workflow,
        }
    }
}

/// All that one commit stores for a running instance.
#[derive(Clone)]
pub(crate) struct Checkpoint {
    pub(crate) workflow: String,
    pub(crate) instance: MessageId,
    pub(crate) run: MessageId,
    /// The history's length before it. Only one checkpoint commits at each position, so a worker that has
    /// lost its lease cannot repeat a step.
    pub(crate) position: u32,
    pub(crate) at: i64,
    /// The new row. Only a checkpoint that changes nothing but mail has none.
    pub(crate) entries: Option<Arc<str>>,
    /// The id and the deadline of each new timer.
    pub(crate) timers: Vec<(MessageId, i64)>,
    /// The ids of the mail that has been read.
    pub(crate) read: Vec<MessageId>,
    pub(crate) dropped_events: u64,
    /// Mail for other instances.
    pub(crate) replies: Vec<Mail>,
    pub(crate) change: Option<Change>,
    /// Whether a worker has to look at the instance again at once.
    pub(crate) wakes: bool,
    /// Whether it takes the first free position from its own on, and so overtakes a worker that is running steps.
    pub(crate) is_forced: bool,
}

impl Checkpoint {
    /// One that stores nothing.
    pub(crate) fn new(record: &InstanceRecord, position: u32, at: i64) -> Self {
        Self {
            workflow: record.workflow.clone(),
            instance: record.id,
            run: record.run,
            position,
            at,
            entries: None,
            timers: Vec::new(),
            read: Vec::new(),
            dropped_events: 0,
            replies: Vec::new(),
            change: None,
            wakes: false,
            is_forced: false,
        }
    }
}

/// A change to an instance's record.
#[derive(Clone)]
pub(crate) enum Change {
    State(StateChange),
    /// Replaces the history with one that has this run and this first row.
    Restart(MessageId, Arc<str>),
}

#[derive(Clone)]
pub(crate) struct StateChange {
    pub(crate) state: WorkflowState,
    pub(crate) reason: String,
    pub(crate) parked_by: String,
    pub(crate) is_cancelled: bool,
    /// Ends the instance's job too, unless that has ended.
    pub(crate) ending: Option<Ending>,
}

impl StateChange {
    pub(crate) fn new(state: WorkflowState, reason: &str) -> Self {
        const MAX_REASON_BYTES: usize = 4096;
        let reason = printable(&clip(reason, MAX_REASON_BYTES));
        Self { state, reason, parked_by: String::new(), is_cancelled: false, ending: None }
    }
}

impl Change {
    /// Whether a cancel that comes first keeps it from being made, since it would skip the compensations.
    pub(crate) fn yields_to_cancel(&self) -> bool {
        !matches!(self, Self::State(change) if change.state != WorkflowState::Succeeded)
    }

    pub(crate) fn ending(&self) -> Option<&Ending> {
        if let Self::State(change) = self { change.ending.as_ref() } else { None }
    }
}

/// What has become of a [`Checkpoint`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Saved {
    /// It is stored. Some databases say at no cost whether the instance has been cancelled.
    Whole { is_cancelled: Option<bool> },
    /// It is stored without its change, since the instance has been cancelled.
    WithoutChange,
    /// Nothing is stored, since somebody else has extended or replaced the history.
    Conflict,
}
