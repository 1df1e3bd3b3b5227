//! Lends a transaction's connection to the user's sqlx code, and takes it back.
//!
//! When a `begin()` fails or is cancelled, sqlx rolls back the level around it. That must not be the
//! transaction, after which statements would autocommit. So the connection is lent inside a savepoint
//! that sqlx knows of. Releasing that savepoint also shows whether the transaction is still usable,
//! which nothing else could, since the toolkit does not see the statements on a lent connection.
//!
//! MySQL ends the whole transaction at a deadlock, and code that tries again would then autocommit. So
//! there, any transaction after the unit's own is read-only, until the connection returns to its pool.

use std::any::Any;
use std::sync::Arc;

use super::holder::Holder;
use super::session::Session;
use super::transaction::{SavepointCommand, ended_error};
use super::{Savepoint, Transaction, TxConnection};
use crate::db::Connection;
use crate::message::{BusError, ErrorKind, Interruption, find_cause};

// The depth of the transaction, as sqlx counts it.
const OWN_DEPTH: usize = 1;
const LENT_DEPTH: usize = 2;

/// Gives a row if the session was read-only before. MariaDB and MySQL differ in the variable's name.
const FORBID_LATER_WRITES: &str = "SHOW SESSION VARIABLES WHERE Variable_name IN ('tx_read_only', 'transaction_read_only') \
                                   AND Value = 'ON'; SET SESSION TRANSACTION READ ONLY";
const ALLOW_WRITES: &str = "SET SESSION TRANSACTION READ WRITE";

impl Savepoint {
    /// Like [`connection`](Self::connection), for any number of the user's statements.
    pub(crate) async fn lend(self: Arc<Self>) -> Result<TxConnection, BusError> {
        let mut connection = self.connection().await?;
        // In a task of its own, since nobody could tell how far a cancelled statement had got.
        let lending = tokio::spawn(async move {
            let transaction = &self.transaction;
            let is_first = !transaction.state.lock().was_lent;
            prepare(connection.session()?, is_first).await.map_err(|error| {
                transaction.break_with(transaction.failed("cannot lend the connection", &error))
            })?;
            let mut state = transaction.state.lock();
            (state.is_lent, state.was_lent) = (true, true);
            Ok::<_, BusError>((connection, Arc::downgrade(&self)))
        });
        let (connection, lender) = lending.await.map_err(|_| ended_error())??;
        connection.set_holder(Holder::guard(lender));
        Ok(connection)
    }

    /// Looks for a conflict or an outage in the error of a handler, if statements have run unseen. The
    /// error may be of another database, so the transaction goes on if it can.
    pub(crate) fn note_handler_error(&self, error: &dyn Any) {
        let transaction = &self.transaction;
        let was_lent = transaction.state.lock().was_lent;
        let Some(error) = was_lent.then(|| find_cause::<sqlx::Error>(error)).flatten() else {
            return;
        };
        transaction.state.lock().has_lost_race |= (transaction.dialect().is_conflict)(error);
        if transaction.dialect().is_outage(error) {
            transaction.interrupt(Interruption::TransactionLost);
            transaction.database.availability.doubt();
            // A server that has turned read-only still answers, so a rollback would not show that.
            transaction.state.lock().is_connection_unusable |= error.as_database_error().is_some();
        }
    }
}

impl Transaction {
    /// Ends the savepoint in which the connection was lent, if it is still open. Its writes are kept,
    /// unless a savepoint around it is about to be rolled back.
    pub(super) async fn take_back(&self, session: &mut Session) -> Result<(), BusError> {
        let is_undone = {
            let state = self.state.lock();
            if !state.is_lent {
                return Ok(());
            }
            state.queued.iter().any(|(command, _)| *command == SavepointCommand::Rollback)
        };
        if self.dialect().has_one_writer {
            // This also waits for SQLite's thread, on which sqlx counts the depth.
            self.resolve_doubt(session).await?;
        }
        match (session.pooled.depth(), is_undone) {
            (LENT_DEPTH, _) => {
                end_savepoint(session, is_undone).await.map_err(|error| self.aborted(&error))?
            }
            (OWN_DEPTH, true) => {}
            (depth, _) => {
                let text = "a `begin()` on the connection of `Tx` has failed, was cancelled or never ended, \
                            so its writes cannot be kept; return its error";
                let error = BusError::new(ErrorKind::Database, text);
                return Err(if depth == OWN_DEPTH { error } else { self.break_with(error) });
            }
        }
        let mut state = self.state.lock();
        state.is_lent = false;
        state.is_in_doubt &= is_undone;
        Ok(())
    }

    /// Readies a transaction that may have been lent for its rollback. False if that is not possible.
    pub(super) async fn take_back_for_rollback(
        &self,
        session: &mut Session,
        is_usable: bool,
    ) -> bool {
        if !self.state.lock().is_lent {
            return true;
        }
        self.state.lock().queued.push((SavepointCommand::Rollback, 0));
        is_usable && self.take_back(session).await.is_ok()
    }
}

async fn prepare(session: &mut Session, is_first: bool) -> sqlx::Result<()> {
    if is_first && session.dialect().is_mysql && !session.has_row(FORBID_LATER_WRITES).await? {
        session.reset = Some(ALLOW_WRITES);
    }
    session.begin_savepoint().await
}

/// The error of a dropped statement comes in place of the first answer, so there is a second try.
async fn end_savepoint(session: &mut Session, is_undone: bool) -> sqlx::Result<()> {
    let mut is_first_try = true;
    loop {
        match if is_undone { session.rollback().await } else { session.commit().await } {
            Err(sqlx::Error::Database(_)) if std::mem::take(&mut is_first_try) => {}
            ended => return ended,
        }
    }
}
