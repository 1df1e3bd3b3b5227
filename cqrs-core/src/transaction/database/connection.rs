//! A transaction's connection, lent for one statement, one stream of rows or one `ConnectionGuard`.

use std::sync::Arc;

use tokio::sync::OwnedMutexGuard;

use super::Transaction;
use super::holder::Holder;
use super::leases::{Watch, unless_dead};
use super::session::{Session, SessionGuard};
use super::transaction::{ended_error, misuse};
use crate::db::{Connection, Driver};
use crate::message::BusError;

/// Unless [`record`](Self::record) is told of a success, the transaction is checked before its next use.
pub(crate) struct TxConnection {
    session: SessionGuard,
    transaction: Arc<Transaction>,
    is_read_only: bool,
    had_early_savepoint: bool,
    /// Who keeps the connection once this is dropped.
    next_holder: Option<Holder>,
    _savepoints_lock: OwnedMutexGuard<()>,
}

/// Ends the wait for a user's statement if its connection is dead.
pub(crate) struct StatementWatch(Option<Arc<Watch>>);

impl StatementWatch {
    pub(crate) fn unless_dead<T>(
        &self,
        answer: impl Future<Output = sqlx::Result<T>>,
    ) -> impl Future<Output = sqlx::Result<T>> {
        unless_dead(self.0.as_deref(), answer)
    }
}

impl TxConnection {
    pub(super) fn new(
        transaction: &Arc<Transaction>,
        session: SessionGuard,
        savepoints_lock: OwnedMutexGuard<()>,
        next_holder: Option<Holder>,
    ) -> Self {
        let mut state = transaction.state.lock();
        state.is_in_doubt = true;
        state.statements += 1;
        Self {
            session,
            transaction: Arc::clone(transaction),
            is_read_only: false,
            had_early_savepoint: std::mem::take(&mut state.has_early_savepoint),
            next_holder,
            _savepoints_lock: savepoints_lock,
        }
    }

    pub(super) fn read_only(mut self) -> Self {
        self.is_read_only = true;
        self
    }

    /// The connection, for the toolkit's own statements.
    pub(crate) fn any(&mut self) -> Result<&mut dyn Connection, BusError> {
        Ok(self.session()?)
    }

    pub(super) fn session(&mut self) -> Result<&mut Session, BusError> {
        self.session.as_mut().ok_or_else(ended_error)
    }

    pub(super) fn set_holder(&self, holder: Holder) {
        self.transaction.holder.send_replace(Some(holder));
    }

    /// Whether sqlx has rolled the whole transaction back, so that a statement would commit by itself.
    pub(crate) fn is_outside_transaction(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.pooled.depth() == 0)
    }

    pub(crate) fn as_typed<DB: Driver>(&self) -> Option<&DB::Connection> {
        self.session.as_ref()?.pooled.as_typed::<DB>()
    }

    /// The driver's connection, for the user's statements. sqlx knows it to be in a transaction, so
    /// that `begin()` on it makes a savepoint.
    pub(crate) fn typed<DB: Driver>(&mut self) -> Result<&mut DB::Connection, BusError> {
        let typed = self.session.as_mut().and_then(|session| session.pooled.typed::<DB>());
        typed.ok_or_else(|| misuse("the transaction has no connection"))
    }

    pub(crate) fn watch(&self) -> StatementWatch {
        StatementWatch(self.session.as_ref().and_then(|session| session.watch().cloned()))
    }

    /// A function that tells whether the current task holds a row of an open stream. That task must
    /// not wait for the connection.
    pub(crate) fn stream_marker(&self) -> impl Fn(bool) + use<> {
        let transaction = Arc::clone(&self.transaction);
        move |holds_row| {
            transaction.holder.send_replace(holds_row.then(Holder::stream));
        }
    }

    /// The end of a `SELECT` with which a retry inside this transaction sees what it lost to.
    pub(crate) fn latest(&self) -> &'static str {
        if self.transaction.state.lock().has_conflicted { "@latest" } else { "" }
    }

    pub(crate) fn note_conflict(&self) {
        self.transaction.state.lock().has_conflicted = true;
    }

    /// Notes how the statement has ended.
    pub(crate) fn record<T>(&self, outcome: &sqlx::Result<T>) {
        match outcome {
            Ok(_) => {
                let mut state = self.transaction.state.lock();
                state.is_in_doubt = false;
                state.has_early_savepoint = self.had_early_savepoint && self.is_read_only;
            }
            Err(error) => {
                self.transaction.note_error(error);
                let source = &self.transaction.database.pool.source;
                let mut state = self.transaction.state.lock();
                state.first_error.get_or_insert_with(|| source.explain(error));
            }
        }
    }

    /// Like [`record`](Self::record), for one of the toolkit's own statements. `what` begins its error.
    pub(crate) fn finish<T>(self, outcome: sqlx::Result<T>, what: &str) -> Result<T, BusError> {
        self.record(&outcome);
        outcome.map_err(|error| self.transaction.database.failed(what, &error))
    }
}

impl Drop for TxConnection {
    fn drop(&mut self) {
        self.transaction.set_holder(self.next_holder.take());
    }
}
