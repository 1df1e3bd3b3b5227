//! The app's database: its pool, the toolkit's tables in it, and the transactions of units of work.
//!
//! A transport whose queue is in this database is "local": a unit writes its messages straight into
//! that queue's table. Messages for any other transport go through the outbox.

mod availability;
mod begin;
mod commit;
mod connection;
mod external;
mod holder;
mod keys;
mod leases;
mod lending;
mod options;
mod own_pool;
mod permits;
mod pool;
mod savepoint;
mod session;
mod transaction;

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::{join, join_all};
use tokio::sync::OnceCell;

use self::availability::Availability;
use self::leases::TransactionLeases;
pub use self::options::DatabaseOptions;
use self::permits::UnitPermits;
pub(crate) use self::{
    connection::TxConnection, pool::AppPool, savepoint::Savepoint, transaction::Transaction,
};
use super::jobs::Jobs;
use super::jobs::workflows::queue_of;
use super::outbox::Outbox;
use crate::LOG;
use crate::db::{
    Access, Connection, Database, Dialect, Layout, Schema, has_table, purge, sql, transact,
};
use crate::message::{BusError, ErrorKind};
use crate::stall::Stall;
use crate::transport::sql::{QueueRows, SqlQueue};
use crate::transport::{Endpoint, Queue, SharedState, TransportError, WORKFLOW_TABLE, io};

/// How often a worker deletes expired rows from the inbox and the shared state.
const PURGE_INTERVAL: Duration = Duration::from_secs(30);

/// The app's database, with the outboxes and the local queues in it.
pub(crate) struct AppDatabase {
    pool: AppPool,
    permits: UnitPermits,
    availability: Availability,
    /// `None` on SQLite, and if they are turned off.
    leases: Option<Arc<TransactionLeases>>,
    /// The toolkit's own connections, for the statements that need no table.
    sessions: Arc<Database>,
    /// The toolkit's own connections and tables for the outbox, the inbox and the shared state.
    pub(crate) internal: Arc<Database>,
    /// The toolkit's own connections and tables for the event store, if the app has one.
    pub(crate) events: Option<Arc<Database>>,
    /// The toolkit's own connections and tables for workflows and their jobs.
    pub(crate) workflows: Arc<Database>,
    /// The queues of the app's workflows.
    workflow_queues: Vec<Arc<Queue>>,
    /// The transports whose queues are in this database, each with its table.
    local_queues: Vec<(Arc<Queue>, Arc<SqlQueue>)>,
    /// An outbox for every transport. Even a local one has it, because a sender with other
    /// credentials may not recognize the transport as local.
    outboxes: Vec<Arc<Outbox>>,
    /// The transports whose rows in the outbox this app leaves to other programs.
    foreign_outboxes: OnceLock<Vec<Arc<str>>>,
    local_queues_checked: OnceCell<()>,
    job_tables_tried: OnceCell<()>,
    /// Whether the app has no database, and this is that of all its queues. It has no outbox or inbox.
    pub(super) is_only_for_jobs: bool,
    pub(super) inbox_retention: Duration,
    /// Whether the pool's isolation level keeps a transaction from changing a row that was changed
    /// after it began. It is known from the first transaction on.
    has_snapshot_isolation: OnceLock<bool>,
}

/// The warning for a pool whose commits do not wait for the disk. `fix` is the setting that it lacks.
pub(crate) fn sync_warning(fix: &str) -> String {
    format!(
        "the app's pool commits without waiting for the disk, so a power cut can lose the messages and events of the last transactions; give it {fix}"
    )
}

impl AppDatabase {
    /// Creates the database's handle without connecting. With a `namespace`, no other app on the
    /// database sees this app's outbox.
    pub(crate) fn new(
        pool: AppPool,
        options: DatabaseOptions,
        transports: &[Endpoint],
        event_tables: &[(&str, Layout)],
        namespace: Option<&str>,
    ) -> Self {
        Self::with(pool, options, transports, event_tables, namespace, false)
    }

    /// For an app without a database: the one in which all its queues are, if there is one.
    pub(crate) fn for_jobs(options: DatabaseOptions, transports: &[Endpoint]) -> Option<Self> {
        let first =
            transports.iter().find_map(|transport| transport.capabilities.databases.first())?;
        let pool = AppPool::of_source(first.source.clone());
        let database = Self::with(pool, options, transports, &[], None, true);
        let mut queues = transports.iter().flat_map(|transport| &transport.queue);
        queues.all(|queue| !database.relays_to(queue)).then_some(database)
    }

    fn with(
        pool: AppPool,
        options: DatabaseOptions,
        transports: &[Endpoint],
        event_tables: &[(&str, Layout)],
        namespace: Option<&str>,
        is_only_for_jobs: bool,
    ) -> Self {
        let queues = || transports.iter().filter_map(|transport| transport.queue.clone());
        let local_queues: Vec<_> = transports
            .iter()
            .filter_map(|transport| {
                transport.queue.clone().zip(transport.capabilities.table.clone())
            })
            .filter(|(_, table)| table.database.source.identity == pool.source.identity)
            .collect();
        let auto_setup = options
            .auto_setup
            .unwrap_or_else(|| local_queues.iter().all(|(queue, _)| queue.settings.auto_setup));
        let with = |tables: &[(&str, Layout)]| {
            Arc::new(Database::new(pool.source.clone(), Schema::of(tables), auto_setup))
        };
        let tables = [
            (Schema::OUTBOX, Layout::Messages),
            (Schema::INBOX, Layout::Inbox),
            (Schema::SHARED, Layout::Shared),
        ];
        let internal = with(if is_only_for_jobs { &tables[2..] } else { &tables });
        let shared_states: Arc<[SharedState]> = transports
            .iter()
            .filter_map(Endpoint::shared_state)
            .chain([SharedState::in_database(Arc::clone(&internal))])
            .collect();
        let sessions = Arc::new(Database::new(pool.source.clone(), Schema(Vec::new()), false));
        let lease = options.lease_beside(queues().map(|queue| queue.settings.lease));
        Self {
            permits: UnitPermits::new(&pool),
            availability: Availability::default(),
            leases: lease.and_then(|length| TransactionLeases::new(&sessions, &internal, length)),
            sessions,
            outboxes: queues()
                .filter(|_| !is_only_for_jobs)
                // Only a test app has the queues of its workflows outside its database.
                .filter(|queue| queue.settings.workflow.is_none() || !queue.backend.does_io())
                .map(|queue| Arc::new(Outbox::new(&internal, queue, &shared_states, namespace)))
                .collect(),
            inbox_retention: options.inbox_retention,
            has_snapshot_isolation: OnceLock::new(),
            foreign_outboxes: OnceLock::new(),
            local_queues_checked: OnceCell::new(),
            job_tables_tried: OnceCell::new(),
            is_only_for_jobs,
            events: (!event_tables.is_empty()).then(|| with(event_tables)),
            workflows: with(&[&Schema::JOBS[..], &Schema::WORKFLOWS].concat()),
            workflow_queues: queues().filter(|queue| queue.settings.workflow.is_some()).collect(),
            pool,
            internal,
            local_queues,
        }
    }

    pub(crate) fn shared_state(&self) -> SharedState {
        SharedState::in_database(Arc::clone(&self.internal))
    }

    pub(crate) fn has_driver<DB: 'static>(&self) -> bool {
        self.pool.driver.is::<DB>()
    }

    pub(crate) fn dialect(&self) -> &'static Dialect {
        self.pool.source.dialect
    }

    pub(crate) fn has_snapshot_isolation(&self) -> bool {
        self.has_snapshot_isolation.get() == Some(&true)
    }

    /// Whether a transaction can delete a message from `queue`, even after its lease has been renewed.
    pub(super) fn can_acknowledge(&self, queue: &Queue) -> bool {
        !self.has_snapshot_isolation() && self.local_queue(queue).is_some()
    }

    /// Learns the pool's settings from the first connection that a unit gets.
    async fn inspect(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        if self.has_snapshot_isolation.get().is_some() {
            return Ok(());
        }
        let source = &self.pool.source;
        let dialect = db.dialect();
        source.pool.packet_limit.learn(db).await?;
        if let Some(leases) = &self.leases {
            leases.check_support(db).await?;
        }
        let keeps_snapshot = match dialect.keeps_snapshot {
            Some(query) => db.has_row(query).await?,
            None => false,
        };
        // `build()` has warned about what the pool's options show, but `after_connect` may change
        // more.
        let is_unreported = source.missing_sync.is_none() && !self.databases().is_empty();
        let skips_sync = match dialect.skips_sync.filter(|_| is_unreported) {
            Some(query) => matches!(db.has_row(query).await, Ok(true)),
            None => false,
        };
        if self.has_snapshot_isolation.set(keeps_snapshot).is_ok() && skips_sync {
            tracing::warn!(target: LOG, "{}", sync_warning("`PRAGMA synchronous = FULL`"));
        }
        Ok(())
    }

    /// The queue's table, if it is in this database.
    pub(crate) fn local_queue(&self, queue: &Queue) -> Option<&SqlQueue> {
        self.local_queues
            .iter()
            .find(|(local, _)| local.name == queue.name)
            .map(|(_, table)| &**table)
    }

    fn outbox(&self, queue: &Queue) -> Option<&Arc<Outbox>> {
        self.outboxes.iter().find(|outbox| outbox.queue.name == queue.name)
    }

    pub(crate) fn leave_outboxes_to_others(&self, transports: Vec<Arc<str>>) {
        let _ = self.foreign_outboxes.set(transports);
    }

    /// The outboxes that this app's workers relay.
    fn own_outboxes(&self) -> impl Iterator<Item = &Arc<Outbox>> {
        let foreign = self.foreign_outboxes.get().map_or(&[][..], Vec::as_slice);
        self.outboxes.iter().filter(|outbox| !foreign.contains(&outbox.queue.name))
    }

    /// Where a transaction writes its messages for `queue`: into its table, or else into the outbox.
    pub(super) fn rows_for(&self, queue: &Queue) -> &QueueRows {
        match self.local_queue(queue) {
            Some(table) => &table.rows,
            None => &self.outbox(queue).expect("each transport has an outbox").rows,
        }
    }

    pub(crate) fn has_workflows(&self) -> bool {
        !self.workflow_queues.is_empty()
    }

    /// Where a transaction writes the wake-ups of a workflow, which may be another program's.
    pub(super) fn rows_for_workflow(&self, name: &str) -> Cow<'_, QueueRows> {
        match queue_of(&self.workflow_queues, name) {
            Some(queue) => Cow::Borrowed(self.rows_for(queue)),
            None => Cow::Owned(QueueRows::of_transport(
                self.pool.source.dialect,
                WORKFLOW_TABLE,
                name,
                self.uses_notify(),
            )),
        }
    }

    /// Whether units of work may write to the outbox, the inbox or the shared state.
    fn has_queues(&self) -> bool {
        !self.outboxes.is_empty() || self.has_workflows()
    }

    /// Gets the messages going that a transaction has just committed for `queue`.
    pub(super) async fn wake(&self, queue: &Queue) {
        match self.outbox(queue).filter(|_| self.relays_to(queue)) {
            Some(outbox) => outbox.relay_now().await,
            None => queue.notify_workers(),
        }
    }

    pub(super) fn set_jobs(&self, jobs: &Weak<Jobs>) {
        self.outboxes.iter().for_each(|outbox| drop(outbox.jobs.set(jobs.clone())));
    }

    /// Whether the database has notifications, and no transport in it has turned them off.
    pub(super) fn uses_notify(&self) -> bool {
        self.pool.source.listen.is_some()
            && self.local_queues.iter().all(|(_, table)| table.uses_notify())
    }

    /// Whether any table of jobs has a row. It creates none, and has to run on the I/O thread.
    pub(super) async fn has_jobs(&self) -> Result<bool, TransportError> {
        let any_row =
            Schema::JOBS.map(|(table, _)| format!("EXISTS (SELECT 1 FROM {table})")).join(" OR ");
        let select = format!("SELECT count(*) FROM (SELECT 1) AS one WHERE {any_row}");
        transact!(self.sessions, Access::Read, |db| async {
            Ok(has_table(db, Schema::JOB_GROUPS).await?
                && db.number(sql(&select)).await? == Some(1))
        })
    }

    /// The groups of tables that a unit of work may write. An app without transports needs no
    /// outbox.
    fn databases(&self) -> Vec<Arc<Database>> {
        let internal = self.has_queues().then_some(&self.internal);
        self.local_queues
            .iter()
            .map(|(_, table)| &table.database)
            .chain(internal)
            .chain(&self.events)
            .chain(self.has_workflows().then_some(&self.workflows))
            .cloned()
            .collect()
    }

    /// Checks or creates the tables that a unit of work may write. This happens up front, because
    /// MySQL cannot create a table inside a transaction.
    pub(super) async fn check(&self) -> Result<(), TransportError> {
        let unchecked: Vec<_> =
            self.databases().into_iter().filter(|database| !database.is_checked()).collect();
        for database in unchecked {
            io::run(async move { database.check().await }).await?;
        }
        if let Some(leases) =
            self.leases.as_ref().filter(|_| self.is_only_for_jobs || self.has_queues())
        {
            leases.scope().await?;
        }
        if self.pool.source.dialect.is_mysql
            && self.internal.auto_setup
            && !self.outboxes.is_empty()
        {
            self.job_tables_tried.get_or_init(|| self.try_to_create_job_tables()).await;
        }
        self.local_queues_checked.get_or_try_init(|| self.check_local_queues()).await.copied()
    }

    /// MySQL refuses a transaction the tables that are younger than its first read, so there those of jobs
    /// cannot wait for their first use. A failure matters only to a program with jobs, and shows then.
    async fn try_to_create_job_tables(&self) {
        let tables = Database::new(self.pool.source.clone(), Schema::of(&Schema::JOBS), true);
        let _ = io::run(async move { tables.check().await }).await;
    }

    /// Checks that each local transport sees the same table as the app's pool. The pool's
    /// `after_connect` may select a schema that a DSN with the same address does not see.
    async fn check_local_queues(&self) -> Result<(), TransportError> {
        let Some(query) = self.pool.source.dialect.table_id else { return Ok(()) };
        for (queue, table) in &self.local_queues {
            let seen_by = |database: &Arc<Database>| {
                let database = Arc::clone(database);
                let name = table.rows.table.replace('"', "");
                io::run(async move {
                    transact!(database, Access::Read, |db| db
                        .number(sql(query).bind(name.as_str())))
                })
            };
            if seen_by(&self.internal).await? != seen_by(&table.database).await? {
                return Err(TransportError::new(format!(
                    "transport `{}` has the address of the app's database, and another schema; use `doctrine://default`, or name its `search_path` in the DSN's `options`",
                    queue.name
                )));
            }
        }
        Ok(())
    }

    fn failed(&self, what: &str, error: &sqlx::Error) -> BusError {
        BusError::new(ErrorKind::Database, format!("{what}: {}", self.pool.source.explain(error)))
    }

    async fn purge_periodically(&self) {
        loop {
            let internal = Arc::clone(&self.internal);
            let purged = io::run(async move {
                purge(&internal, Schema::INBOX).await.and(purge(&internal, Schema::SHARED).await)
            });
            if let Err(error) = purged.await {
                tracing::debug!(target: LOG, %error, "cannot clear expired rows; trying again later");
            }
            tokio::time::sleep(PURGE_INTERVAL).await;
        }
    }

    /// Relays the outbox and deletes expired rows, for as long as it is polled.
    pub(crate) async fn run_maintenance(&self) {
        join(
            self.purge_periodically(),
            join_all(self.own_outboxes().map(Outbox::relay_periodically)),
        )
        .await;
    }

    pub(crate) fn stalls(&self) -> Vec<Stall> {
        let outboxes = self.outboxes.iter().flat_map(|outbox| outbox.stalls());
        self.availability.stall().into_iter().chain(outboxes).collect()
    }

    /// Closes the toolkit's own connections. A later use opens new ones.
    pub(crate) async fn close(&self) {
        if self.is_only_for_jobs {
            self.pool.connections.discard_idle();
        }
        let all: Vec<_> = self
            .events
            .iter()
            .chain([&self.internal, &self.sessions, &self.workflows])
            .cloned()
            .collect();
        let closing = async move { join_all(all.iter().map(|database| database.close())).await };
        let _ = io::run(io::close(closing)).await;
    }

    /// Whether a transaction's messages for `queue` go through the outbox.
    pub(crate) fn relays_to(&self, queue: &Queue) -> bool {
        self.local_queue(queue).is_none()
    }

    /// The failure store for the outbox's messages that `queue` has refused.
    pub(crate) fn outbox_failure_store(&self, queue: &Queue) -> Option<&Arc<Queue>> {
        Some(&self.outbox(queue)?.failure_store)
    }

    /// The messages that wait in the outbox for `queue`, as a queue to count and to read.
    pub(crate) fn outbox_contents(&self, queue: &Queue) -> Option<&Arc<Queue>> {
        let outbox = self.own_outboxes().find(|outbox| outbox.queue.name == queue.name)?;
        Some(&outbox.contents)
    }

    /// Relays what is in the outbox now.
    pub(crate) async fn relay(&self) {
        join_all(self.own_outboxes().map(Outbox::relay_and_wait)).await;
    }

    /// In a test app, the ids of the messages that have been committed to the outbox.
    pub(crate) async fn committed_ids(&self) -> HashSet<String> {
        join_all(self.outboxes.iter().map(|outbox| outbox.committed_ids()))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    /// How many messages for `queue` are in the outbox.
    pub(crate) async fn outbox_len(&self, queue: &Queue) -> Result<u64, BusError> {
        let Some(contents) = self.outbox_contents(queue) else { return Ok(0) };
        let counts = contents.call(|rows| async move { rows.counts().await }).await;
        counts.map(|it| it.ready + it.delayed + it.in_flight).map_err(|error| {
            BusError::caused(ErrorKind::Database, "the outbox cannot be read", error)
        })
    }
}
