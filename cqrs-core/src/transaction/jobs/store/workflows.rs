//! The operations on stored workflows that take a transaction of their own.

use async_trait::async_trait;

use crate::message::MessageId;
use crate::transaction::jobs::workflows::{
    Checkpoint, HistoryRow, InstanceFilter, InstanceRecord, Intake, Known, Loaded, Mail, Saved,
    WorkflowState,
};
use crate::transport::TransportResult;

/// The number of instances of a workflow that wait for an operator, in one state and parked by one code.
pub(crate) struct StuckCount {
    pub(crate) workflow: String,
    pub(crate) state: WorkflowState,
    pub(crate) parked_by: String,
    pub(crate) count: u64,
}

/// `now` is by the app's clock. Expired instances are returned too, until they have been deleted.
#[async_trait]
pub(crate) trait WorkflowStore: Send + Sync {
    /// Whether anything can have been stored. This creates no table.
    async fn may_have_instances(&self) -> TransportResult<bool>;

    /// Each instance with the first rows that its reader lacks, up to `FIRST_ROWS`.
    async fn load(&self, wanted: &[(MessageId, Known)]) -> TransportResult<Vec<Option<Loaded>>>;

    /// One page of a history.
    async fn history(&self, run: MessageId, from: u32) -> TransportResult<Vec<HistoryRow>>;

    /// An instance's oldest unread mail, of one kind or else of any.
    async fn mail(
        &self,
        instance: MessageId,
        kind: Option<&str>,
        most: usize,
    ) -> TransportResult<Vec<Mail>>;

    /// The newest instances that match.
    async fn list(
        &self,
        filter: &InstanceFilter,
        most: usize,
    ) -> TransportResult<Vec<InstanceRecord>>;

    /// One page of the instances in a state that has not ended, in the order of their ids.
    async fn in_state(
        &self,
        state: WorkflowState,
        after: MessageId,
    ) -> TransportResult<Vec<InstanceRecord>>;

    async fn stuck_counts(&self) -> TransportResult<Vec<StuckCount>>;

    /// Without `waits`, it fails if it meets a lock that is held for long.
    async fn take_in(&self, intakes: &[Intake], now: i64, waits: bool) -> TransportResult<()>;

    async fn save(&self, checkpoint: &Checkpoint) -> TransportResult<Saved>;

    /// Marks an instance as cancelled and wakes it, unless it is past that.
    async fn cancel_instance(&self, workflow: &str, id: MessageId) -> TransportResult<()>;

    /// Deletes the instances and the mail that have expired. Returns the workflow of each event that
    /// no instance has claimed.
    async fn purge_workflows(&self, now: i64) -> TransportResult<Vec<String>>;
}
