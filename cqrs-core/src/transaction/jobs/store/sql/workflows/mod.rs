//! The instances of workflows in a SQL database. `docs/formats.md` describes the tables.

mod history;
mod instances;
mod mail;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_trait::async_trait;

use super::{RequestFreeze, SqlJobStore, records};
use crate::db::{Access, Connection, Database, Statement, millis, transact};
use crate::message::MessageId;
use crate::transaction::jobs::record::{Ending, JobName, Record};
use crate::transaction::jobs::store::{JobStore, StuckCount, WorkflowStore};
use crate::transaction::jobs::workflows::{
    Change, Checkpoint, FIRST_ROWS, HistoryRow, InstanceFilter, InstanceRecord, Intake, Known,
    Loaded, Mail, Saved, WakeUp, WorkflowState,
};
use crate::transport::{Outgoing, TransportResult};

impl SqlJobStore {
    fn workflow_tables(&self) -> &Database {
        &self.app_database.workflows
    }

    async fn send(
        &self,
        db: &mut dyn Connection,
        workflow: &str,
        messages: &[Outgoing],
    ) -> sqlx::Result<()> {
        self.app_database.rows_for_workflow(workflow).insert(db, messages).await
    }

    /// Sends one wake-up to each of these instances.
    async fn wake(
        &self,
        db: &mut dyn Connection,
        instances: BTreeSet<(&str, MessageId)>,
    ) -> sqlx::Result<()> {
        let mut by_workflow: BTreeMap<&str, Vec<Outgoing>> = BTreeMap::new();
        for (workflow, id) in instances {
            by_workflow.entry(workflow).or_default().push(WakeUp::of(id).message());
        }
        for (workflow, messages) in by_workflow {
            self.send(db, workflow, &messages).await?;
        }
        Ok(())
    }

    async fn post(&self, db: &mut dyn Connection, all: &[Mail], now: i64) -> sqlx::Result<()> {
        mail::insert(db, &all.iter().collect::<Vec<_>>(), now, self.retention.mail).await?;
        self.wake(db, all.iter().map(|mail| (&*mail.workflow, mail.instance)).collect()).await
    }

    /// Tells the followers of jobs how those have ended. It has to follow the statement that ends them: if
    /// another ending has come first, so has its mail.
    pub(super) async fn post_results(
        &self,
        db: &mut dyn Connection,
        endings: &[(JobName, Ending)],
        now: i64,
    ) -> sqlx::Result<()> {
        let results: Vec<Mail> = endings.iter().filter_map(|(_, it)| it.result(now)).collect();
        self.post(db, &results, now).await
    }

    /// Stores starts and mail, in the caller's transaction.
    pub(crate) async fn take_in_on(
        &self,
        db: &mut dyn Connection,
        intakes: &[Intake],
        now: i64,
    ) -> sqlx::Result<()> {
        let (mut starts, mut all_mail) = (BTreeMap::new(), Vec::new());
        for intake in intakes {
            match intake {
                Intake::Start(start) => _ = starts.entry(start.id).or_insert(start),
                Intake::Mail(mail) => all_mail.push(mail),
            }
        }
        let expired_at = now.saturating_sub(millis(self.retention.jobs));
        let new = instances::insert(db, starts.into_values().collect(), now, expired_at).await?;
        let jobs: Vec<_> = new
            .iter()
            .map(|it| (JobName::of(it.id), Record::of_instance(it, now), Duration::ZERO))
            .collect();
        records::insert(db, &jobs, self.retention.jobs).await?;
        history::begin(db, &new.iter().map(|it| (it.run, &*it.entries)).collect::<Vec<_>>(), now)
            .await?;
        mail::insert(db, &all_mail, now, self.retention.mail).await?;
        let mut woken: BTreeSet<_> = new.iter().map(|it| (it.workflow, it.id)).collect();
        woken.extend(all_mail.iter().map(|mail| (&*mail.workflow, mail.instance)));
        self.wake(db, woken).await
    }

    /// Stores a checkpoint, in the caller's transaction. The caller keeps the freeze until its commit.
    pub(crate) async fn save_on(
        &self,
        db: &mut dyn Connection,
        checkpoint: &Checkpoint,
    ) -> sqlx::Result<(Saved, RequestFreeze)> {
        let Checkpoint { workflow, instance, at, .. } = checkpoint;
        let (saved, freeze) = self.append_and_change(db, checkpoint).await?;
        if saved == Saved::Conflict {
            return Ok((saved, freeze));
        }
        mail::mark_read(db, *instance, &checkpoint.read).await?;
        if checkpoint.dropped_events > 0 {
            instances::count_dropped(db, *instance, checkpoint.dropped_events).await?;
        }
        self.post(db, &checkpoint.replies, *at).await?;
        let timers = checkpoint.timers.iter().map(|timer| WakeUp::timer(*instance, *timer, *at));
        let wake_up = checkpoint.wakes.then(|| WakeUp::retry(*instance).message());
        let messages: Vec<Outgoing> = timers.chain(wake_up).collect();
        if !messages.is_empty() {
            self.send(db, workflow, &messages).await?;
        }
        Ok((saved, freeze))
    }

    /// Stores all of a checkpoint or nothing, in a transaction of the toolkit's own.
    async fn save_alone(
        &self,
        db: &mut dyn Connection,
        mut checkpoint: Checkpoint,
    ) -> sqlx::Result<Saved> {
        // A try takes one statement, and a worker's step a whole transaction.
        const MAX_FORCED_TRIES: u32 = 200;
        for _ in 0..if checkpoint.is_forced { MAX_FORCED_TRIES } else { 1 } {
            match self.save_on(db, &checkpoint).await?.0 {
                Saved::Conflict => checkpoint.position += 1,
                Saved::WithoutChange => {
                    db.script(&format!("ROLLBACK; {}", db.dialect().begin_own())).await?;
                    break;
                }
                saved => return Ok(saved),
            }
        }
        Ok(Saved::Conflict)
    }

    /// Stores a checkpoint's row, and its change to the instance.
    async fn append_and_change(
        &self,
        db: &mut dyn Connection,
        checkpoint: &Checkpoint,
    ) -> sqlx::Result<(Saved, RequestFreeze)> {
        let Checkpoint { instance, entries, change, at, .. } = checkpoint;
        let (job, retention) = (JobName::of(*instance), self.retention.jobs);
        let update = |change| instances::change(checkpoint, change, retention);
        let end_job = |ending| records::end_one(job, ending, retention, *at);
        let (mut saved, mut freeze) =
            (Saved::Whole { is_cancelled: None }, RequestFreeze::default());
        if db.dialect().chains_writes
            && let (Some(entries), Some(change)) = (entries, change)
            && let Some(ending) = change.ending()
        {
            let writes = [history::insert(checkpoint, entries), update(change), end_job(ending)];
            return Ok(match db.number(Statement::chain(writes)).await? {
                Some(2..) => (saved, freeze),
                Some(1) => (Saved::WithoutChange, freeze),
                _ => (Saved::Conflict, freeze),
            });
        }
        if let Some(entries) = entries {
            saved = history::append(db, checkpoint, entries).await?;
        }
        let Some(change) = change.as_ref().filter(|_| saved != Saved::Conflict) else {
            return Ok((saved, freeze));
        };
        if change.yields_to_cancel() {
            freeze = self.freeze_requests().await.map_err(std::io::Error::other)?;
        }
        if freeze.is_cancelled(job) || db.change(update(change)).await? == 0 {
            return Ok((Saved::WithoutChange, freeze));
        }
        if let Change::Restart(run, entries) = change {
            history::delete(db, checkpoint.run).await?;
            history::begin(db, &[(*run, entries)], *at).await?;
        }
        if let Some(ending) = change.ending() {
            db.change(end_job(ending)).await?;
        }
        Ok((saved, freeze))
    }
}

async fn load(
    db: &mut dyn Connection,
    wanted: &[(MessageId, Known)],
) -> sqlx::Result<Vec<Option<Loaded>>> {
    let ids: Vec<MessageId> = wanted.iter().map(|(id, _)| *id).collect();
    let found = instances::read(db, &ids).await?;
    let first_wanted = |(record, (_, known)): (&Option<InstanceRecord>, &(MessageId, Known))| {
        let run = record.as_ref()?.run;
        Some((run, known.first_wanted(run)?))
    };
    let from: Vec<_> = found.iter().zip(wanted).map(first_wanted).collect();
    let runs: Vec<_> = from.iter().flatten().copied().collect();
    let mut rows = history::first_rows(db, &runs).await?.into_iter();
    let with_rows = |(record, from): (Option<InstanceRecord>, Option<_>)| {
        Some((record?, from.and_then(|_| rows.next()).unwrap_or_default()))
    };
    Ok(found.into_iter().zip(from).map(with_rows).collect())
}

#[async_trait]
impl WorkflowStore for SqlJobStore {
    async fn may_have_instances(&self) -> TransportResult<bool> {
        self.workflow_tables().exists().await
    }

    /// On SQLite, an instance with a request to cancel counts as cancelled, although its record may have to
    /// wait for the write lock.
    async fn load(&self, wanted: &[(MessageId, Known)]) -> TransportResult<Vec<Option<Loaded>>> {
        let requests =
            if self.has_one_writer() { self.cancel_requests().await? } else { Vec::new() };
        let mut all = transact!(self.workflow_tables(), Access::Read, |db| load(db, wanted))?;
        for (record, _) in all.iter_mut().flatten() {
            record.is_cancelled |= record.state.is_cancellable() && requests.contains(&record.id);
        }
        Ok(all)
    }

    async fn history(&self, run: MessageId, from: u32) -> TransportResult<Vec<HistoryRow>> {
        transact!(self.workflow_tables(), Access::Read, |db| history::page(db, run, from))
    }

    async fn mail(
        &self,
        instance: MessageId,
        kind: Option<&str>,
        most: usize,
    ) -> TransportResult<Vec<Mail>> {
        transact!(self.workflow_tables(), Access::Read, |db| mail::unread(db, instance, kind, most))
    }

    async fn list(
        &self,
        filter: &InstanceFilter,
        most: usize,
    ) -> TransportResult<Vec<InstanceRecord>> {
        transact!(self.workflow_tables(), Access::Scan, |db| instances::list(db, filter, most))
    }

    async fn in_state(
        &self,
        state: WorkflowState,
        after: MessageId,
    ) -> TransportResult<Vec<InstanceRecord>> {
        transact!(self.workflow_tables(), Access::Read, |db| instances::in_state(db, state, after))
    }

    async fn stuck_counts(&self) -> TransportResult<Vec<StuckCount>> {
        transact!(self.workflow_tables(), Access::Read, |db| instances::stuck_counts(db))
    }

    async fn take_in(&self, intakes: &[Intake], now: i64, waits: bool) -> TransportResult<()> {
        self.app_database.check().await?;
        let access = if waits { Access::Write } else { Access::WriteUnlessLocked };
        transact!(self.workflow_tables(), access, |db| self.take_in_on(db, intakes, now))
    }

    async fn save(&self, checkpoint: &Checkpoint) -> TransportResult<Saved> {
        self.app_database.check().await?;
        transact!(self.workflow_tables(), Access::Write, |db| self
            .save_alone(db, checkpoint.clone()))
    }

    async fn cancel_instance(&self, workflow: &str, id: MessageId) -> TransportResult<()> {
        self.app_database.check().await?;
        transact!(self.workflow_tables(), Access::Write, |db| async {
            match instances::cancel(db, id).await? {
                true => self.wake(db, [(workflow, id)].into()).await,
                false => Ok(()),
            }
        })
    }

    async fn purge_workflows(&self, _: i64) -> TransportResult<Vec<String>> {
        instances::purge(self.workflow_tables()).await?;
        mail::purge(self.workflow_tables(), self.retention.mail).await
    }
}
