//! The stored side of workflows. An instance is a job that also has a record of its own, a history and a
//! mailbox.
//!
//! Senders add to the mailbox, and never lock the instance. Each addition commits with a [`WakeUp`].

mod record;
mod wake_up;

use std::sync::Arc;

use futures_util::future::OptionFuture;

pub use self::record::WorkflowState;
pub(crate) use self::record::{
    Change, Checkpoint, Follower, HistoryRow, InstanceFilter, InstanceRecord, Intake, JobOutcome,
    Known, Mail, NewInstance, Saved, StateChange, stored_json,
};
pub(crate) use self::wake_up::WakeUp;
use super::{JobName, Jobs, ReadAhead, WorkflowStore};
use crate::LOG;
use crate::message::MessageId;
use crate::transport::digest::derived_id;
use crate::transport::{Queue, TransportResult};

/// How many rows of its history come with an instance's record. A new instance has fewer.
pub(super) const FIRST_ROWS: u32 = 2;

/// An instance's record, and some of its history.
pub(crate) type Loaded = (InstanceRecord, Vec<HistoryRow>);

/// The queue of the workflow `name`.
pub(crate) fn queue_of<'a>(queues: &'a [Arc<Queue>], name: &str) -> Option<&'a Arc<Queue>> {
    queues.iter().find(|queue| queue.settings.workflow == Some(name))
}

impl Jobs {
    /// The id of the instance with this key. A start inside a unit of work knows it before the commit.
    pub(crate) fn instance_id(&self, workflow: &str, key: &str) -> MessageId {
        derived_id(&[&self.key_name(workflow), key])
    }

    /// Makes one call to the store, which runs to its end.
    pub(crate) async fn with_workflows<T, F>(
        self: &Arc<Self>,
        call: impl FnOnce(Arc<dyn WorkflowStore>) -> F,
    ) -> TransportResult<T>
    where
        T: Send + 'static,
        F: Future<Output = TransportResult<T>> + Send + 'static,
    {
        self.call(|jobs| call(jobs.backend())).await
    }

    /// Reads an instance that has not expired, with the rest of its history.
    pub(crate) async fn load_instance(
        self: &Arc<Self>,
        id: MessageId,
        known: Known,
    ) -> TransportResult<Option<Loaded>> {
        let loaded = self.instances.submit((id, known)).await?;
        self.with_whole_history(loaded, known).await
    }

    /// Like [`load_instance`](Self::load_instance), but it takes what has been read `ahead`, if that is recent. It also
    /// returns a time before the read.
    pub(crate) async fn load_for_turn(
        self: &Arc<Self>,
        id: MessageId,
        known: Known,
        ahead: Option<ReadAhead>,
    ) -> TransportResult<(Option<Loaded>, i64)> {
        let ahead = ahead.filter(|_| matches!(known, Known::Nothing)).map(ReadAhead::into_instance);
        if let Some((loaded, at)) = OptionFuture::from(ahead).await.flatten() {
            return Ok((self.with_whole_history(Some(loaded), known).await?, at));
        }
        let now = self.now();
        Ok((self.load_instance(id, known).await?, now))
    }

    async fn with_whole_history(
        self: &Arc<Self>,
        loaded: Option<Loaded>,
        known: Known,
    ) -> TransportResult<Option<Loaded>> {
        let Some((record, mut rows)) = loaded.filter(|(record, _)| self.is_current(record)) else {
            return Ok(None);
        };
        let (run, first) = (record.run, known.first_wanted(record.run).unwrap_or(0));
        let mut has_more = rows.len() == FIRST_ROWS as usize;
        while has_more {
            let from = first.saturating_add(rows.len().try_into().unwrap_or(u32::MAX));
            let page = self.with_workflows(|store| async move { store.history(run, from).await });
            let page = page.await?;
            has_more = !page.is_empty();
            rows.extend(page);
        }
        Ok(Some((record, rows)))
    }

    /// An instance's record, unless it has none or that has expired.
    pub(crate) async fn instance(
        self: &Arc<Self>,
        id: MessageId,
    ) -> TransportResult<Option<InstanceRecord>> {
        Ok(self.load_instance(id, Known::All).await?.map(|(record, _)| record))
    }

    /// Like [`instance`](Self::instance), for any job. It creates no table for one that is no workflow's.
    pub(crate) async fn instance_for_job(
        self: &Arc<Self>,
        id: MessageId,
    ) -> TransportResult<Option<InstanceRecord>> {
        match self.records.submit(JobName::of(id)).await?.and_then(|job| job.details.workflow) {
            Some(_) => self.instance(id).await,
            None => Ok(None),
        }
    }

    /// Whether an instance has not expired.
    pub(crate) fn is_current(&self, record: &InstanceRecord) -> bool {
        record.ended_at.is_none_or(|at| self.is_retained(at))
    }

    /// Stores starts and mail that belong to no transaction. Concurrent callers share one. If that fails, as
    /// when one of them meets a lock, each tries alone, which is safe since a repeat has no effect.
    pub(crate) async fn take_in(self: &Arc<Self>, intakes: Vec<Intake>) -> TransportResult<()> {
        if self.intakes.submit(intakes.clone()).await.is_ok() {
            return Ok(());
        }
        let now = self.now();
        self.with_workflows(|store| async move { store.take_in(&intakes, now, true).await }).await
    }

    /// Tells this process's workers that a commit has added to a workflow's queue.
    pub(crate) fn notify_workflow(&self, workflow: &str) {
        if let Some(queue) = queue_of(&self.config.queues, workflow) {
            queue.notify_workers();
        }
    }

    /// Stores a checkpoint that belongs to no unit of work.
    pub(crate) async fn save_checkpoint(
        self: &Arc<Self>,
        checkpoint: Checkpoint,
    ) -> TransportResult<Saved> {
        self.call(|jobs| async move {
            let saved = jobs.backend().save(&checkpoint).await?;
            jobs.tell_saved(&checkpoint, saved);
            Ok(saved)
        })
        .await
    }

    /// Wakes those in this process for whom a committed checkpoint has news.
    pub(crate) fn tell_saved(&self, checkpoint: &Checkpoint, saved: Saved) {
        if checkpoint.wakes || !checkpoint.timers.is_empty() {
            self.notify_workflow(&checkpoint.workflow);
        }
        checkpoint.replies.iter().for_each(|mail| self.notify_workflow(&mail.workflow));
        if let (Saved::Whole { .. }, Some(ending)) =
            (saved, checkpoint.change.as_ref().and_then(Change::ending))
        {
            self.tell_ended(JobName::of(checkpoint.instance), ending.clone());
        }
    }

    /// Takes timers out of their queue. One that is left only causes a needless wake-up.
    pub(crate) async fn withdraw_timers(self: &Arc<Self>, workflow: &str, ids: Vec<MessageId>) {
        let Some(queue) = self.config.timers.get(workflow).cloned() else { return };
        let ids: Vec<String> = ids.iter().map(ToString::to_string).collect();
        let withdrawn = self.call_briefly(|_| async move { queue.withdraw(&ids).await });
        if let Err(error) = withdrawn.await {
            tracing::debug!(target: LOG, workflow, %error, "cannot withdraw timers that are no longer needed");
        }
    }
}
