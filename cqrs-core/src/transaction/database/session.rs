//! The connection of a unit of work's transaction, from its `BEGIN` to its end.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::OwnedMutexGuard;
use tokio::time::Instant;

use super::AppDatabase;
use super::leases::{TransactionLease, Watch, unless_dead};
use super::permits::UnitPermit;
use super::pool::PooledConnection;
use crate::db::{Connection, Dialect, FairPermit, PacketLimit, Statement, Visitor};

pub(super) type SessionGuard = OwnedMutexGuard<Option<Session>>;

/// As a [`Connection`], it runs the toolkit's statements, and fails them if the connection is dead.
pub(super) struct Session {
    pub(super) pooled: Box<dyn PooledConnection>,
    pub(super) lease: Option<TransactionLease>,
    pub(super) began: Instant,
    /// A statement that undoes what was set for the session.
    pub(super) reset: Option<&'static str>,
    packet_limit: Arc<PacketLimit>,
    /// The permit for the pool, and on SQLite for the write lock. They are given up after the connection.
    _permits: (Option<UnitPermit>, Option<FairPermit>),
}

impl Session {
    pub(super) fn new(database: &AppDatabase, pooled: Box<dyn PooledConnection>) -> Self {
        let packet_limit = Arc::clone(&database.pool.source.pool.packet_limit);
        Self {
            pooled,
            lease: None,
            reset: None,
            began: Instant::now(),
            packet_limit,
            _permits: (None, None),
        }
    }

    pub(super) fn holding(
        self,
        permit: Option<UnitPermit>,
        write_lock: Option<FairPermit>,
    ) -> Self {
        Self { _permits: (permit, write_lock), ..self }
    }

    pub(super) fn watch(&self) -> Option<&Arc<Watch>> {
        Some(&self.lease.as_ref()?.watch)
    }

    fn parts(&mut self) -> (Option<&Watch>, &mut dyn PooledConnection) {
        (self.lease.as_ref().map(|lease| &*lease.watch), &mut *self.pooled)
    }

    /// It has no deadline of its own, since it runs the user's deferred triggers and constraints.
    pub(super) async fn commit(&mut self) -> sqlx::Result<()> {
        let (watch, pooled) = self.parts();
        unless_dead(watch, pooled.commit()).await
    }

    /// Rolls back the innermost level that sqlx knows of.
    pub(super) async fn rollback(&mut self) -> sqlx::Result<()> {
        let (watch, pooled) = self.parts();
        unless_dead(watch, pooled.rollback()).await
    }

    /// Makes a savepoint that sqlx knows of, and that the next commit or rollback ends.
    pub(super) async fn begin_savepoint(&mut self) -> sqlx::Result<()> {
        let (watch, pooled) = self.parts();
        unless_dead(watch, pooled.begin_savepoint()).await
    }

    /// Returns the connection to the pool, once the server has ended the transaction.
    pub(super) fn give_back(self) {
        let unmark = self.lease.and_then(TransactionLease::end);
        let statements = unmark.into_iter().chain(self.reset.map(str::to_owned));
        self.pooled.give_back(statements.reduce(|first, second| format!("{first}; {second}")));
    }
}

#[async_trait]
impl Connection for Session {
    fn dialect(&self) -> &'static Dialect {
        self.pooled.as_connection().dialect()
    }

    async fn script(&mut self, text: &str) -> sqlx::Result<()> {
        let (watch, pooled) = self.parts();
        unless_dead(watch, pooled.connection().script(text)).await
    }

    async fn has_row(&mut self, query: &'static str) -> sqlx::Result<bool> {
        let (watch, pooled) = self.parts();
        unless_dead(watch, pooled.connection().has_row(query)).await
    }

    fn keeps_statements(&self) -> bool {
        self.pooled.as_connection().keeps_statements()
    }

    async fn change(&mut self, statement: Statement) -> sqlx::Result<u64> {
        self.packet_limit.check(&statement)?;
        let (watch, pooled) = self.parts();
        unless_dead(watch, pooled.connection().change(statement)).await
    }

    async fn visit(&mut self, statement: Statement, visit: &mut Visitor<'_>) -> sqlx::Result<()> {
        let (watch, pooled) = self.parts();
        let mut note_and_visit = |row: &dyn crate::db::Cells| {
            watch.into_iter().for_each(Watch::note_row);
            visit(row)
        };
        unless_dead(watch, pooled.connection().visit(statement, &mut note_and_visit)).await
    }
}
