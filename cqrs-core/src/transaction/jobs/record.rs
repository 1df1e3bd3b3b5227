//! What is stored about jobs, keys of `Replace` and groups, whichever store keeps it.

// The code that `derive(Stamp)` generates has unused imports. The lint ignores them only in other
// crates, where the macros count as external.
#![allow(unused_imports)]

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};

use super::workflows::{Follower, Mail, NewInstance};
use crate::codec::Packet;
use crate::message::text::{ascii_json, clip};
use crate::message::{MessageId, ParseIdError};
use crate::transaction::DeduplicationHeader;

/// The most of an error's text that a record keeps.
const MAX_ERROR_BYTES: usize = 4096;

/// How far a job has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum JobState {
    /// It is in its queue: new, delayed, or between two attempts.
    Waiting,
    /// A worker is running its handler.
    Running,
    /// Its handler has succeeded, and its writes have committed.
    Succeeded,
    /// It has failed for good, and its message goes to the failure store.
    Failed,
    /// It was cancelled, replaced, or dropped as a duplicate.
    Cancelled,
    /// It had not started when its [`Expires`](crate::jobs::Expires) ran out.
    Expired,
}

impl JobState {
    /// Whether this is one of the four final states.
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Waiting | Self::Running)
    }
}

impl fmt::Display for JobState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Waiting => "waiting",
            Self::Running => "running",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Expired => "expired",
        })
    }
}

/// The name of a job's record: its message's id, or for a member of a group, the group's id and the
/// member's number. As text, the members of a group sort together, by their numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct JobName {
    pub(crate) id: MessageId,
    pub(crate) member: Option<u32>,
}

impl JobName {
    pub(crate) fn of(id: MessageId) -> Self {
        Self { id, member: None }
    }

    pub(crate) fn member(group: MessageId, number: u32) -> Self {
        Self { id: group, member: Some(number) }
    }

    pub(crate) fn group(self) -> Option<MessageId> {
        self.member.map(|_| self.id)
    }
}

impl fmt::Display for JobName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.fmt(f)?;
        self.member.map_or(Ok(()), |number| write!(f, "/{number:010}"))
    }
}

impl Serialize for JobName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl FromStr for JobName {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        match text.split_once('/').map(|(id, number)| (id, number.parse())) {
            Some((id, Ok(number))) => Ok(Self::member(id.parse()?, number)),
            _ => text.parse().map(Self::of),
        }
    }
}

/// How a job has ended.
#[derive(Clone)]
pub(crate) struct Ending {
    pub(crate) state: JobState,
    /// JSON: the result of a job that has succeeded, and otherwise a text that says why not.
    pub(crate) json: Arc<str>,
    /// The instance of a workflow that is told of it, in the same commit.
    pub(crate) follower: Option<Arc<Follower>>,
}

impl Ending {
    pub(crate) fn succeeded(result: Arc<str>) -> Self {
        Self { state: JobState::Succeeded, json: result, follower: None }
    }

    pub(crate) fn because(state: JobState, why: &str) -> Self {
        let json = serde_json::Value::from(clip(why, MAX_ERROR_BYTES)).to_string();
        Self { state, json: ascii_json(json).into(), follower: None }
    }

    pub(crate) fn cancelled() -> Self {
        Self::because(JobState::Cancelled, "it was cancelled")
    }

    pub(crate) fn replaced() -> Self {
        Self::because(JobState::Cancelled, "it was replaced, or withdrawn by its key")
    }

    pub(crate) fn expired() -> Self {
        Self::because(JobState::Expired, "it had not started in time")
    }

    pub(crate) fn followed_by(self, follower: Option<&Arc<Follower>>) -> Self {
        Self { follower: follower.cloned(), ..self }
    }

    /// The mail for the follower, if there is one.
    pub(crate) fn result(&self, now: i64) -> Option<Mail> {
        Some(self.follower.as_ref()?.result(self, now))
    }

    /// Why the job has not succeeded.
    pub(crate) fn reason(&self) -> Option<String> {
        (self.state != JobState::Succeeded).then(|| serde_json::from_str(&self.json).ok())?
    }
}

/// A job's record. Times are in Unix milliseconds, by the clock of the app that wrote them.
#[derive(Clone)]
pub(crate) struct Record {
    /// The command's name on the wire.
    pub(crate) message: String,
    pub(crate) details: Details,
    pub(crate) created_at: i64,
    /// How the job has ended, and when.
    pub(crate) end: Option<(Ending, i64)>,
}

impl Record {
    /// The record of a new instance's job.
    pub(crate) fn of_instance(start: &NewInstance, now: i64) -> Self {
        let details = Details { workflow: Some(start.workflow.to_owned()), ..Details::default() };
        Self { message: start.message.to_owned(), details, created_at: now, end: None }
    }
}

/// What somebody other than the job's worker needs in order to end it. As JSON, it is stored data.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Details {
    /// The end of its `Expires`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) start_by: Option<i64>,
    /// Its key of `Replace`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) deduplication: Option<DeduplicationHeader>,
    /// The instance whose step it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) follower: Option<Follower>,
    /// The workflow whose instance it is. Only that instance ends it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) workflow: Option<String>,
}

/// Which messages with one key of `Replace` may still run.
#[derive(Clone, Copy, Default)]
pub(crate) struct KeyState {
    /// The latest message, unless it has been withdrawn or has ended.
    pub(crate) holder: Option<MessageId>,
    /// An earlier one whose longest wait had passed when it would have been replaced.
    pub(crate) overdue: Option<MessageId>,
    /// When the holder's longest wait ends. It is unset once the holder has started.
    pub(crate) overdue_at: Option<i64>,
}

impl KeyState {
    pub(crate) fn admits(&self, id: MessageId) -> bool {
        self.holder == Some(id) || self.overdue == Some(id)
    }
}

/// A worker's change to a key. It applies only if the key still admits the message.
pub(crate) struct KeyUpdate {
    pub(crate) key: String,
    pub(crate) id: MessageId,
    /// Whether the message has ended. Otherwise it has started.
    pub(crate) has_ended: bool,
}

/// How many of a group's members have ended in each way. The handler of the group's final command
/// finds it among its stamps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, cqrs_macros::Stamp)]
#[stamp(name = "cqrs.group")]
pub struct GroupOutcome {
    pub(crate) id: MessageId,
    pub(crate) total: u64,
    pub(crate) succeeded: u64,
    pub(crate) failed: u64,
    pub(crate) cancelled: u64,
    pub(crate) expired: u64,
}

impl GroupOutcome {
    pub(crate) fn new(id: MessageId, counts: impl IntoIterator<Item = (JobState, u64)>) -> Self {
        let mut all = Self { id, total: 0, succeeded: 0, failed: 0, cancelled: 0, expired: 0 };
        for (state, count) in counts {
            all.total += count;
            match state {
                JobState::Succeeded => all.succeeded += count,
                JobState::Failed => all.failed += count,
                JobState::Cancelled => all.cancelled += count,
                JobState::Expired => all.expired += count,
                JobState::Waiting | JobState::Running => {}
            }
        }
        all
    }

    /// The group's id.
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// How many members the group has.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The members whose handlers have succeeded.
    pub fn succeeded(&self) -> u64 {
        self.succeeded
    }

    /// The members that have failed for good.
    pub fn failed(&self) -> u64 {
        self.failed
    }

    /// The members that were cancelled, replaced, or dropped as duplicates.
    pub fn cancelled(&self) -> u64 {
        self.cancelled
    }

    /// The members that had not started in time.
    pub fn expired(&self) -> u64 {
        self.expired
    }

    /// The members that have yet to end. For the final command, there are none.
    pub fn pending(&self) -> u64 {
        self.total.saturating_sub(self.succeeded + self.failed + self.cancelled + self.expired)
    }
}

/// A group's record.
#[derive(Clone)]
pub(crate) struct GroupRecord {
    pub(crate) size: u32,
    pub(crate) done: Option<FinalCommand>,
    /// The counts once every member has ended, and when that was found.
    pub(crate) end: Option<(GroupOutcome, i64)>,
}

/// The command that is queued when every member of a group has ended.
#[derive(Clone)]
pub(crate) struct FinalCommand {
    /// Names its transport, so that only an app with that queue sends it.
    pub(crate) destination: String,
    pub(crate) packet: Packet,
    pub(crate) delay: Duration,
}

/// The name of a note: something about a job that changes while its handler's transaction may be
/// open, and so is kept apart from its record.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum NoteName {
    /// The job has started. The note is live while its handler runs.
    Run(JobName),
    /// Its text is the job's latest progress.
    Progress(JobName),
    /// It is live while a message with this key of `Replace` runs. Its text names that run.
    Lock(String),
    /// The job or the group with this id is to be cancelled.
    Cancel(MessageId),
}

#[derive(Clone)]
pub(crate) struct Note {
    pub(crate) text: String,
    /// Whether its lease lasts.
    pub(crate) is_live: bool,
}

/// Replaces a note. A live [`NoteName::Lock`] is replaced only by a note with the same text.
pub(crate) struct NoteWrite {
    pub(crate) name: NoteName,
    pub(crate) text: String,
    pub(crate) lease: Duration,
    /// How long the note is kept. Zero removes it.
    pub(crate) lifetime: Duration,
}

impl NoteWrite {
    pub(crate) fn removal(name: NoteName) -> Self {
        Self { name, text: String::new(), lease: Duration::ZERO, lifetime: Duration::ZERO }
    }
}
