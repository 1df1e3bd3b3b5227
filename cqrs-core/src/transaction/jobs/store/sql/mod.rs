//! The records of jobs in a SQL database. `docs/formats.md` describes the tables.
//!
//! They are created when a job is first used, or on MySQL before the first transaction. The notes are rows of `cqrs_shared`: on a server in
//! the same database, and on SQLite in a file of their own, which no handler's transaction locks.

mod groups;
mod keys;
mod notes;
mod records;
mod workflows;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream};
use tokio::sync::oneshot;

use super::{JobStore, Retention, are_open};
use crate::db::{Access, Connection, Database, Layout, Schema, purge, purge_where, sql, transact};
use crate::message::{BusError, ErrorKind, MessageId};
use crate::transaction::AppDatabase;
use crate::transaction::jobs::record::{
    Ending, GroupOutcome, GroupRecord, JobName, JobState, KeyState, KeyUpdate, Note, NoteName,
    NoteWrite, Record,
};
use crate::transaction::jobs::writes::Plan;
use crate::transport::{Outgoing, Queue, TransportResult, io};

/// The channel on which PostgreSQL tells that jobs have ended.
const ANNOUNCEMENTS: &str = "cqrs_job_records";

/// The `expires_at` of a row that is not yet to be deleted.
const NEVER_EXPIRES: i64 = i64::MAX;

/// The `expires_at` of a row that has just ended. A cancelled message may still be in its queue, and its
/// worker has to find the row. So the retention, which is `{}`, begins only when that is due.
fn expiry(retention: &str) -> String {
    format!("CASE WHEN due_at > @now THEN due_at ELSE @now END + {retention}")
}

pub(crate) struct SqlJobStore {
    /// The database whose transactions write new records, together with their messages.
    pub(crate) app_database: Arc<AppDatabase>,
    pub(crate) tables: Arc<Database>,
    notes: Arc<Database>,
    retention: Retention,
    /// The payload of its announcements. It ignores those, since its app wakes its own waiters directly.
    signature: String,
}

/// On SQLite, keeps new requests to cancel from being stored until it is dropped. So a transaction that
/// ends a job either knows of a request, or has committed before it.
#[derive(Default)]
pub(crate) struct RequestFreeze {
    requests: Vec<MessageId>,
    _thaw: Option<oneshot::Sender<()>>,
}

impl RequestFreeze {
    pub(crate) fn is_cancelled(&self, name: JobName) -> bool {
        self.requests.contains(&name.id)
    }
}

impl SqlJobStore {
    pub(crate) fn new(app_database: Arc<AppDatabase>, retention: Retention) -> Self {
        let internal = &app_database.internal;
        let database = |source, tables: &[(&str, Layout)], auto_setup| {
            Arc::new(Database::new(source, Schema::of(tables), auto_setup))
        };
        let notes = match &internal.source.beside {
            Some(beside) => database(beside("-jobs"), &[(Schema::SHARED, Layout::Shared)], true),
            None => Arc::clone(internal),
        };
        let tables = database(internal.source.clone(), &Schema::JOBS, internal.auto_setup);
        Self {
            app_database,
            tables,
            notes,
            retention,
            signature: MessageId::generate().to_string(),
        }
    }

    pub(super) fn has_one_writer(&self) -> bool {
        self.tables.source.dialect.has_one_writer
    }

    /// Makes sure that the tables exist, for a caller with a transaction on `db`.
    async fn check_for(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        if self.tables.is_checked() {
            return Ok(());
        }
        if self.has_one_writer() {
            return self.tables.check_within(db).await;
        }
        self.check().await.map_err(|error| sqlx::Error::InvalidArgument(error.to_string()))
    }

    /// Makes sure that the tables exist.
    pub(crate) async fn check(&self) -> Result<(), BusError> {
        if self.tables.is_checked() {
            return Ok(());
        }
        let tables = Arc::clone(&self.tables);
        let checked = io::run(async move { tables.check().await }).await;
        checked.map_err(|error| {
            BusError::caused(ErrorKind::Database, "cannot keep the records of jobs", error)
        })
    }

    /// In the caller's transaction, locks `keys`, and stores what `plan` makes of their present state.
    pub(crate) async fn write(
        &self,
        db: &mut dyn Connection,
        keys: &[String],
        plan: impl FnOnce(Vec<KeyState>) -> Plan + Send,
        now: i64,
    ) -> sqlx::Result<()> {
        self.check_for(db).await?;
        let Plan { records, keys, groups } = plan(keys::lock(db, keys).await?);
        records::insert(db, &records, self.retention.jobs).await?;
        let ended = records.iter().filter_map(|(name, it, _)| Some((*name, it.end.clone()?.0)));
        self.post_results(db, &ended.collect::<Vec<_>>(), now).await?;
        keys::store(db, &keys, self.retention.jobs).await?;
        for (id, group) in &groups {
            groups::insert(db, *id, group).await?;
        }
        Ok(())
    }

    /// In the caller's transaction, ends the jobs. Returns false if one has ended or been cancelled, and
    /// then the caller has to roll back. It keeps `freeze` until its commit.
    pub(crate) async fn end_in(
        &self,
        db: &mut dyn Connection,
        endings: &[(JobName, Ending)],
        freeze: &RequestFreeze,
        now: i64,
    ) -> sqlx::Result<bool> {
        Ok(!endings.iter().any(|(name, _)| freeze.is_cancelled(*name))
            && self.end_and_post(db, endings, now, true).await?)
    }

    async fn end_and_post(
        &self,
        db: &mut dyn Connection,
        endings: &[(JobName, Ending)],
        now: i64,
        is_in_unit: bool,
    ) -> sqlx::Result<bool> {
        let has_ended_all = records::end(db, endings, self.retention.jobs, now, is_in_unit).await?;
        self.post_results(db, endings, now).await.map(|()| has_ended_all)
    }

    /// The caller must hold the database's write lock, or it could make requests wait for that.
    pub(crate) async fn freeze_requests(&self) -> TransportResult<RequestFreeze> {
        if !self.has_one_writer() {
            return Ok(RequestFreeze::default());
        }
        let (thaw, mut thawed) = oneshot::channel::<()>();
        let (found, requests) = oneshot::channel();
        let notes = Arc::clone(&self.notes);
        let holding = io::runtime()?.spawn(async move {
            let mut found = Some(found);
            transact!(notes, Access::Write, |db| async {
                let requests = notes::cancel_requests(db).await?;
                if found.take().is_some_and(|found| found.send(requests).is_ok()) {
                    let _ = (&mut thawed).await;
                }
                Ok(())
            })
        });
        match requests.await {
            Ok(requests) => Ok(RequestFreeze { requests, _thaw: Some(thaw) }),
            Err(_) => Err(holding.await.ok().and_then(Result::err).unwrap_or_else(io::interrupted)),
        }
    }

    async fn read_records(&self, names: &[JobName]) -> TransportResult<Vec<Option<Record>>> {
        transact!(self.tables, Access::Read, |db| records::read(db, names))
    }

    pub(crate) async fn close(&self) {
        let all = [Arc::clone(&self.tables), Arc::clone(&self.notes)];
        if self.app_database.is_only_for_jobs {
            self.app_database.close().await;
        }
        let closing = async move {
            futures_util::future::join_all(all.iter().map(|database| database.close())).await
        };
        let _ = io::run(io::close(closing)).await;
    }
}

#[async_trait]
impl JobStore for SqlJobStore {
    /// On SQLite, a job with a request to cancel counts as cancelled, although its record may have to
    /// wait for the write lock.
    async fn records(&self, names: &[JobName], now: i64) -> TransportResult<Vec<Option<Record>>> {
        let requests =
            if self.has_one_writer() { self.cancel_requests().await? } else { Vec::new() };
        let mut records = self.read_records(names).await?;
        for (name, record) in names.iter().zip(&mut records) {
            if let Some(record) = record
                .as_mut()
                .filter(|it| it.details.workflow.is_none() && requests.contains(&name.id))
            {
                record.end.get_or_insert_with(|| (Ending::cancelled(), now));
            }
        }
        Ok(records)
    }

    async fn records_before(
        &self,
        before: JobName,
        most: usize,
    ) -> TransportResult<Vec<(JobName, JobState)>> {
        transact!(self.tables, Access::Read, |db| records::before(db, before, most))
    }

    /// Usually all are, and a count shows that without reading any row.
    async fn are_open(&self, names: &[JobName], now: i64) -> TransportResult<Vec<bool>> {
        let has_requests = self.has_one_writer() && !self.cancel_requests().await?.is_empty();
        if !has_requests
            && transact!(self.tables, Access::Read, |db| records::are_all_open(db, names))?
        {
            return Ok(vec![true; names.len()]);
        }
        self.records(names, now).await.map(are_open)
    }

    async fn end(
        &self,
        endings: &[(JobName, Ending)],
        now: i64,
    ) -> TransportResult<Vec<Option<JobState>>> {
        let mut freeze = RequestFreeze::default();
        let has_ended_all = transact!(self.tables, Access::Write, |db| async {
            // After a conflict, the lock of the last try has to go first.
            freeze = RequestFreeze::default();
            freeze = self.freeze_requests().await.map_err(std::io::Error::other)?;
            if !endings.iter().any(|(name, _)| freeze.is_cancelled(*name)) {
                return self.end_and_post(db, endings, now, false).await;
            }
            let heed = |(name, ending): &(JobName, Ending)| match freeze.is_cancelled(*name) {
                true => (*name, Ending::cancelled().followed_by(ending.follower.as_ref())),
                false => (*name, ending.clone()),
            };
            let endings: Vec<_> = endings.iter().map(heed).collect();
            self.end_and_post(db, &endings, now, false).await.map(|_| false)
        })?;
        drop(freeze);
        if has_ended_all {
            return Ok(endings.iter().map(|(_, ending)| Some(ending.state)).collect());
        }
        let names: Vec<JobName> = endings.iter().map(|(name, _)| *name).collect();
        let records = self.read_records(&names).await?;
        Ok(records.into_iter().map(|record| Some(record?.end?.0.state)).collect())
    }

    async fn keys(&self, keys: &[String]) -> TransportResult<Vec<Option<KeyState>>> {
        transact!(self.tables, Access::Read, |db| keys::read(db, keys, ""))
    }

    async fn update_keys(&self, updates: &[KeyUpdate]) -> TransportResult<()> {
        transact!(self.tables, Access::Write, |db| keys::update(db, updates, self.retention.jobs))
    }

    async fn notes(&self, names: &[NoteName]) -> TransportResult<Vec<Option<Note>>> {
        transact!(self.notes, Access::Read, |db| notes::read(db, names))
    }

    async fn write_notes(&self, writes: &[NoteWrite]) -> TransportResult<Vec<bool>> {
        let is_request = |write: &NoteWrite| matches!(write.name, NoteName::Cancel(_));
        let access =
            if writes.iter().any(is_request) { Access::Write } else { Access::RelaxedWrite };
        transact!(self.notes, access, |db| notes::write(db, writes))
    }

    async fn cancel_requests(&self) -> TransportResult<Vec<MessageId>> {
        transact!(self.notes, Access::Read, |db| notes::cancel_requests(db))
    }

    async fn group(&self, id: MessageId) -> TransportResult<Option<GroupRecord>> {
        transact!(self.tables, Access::Read, |db| groups::read(db, id))
    }

    async fn open_groups(&self, after: MessageId, most: usize) -> TransportResult<Vec<MessageId>> {
        transact!(self.tables, Access::Read, |db| groups::open(db, after, most))
    }

    async fn first_open_member(&self, id: MessageId, from: u32) -> TransportResult<Option<u32>> {
        transact!(self.tables, Access::Read, |db| groups::first_open_member(db, id, from))
    }

    async fn count_members(&self, id: MessageId, size: u32) -> TransportResult<GroupOutcome> {
        transact!(self.tables, groups::access(size.into()), |db| groups::count_members(db, id))
    }

    async fn cancel_members(
        &self,
        id: MessageId,
        numbers: Range<u32>,
        now: i64,
    ) -> TransportResult<()> {
        transact!(self.tables, Access::Write, |db| groups::cancel_members(
            db,
            id,
            numbers.clone(),
            now
        ))
    }

    async fn end_group(
        &self,
        outcome: &GroupOutcome,
        done: Option<(&Arc<Queue>, &Outgoing)>,
        now: i64,
    ) -> TransportResult<bool> {
        self.app_database.check().await?;
        let access = groups::access(outcome.total());
        let last_due = transact!(self.tables, access, |db| groups::last_due(db, outcome.id))?;
        let has_ended_it = transact!(self.tables, Access::Write, |db| async {
            let has_ended_it = groups::end(db, outcome, last_due, self.retention.jobs, now).await?;
            if let Some((queue, message)) = done.filter(|_| has_ended_it) {
                self.app_database.rows_for(queue).insert(db, std::slice::from_ref(message)).await?;
            }
            Ok(has_ended_it)
        })?;
        if let Some((queue, _)) = done.filter(|_| has_ended_it) {
            self.app_database.wake(queue).await;
        }
        Ok(has_ended_it)
    }

    async fn is_in_use(&self, may_ask: bool) -> TransportResult<bool> {
        if self.tables.is_checked() || !may_ask {
            return Ok(self.tables.is_checked());
        }
        self.app_database.has_jobs().await
    }

    async fn purge(&self, _: i64) -> TransportResult<()> {
        groups::purge(&self.tables).await?;
        purge_where(&self.tables, Schema::JOB_RECORDS, &format!("state <> {}", records::OPEN))
            .await?;
        purge(&self.tables, Schema::JOB_KEYS).await?;
        purge(&self.notes, Schema::SHARED).await
    }

    fn announces(&self) -> bool {
        self.app_database.uses_notify()
    }

    /// A transaction that only notifies does not wait for the disk.
    async fn announce(&self) -> TransportResult<()> {
        let notify =
            || sql("SELECT pg_notify(?, ?)").bind(ANNOUNCEMENTS).bind(self.signature.as_str());
        transact!(self.tables, Access::SingleWrite, |db| db.change(notify())).map(drop)
    }

    fn announcements(&self) -> BoxStream<'static, ()> {
        let own = self.signature.clone();
        match self.tables.source.listen.as_ref().filter(|_| self.announces()) {
            Some(listen) => {
                listen(ANNOUNCEMENTS.to_owned(), Box::new(move |payload| payload != own))
            }
            None => Box::pin(stream::pending()),
        }
    }
}
