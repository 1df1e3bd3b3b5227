//! Where the records of jobs are kept: in SQL tables, or in memory.

mod memory;
#[cfg(feature = "_sql")]
mod sql;
mod workflows;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream};

pub(crate) use self::memory::MemoryJobStore;
#[cfg(feature = "_sql")]
pub(crate) use self::sql::{RequestFreeze, SqlJobStore};
pub(crate) use self::workflows::{StuckCount, WorkflowStore};
use super::record::{
    Ending, GroupOutcome, GroupRecord, JobName, JobState, KeyState, KeyUpdate, Note, NoteName,
    NoteWrite, Record,
};
use crate::message::MessageId;
use crate::transport::{Outgoing, Queue, TransportResult};

/// How long a store keeps what is no longer in use.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    /// For a job, a group or an instance of a workflow, from its end on.
    pub(crate) jobs: Duration,
    /// For a workflow's event that has been read, or has no instance.
    pub(crate) mail: Duration,
}

/// The operations on stored jobs that take a transaction of their own. Each list of answers is in the
/// order of its questions. `now` is by the app's clock.
#[async_trait]
pub(crate) trait JobStore: WorkflowStore {
    async fn records(&self, names: &[JobName], now: i64) -> TransportResult<Vec<Option<Record>>>;

    /// Up to `most` records whose names come before `before`, the last first. For most jobs that is the
    /// newest first.
    async fn records_before(
        &self,
        before: JobName,
        most: usize,
    ) -> TransportResult<Vec<(JobName, JobState)>>;

    /// Whether each job has a record, and has not ended.
    async fn are_open(&self, names: &[JobName], now: i64) -> TransportResult<Vec<bool>> {
        self.records(names, now).await.map(are_open)
    }

    /// Ends each job that has not ended. Returns the state that each has afterwards.
    async fn end(
        &self,
        endings: &[(JobName, Ending)],
        now: i64,
    ) -> TransportResult<Vec<Option<JobState>>>;

    async fn keys(&self, keys: &[String]) -> TransportResult<Vec<Option<KeyState>>>;

    async fn update_keys(&self, updates: &[KeyUpdate]) -> TransportResult<()>;

    async fn notes(&self, names: &[NoteName]) -> TransportResult<Vec<Option<Note>>>;

    /// Applies the writes in order. Returns false for a lock that somebody else holds.
    async fn write_notes(&self, writes: &[NoteWrite]) -> TransportResult<Vec<bool>>;

    /// The ids in all [`NoteName::Cancel`].
    async fn cancel_requests(&self) -> TransportResult<Vec<MessageId>>;

    async fn group(&self, id: MessageId) -> TransportResult<Option<GroupRecord>>;

    /// Up to `most` groups that have not ended, in the order of their ids, from `after` on.
    async fn open_groups(&self, after: MessageId, most: usize) -> TransportResult<Vec<MessageId>>;

    /// The number of the first member, at or after `from`, that has not ended.
    async fn first_open_member(&self, id: MessageId, from: u32) -> TransportResult<Option<u32>>;

    async fn count_members(&self, id: MessageId, size: u32) -> TransportResult<GroupOutcome>;

    async fn cancel_members(
        &self,
        id: MessageId,
        numbers: Range<u32>,
        now: i64,
    ) -> TransportResult<()>;

    /// Ends a group and queues `done`, in one step. Returns false if the group had ended.
    async fn end_group(
        &self,
        outcome: &GroupOutcome,
        done: Option<(&Arc<Queue>, &Outgoing)>,
        now: i64,
    ) -> TransportResult<bool>;

    /// Whether anything can have been stored. This creates no table. Without `may_ask`, it answers
    /// from what this process knows.
    async fn is_in_use(&self, may_ask: bool) -> TransportResult<bool>;

    /// Deletes what has expired.
    async fn purge(&self, now: i64) -> TransportResult<()>;

    /// Whether the store tells other processes that jobs have ended.
    fn announces(&self) -> bool {
        false
    }

    async fn announce(&self) -> TransportResult<()> {
        Ok(())
    }

    /// Yields once it listens, and then for each [`announce`](Self::announce) of any process.
    fn announcements(&self) -> BoxStream<'static, ()> {
        Box::pin(stream::pending())
    }
}

fn are_open(records: Vec<Option<Record>>) -> Vec<bool> {
    records.into_iter().map(|record| record.is_some_and(|it| it.end.is_none())).collect()
}

/// The store of one app. Each kind joins a unit of work in its own way.
#[derive(Clone)]
pub(crate) enum Store {
    Memory(Arc<MemoryJobStore>),
    #[cfg(feature = "_sql")]
    Sql(Arc<SqlJobStore>),
}

impl Store {
    pub(crate) fn in_memory(retention: Retention, queues: Vec<Arc<Queue>>) -> Self {
        Self::Memory(Arc::new(MemoryJobStore::new(retention, queues)))
    }

    pub(super) fn get(&self) -> Arc<dyn JobStore> {
        match self {
            Self::Memory(store) => Arc::clone(store) as _,
            #[cfg(feature = "_sql")]
            Self::Sql(store) => Arc::clone(store) as _,
        }
    }

    pub(crate) fn memory(&self) -> Option<&MemoryJobStore> {
        match self {
            Self::Memory(store) => Some(store),
            #[cfg(feature = "_sql")]
            Self::Sql(_) => None,
        }
    }

    #[cfg(feature = "_sql")]
    pub(crate) fn sql(&self) -> Option<&Arc<SqlJobStore>> {
        match self {
            Self::Memory(_) => None,
            Self::Sql(store) => Some(store),
        }
    }

    /// Whether a handler's transaction keeps everybody else from writing records.
    pub(super) fn has_one_writer(&self) -> bool {
        match self {
            Self::Memory(_) => false,
            #[cfg(feature = "_sql")]
            Self::Sql(store) => store.has_one_writer(),
        }
    }
}
