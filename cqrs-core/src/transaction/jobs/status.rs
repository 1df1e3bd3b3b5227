//! Reads a job's state, and ends it from outside its worker: cancelled, replaced or expired.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{try_join, try_join_all};

use super::Jobs;
use super::record::{Details, Ending, JobName, JobState, NoteName, NoteWrite, Record};
use crate::LOG;
use crate::clock::later;
use crate::message::MessageId;
use crate::transport::{TransportResult, units};

/// What is known about a job at one moment.
pub(crate) struct Snapshot {
    pub(crate) message: String,
    /// The workflow whose instance it is.
    pub(crate) workflow: Option<String>,
    pub(crate) state: JobState,
    pub(crate) progress: Option<String>,
    pub(crate) created_at: i64,
    /// When the job expires unless it has started.
    pub(crate) start_by: Option<i64>,
    pub(crate) end: Option<(Ending, i64)>,
}

impl Jobs {
    /// The record of a job, unless it has none or that has expired.
    pub(crate) async fn visible_record(&self, id: MessageId) -> TransportResult<Option<Record>> {
        let record = self.records.submit(JobName::of(id)).await?;
        Ok(record.filter(|record| record.end.as_ref().is_none_or(|(_, at)| self.is_retained(*at))))
    }

    /// As [`JobStore::records_before`](super::store::JobStore::records_before). It creates no table.
    pub(crate) async fn records_before(
        self: &Arc<Self>,
        before: JobName,
        most: usize,
    ) -> TransportResult<Vec<(JobName, JobState)>> {
        self.call(|jobs| async move {
            match jobs.backend().is_in_use(true).await? {
                true => jobs.backend().records_before(before, most).await,
                false => Ok(Vec::new()),
            }
        })
        .await
    }

    pub(super) fn is_retained(&self, ended_at: i64) -> bool {
        later(ended_at, self.config.retention.jobs) > self.now()
    }

    /// Reads a job. If it waits although it can no longer run, this ends it, since its worker may not
    /// see it for a long time. With `is_late`, its time to start counts as over.
    pub(crate) async fn snapshot(
        self: &Arc<Self>,
        id: MessageId,
        is_late: bool,
    ) -> TransportResult<Option<Snapshot>> {
        let name = JobName::of(id);
        let Some(mut record) = self.visible_record(id).await? else { return Ok(None) };
        let is_open = record.end.is_none();
        let is_late = (is_late && record.details.workflow.is_none())
            || record.details.start_by.is_some_and(|time| self.now() >= time);
        let is_replaced = match record.details.key.clone().filter(|_| is_open) {
            Some(key) => self.keys.submit(key).await?.is_some_and(|key| !key.admits(id)),
            None => false,
        };
        let notes =
            (self.notes.submit(NoteName::Run(name)), self.notes.submit(NoteName::Progress(name)));
        let (run, progress) = try_join(notes.0, notes.1).await?;
        let is_running = run.as_ref().is_some_and(|note| note.is_live);

        if is_open && !is_running {
            let ending = match is_replaced {
                true => Some(Ending::replaced()),
                false => (is_late && run.is_none()).then(Ending::expired),
            };
            if let Some(ending) = ending {
                let open = record.clone();
                self.call_briefly(
                    |jobs| async move { jobs.end_from_outside(id, &open, ending).await },
                )
                .await?;
            }
            // The job may also have ended, and given up its mark, since its record was read.
            record = self.visible_record(id).await?.unwrap_or(record);
        }
        let state = match &record.end {
            Some((ending, _)) => ending.state,
            None if is_running => JobState::Running,
            None => JobState::Waiting,
        };
        Ok(Some(Snapshot {
            state,
            progress: progress.map(|note| note.text),
            start_by: record.details.start_by.filter(|_| run.is_none()),
            message: record.message,
            workflow: record.details.workflow,
            created_at: record.created_at,
            end: record.end,
        }))
    }

    /// Ends a job unless it has ended, and frees what its message holds.
    async fn end_from_outside(
        &self,
        id: MessageId,
        record: &Record,
        ending: Ending,
    ) -> TransportResult<()> {
        let (name, state) = (JobName::of(id), ending.state);
        let ending = ending.followed_by(record.details.follower.clone().map(Arc::new).as_ref());
        if self.end(name, ending).await? != Some(state) {
            return Ok(());
        }
        self.watcher.cancel(id);
        if let Err(error) = self.free_and_withdraw(id, &record.details).await {
            tracing::debug!(target: LOG, job = %id, %error, "cannot withdraw the message of a job that has ended; a worker will drop it");
        }
        Ok(())
    }

    async fn free_and_withdraw(&self, id: MessageId, details: &Details) -> TransportResult<()> {
        if let Some(key) = &details.key {
            self.free_key(key.clone(), id).await?;
        }
        if let Some(key) = &details.deduplication
            && let Some(store) = self.config.shared_states.iter().find(|it| key.is_kept_in(it))
        {
            key.free_for(store, id.to_string()).await?;
        }
        if details.start_by.is_some() {
            let mark = NoteName::Run(JobName::of(id));
            self.note_writes.submit(NoteWrite::removal(mark)).await?;
        }
        self.withdraw(vec![id]).await
    }

    /// Takes messages out of their queues, where that is possible. Workers drop the others.
    async fn withdraw(&self, ids: Vec<MessageId>) -> TransportResult<()> {
        let ids: Vec<String> = ids.iter().map(ToString::to_string).collect();
        try_join_all(self.config.withdrawers.iter().map(|queue| queue.withdraw(&ids)))
            .await
            .map(drop)
    }

    /// Ends and withdraws messages whose keys others have taken, apart from those that are running.
    pub(super) async fn drop_replaced(
        self: &Arc<Self>,
        ids: Vec<MessageId>,
    ) -> TransportResult<()> {
        let plain = try_join_all(ids.into_iter().map(|id| async move {
            TransportResult::Ok(self.snapshot(id, false).await?.is_none().then_some(id))
        }));
        let plain: Vec<MessageId> = plain.await?.into_iter().flatten().collect();
        if plain.is_empty() { Ok(()) } else { self.withdraw(plain).await }
    }

    /// Cancels a job that was open when it was last read. Returns whether it is now cancelled, or for a
    /// workflow, whether that will compensate and end.
    pub(crate) async fn cancel(self: &Arc<Self>, id: MessageId) -> TransportResult<bool> {
        if self.has_one_writer() {
            self.request_cancel(id).await?;
        }
        self.call_briefly(|jobs| async move { jobs.carry_out_cancel(id).await }).await?;
        let Some(record) = self.records.submit(JobName::of(id)).await? else { return Ok(false) };
        if record.details.workflow.is_some() {
            let instance = self.instance(id).await?;
            return Ok(instance.is_some_and(|it| it.is_cancelled || it.state.is_cancellable()));
        }
        let ending = record.end.map(|(it, _)| it).filter(|it| it.state == JobState::Cancelled);
        if let Some(ending) = &ending {
            self.watcher.cancel(id);
            self.waiters.wake(JobName::of(id), Some(ending.clone()));
        }
        Ok(ending.is_some())
    }

    /// Stores a request to cancel, which a worker carries out if this process does not get that far.
    pub(super) async fn request_cancel(&self, id: MessageId) -> TransportResult<()> {
        let (name, text) = (NoteName::Cancel(id), String::new());
        let request =
            NoteWrite { name, text, lease: Duration::ZERO, lifetime: units::MAX_DURATION };
        self.note_writes.submit(request).await.map(drop)
    }

    /// Cancels the job or the group `id`, and then removes the request for that.
    pub(super) async fn carry_out_cancel(self: &Arc<Self>, id: MessageId) -> TransportResult<()> {
        let record = self.records.submit(JobName::of(id)).await?;
        match &record {
            Some(Record { details: Details { workflow: Some(workflow), .. }, .. }) => {
                self.backend().cancel_instance(workflow, id).await?;
                self.notify_workflow(workflow);
            }
            Some(record) => self.end_from_outside(id, record, Ending::cancelled()).await?,
            None => self.cancel_members(id).await?,
        }
        if record.is_none() || self.has_one_writer() {
            self.note_writes.submit(NoteWrite::removal(NoteName::Cancel(id))).await?;
        }
        Ok(())
    }
}
