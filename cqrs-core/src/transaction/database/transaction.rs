//! A unit of work's database transaction: its state, and whether it is still usable.
//!
//! Savepoints end in `Drop`, which cannot wait. So their statements are queued, and run before
//! whatever uses the connection next.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::AppDatabase;
use super::holder::Holder;
use super::session::{Session, SessionGuard};
use crate::db::{Connection, Dialect};
use crate::message::{BusError, ErrorKind, Interruption};
use crate::transaction::Participant;

pub(crate) struct Transaction {
    pub(crate) database: Arc<AppDatabase>,
    /// `None` before the first statement, and after the end.
    pub(super) session: Arc<tokio::sync::Mutex<Option<Session>>>,
    pub(super) state: Mutex<State>,
    pub(super) holder: watch::Sender<Option<Holder>>,
    /// Weak, since a leaked `Tx` must not keep them from being dropped at a rollback.
    participants: Vec<Weak<dyn Participant>>,
    /// Whether it only finds out if the database is back.
    pub(super) is_probe: bool,
}

#[derive(Default)]
pub(super) struct State {
    /// Whether a handler can write, so that the unit's messages belong in the transaction.
    pub(super) includes_messages: bool,
    /// Whether a participant has something to write, even if no handler has.
    pub(super) is_required: bool,
    pub(super) has_begun: bool,
    /// Whether a save has met a version conflict.
    pub(super) has_conflicted: bool,
    /// Whether a statement has met a serialization failure or a deadlock.
    pub(super) has_lost_race: bool,
    /// How many statements have started. A waiter that sees it grow knows that there is no deadlock.
    pub(super) statements: u64,
    pub(super) last_savepoint: u32,
    /// Whether to make the first savepoint together with `BEGIN`, which saves a round trip.
    pub(super) wants_early_savepoint: bool,
    /// Whether that savepoint exists, and nothing has been written since.
    pub(super) has_early_savepoint: bool,
    /// Savepoint statements that have yet to run, each with its savepoint's number.
    pub(super) queued: Vec<(SavepointCommand, u32)>,
    /// A statement has failed or was dropped, so the database may have ended the transaction.
    pub(super) is_in_doubt: bool,
    /// Whether the savepoint in which the connection was last lent has yet to be ended.
    pub(super) is_lent: bool,
    pub(super) was_lent: bool,
    pub(super) first_error: Option<String>,
    /// Whether the next statement may choose the isolation level, which PostgreSQL allows only
    /// before the first query.
    pub(super) is_next_a_setting: bool,
    /// Whether the query that marks the transaction has been put off for such statements.
    pub(super) is_unmarked: bool,
    /// Whether the connection is to be closed at the end, without waiting for a rollback.
    pub(super) is_connection_unusable: bool,
    pub(super) interruption: Option<Interruption>,
    /// Why nothing can be committed any more.
    broken: Option<BusError>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SavepointCommand {
    Create,
    Release,
    Rollback,
}

pub(super) fn misuse(text: &str) -> BusError {
    BusError::new(ErrorKind::Misuse, text)
}

pub(super) fn ended_error() -> BusError {
    misuse(
        "this `Tx` was used after its handler had ended; a task that outlives its handler needs the pool",
    )
}

impl Transaction {
    pub(super) fn new(database: &Arc<AppDatabase>, participants: &[Arc<dyn Participant>]) -> Self {
        Self {
            database: Arc::clone(database),
            session: Arc::default(),
            state: Mutex::default(),
            holder: watch::Sender::new(None),
            participants: participants.iter().map(Arc::downgrade).collect(),
            is_probe: false,
        }
    }

    pub(super) fn dialect(&self) -> &'static Dialect {
        self.database.pool.source.dialect
    }

    pub(super) fn participants(&self) -> impl Iterator<Item = Arc<dyn Participant>> {
        self.participants.iter().filter_map(Weak::upgrade)
    }

    pub(super) fn set_holder(&self, new: Option<Holder>) {
        self.holder.send_if_modified(|holder| {
            *holder = new;
            holder.is_some()
        });
    }

    /// Notes that the transaction fails through no fault of its handlers.
    pub(super) fn interrupt(&self, cause: Interruption) {
        self.state.lock().interruption.get_or_insert(cause);
        self.participants().for_each(|participant| participant.interrupted(cause));
    }

    /// Draws the conclusions from an error of any statement in the transaction.
    pub(super) fn note_error(&self, error: &sqlx::Error) {
        let (database, dialect) = (&self.database, self.dialect());
        self.state.lock().has_lost_race |= (dialect.is_conflict)(error);
        if !dialect.is_outage(error) {
            return;
        }
        self.interrupt(Interruption::TransactionLost);
        database.availability.doubt();
        if dialect.server.is_some() {
            self.state.lock().is_connection_unusable = true;
            database.pool.connections.discard_idle();
            // Without the server's answer, the next one would be taken for it.
            if error.as_database_error().is_none() {
                self.break_with(database.failed("the transaction is lost", error));
            }
        }
    }

    /// The error for one of the toolkit's own statements in the transaction.
    pub(crate) fn failed(&self, what: &str, error: &sqlx::Error) -> BusError {
        self.note_error(error);
        self.database.failed(what, error)
    }

    /// The connection, in a transaction that is usable and whose savepoints are up to date.
    pub(super) async fn ready(self: &Arc<Self>) -> Result<SessionGuard, BusError> {
        let guard = Arc::clone(&self.session).lock_owned().await;
        let defers_mark = {
            let mut state = self.state.lock();
            if let Some(why) = &state.broken {
                return Err(why.clone());
            }
            let is_as_left = state.queued.is_empty() && !state.is_in_doubt && !state.is_lent;
            let defers_mark = std::mem::take(&mut state.is_next_a_setting) && is_as_left;
            if guard.is_some() && is_as_left && (defers_mark || !state.is_unmarked) {
                return Ok(guard);
            }
            defers_mark
        };
        let new = if guard.is_none() { Some(self.acquire(defers_mark).await?) } else { None };
        // In a task of its own, since nobody could tell how far a cancelled statement had got.
        let updated = tokio::spawn(Arc::clone(self).update(guard, new)).await;
        let updated = updated.map_err(|_| misuse("the runtime shut down during a transaction"))?;
        if updated.is_err() {
            // If the inbox has found a repeat, the worker drops the handler here, before it sees an error.
            tokio::task::yield_now().await;
        }
        updated
    }

    /// Takes over a `new` connection, and runs the statements that have been put off.
    async fn update(
        self: Arc<Self>,
        mut guard: SessionGuard,
        new: Option<Session>,
    ) -> Result<SessionGuard, BusError> {
        let is_new = new.is_some();
        if let Some(mut session) = new {
            if self.dialect().server.is_none() {
                self.begin_in_file(&mut session).await?;
            }
            let session = guard.insert(session);
            self.state.lock().has_begun = true;
            self.begin_participants(session).await.map_err(|error| self.break_with(error))?;
        }
        let db = guard.as_mut().ok_or_else(ended_error)?;
        self.take_back(db).await?;
        if !self.dialect().aborts_on_error {
            // An error may have ended the whole transaction, and the next statement would autocommit.
            self.resolve_doubt(db).await?;
        } else if self.state.lock().is_in_doubt {
            // The error of a dropped statement would come in place of the answer to the next.
            if let Err(error @ sqlx::Error::Io(_)) = db.script("SELECT 1").await {
                return Err(self.aborted(&error));
            }
        }
        let is_mark_due = !is_new && std::mem::take(&mut self.state.lock().is_unmarked);
        if is_mark_due && let Some(mark) = self.take_lease(db) {
            db.script(&mark).await.map_err(|error| self.aborted(&error))?;
        }
        self.run_queued(db).await?;
        self.resolve_doubt(db).await?;
        Ok(guard)
    }

    async fn run_queued(&self, db: &mut dyn Connection) -> Result<(), BusError> {
        let spell = |(command, number)| match command {
            SavepointCommand::Create => format!("SAVEPOINT cqrs_{number}"),
            SavepointCommand::Release => format!("RELEASE SAVEPOINT cqrs_{number}"),
            SavepointCommand::Rollback => {
                format!("ROLLBACK TO SAVEPOINT cqrs_{number}; RELEASE SAVEPOINT cqrs_{number}")
            }
        };
        let statements: Vec<_> = self.state.lock().queued.drain(..).map(spell).collect();
        if statements.is_empty() {
            return Ok(());
        }
        db.script(&statements.join("; ")).await.map_err(|error| self.aborted(&error))
    }

    /// After a statement that failed or was dropped, finds out whether the transaction is still open.
    pub(super) async fn resolve_doubt(&self, db: &mut dyn Connection) -> Result<(), BusError> {
        if !self.state.lock().is_in_doubt {
            return Ok(());
        }
        // Outside a transaction, SQLite's `BEGIN` succeeds, and MySQL's `RELEASE` fails.
        let is_open = match self.dialect().has_one_writer {
            true if db.script("BEGIN").await.is_ok() => {
                Err(sqlx::Error::InvalidArgument("it was rolled back".to_owned()))
            }
            _ => db.script("SAVEPOINT cqrs_probe; RELEASE SAVEPOINT cqrs_probe").await,
        };
        is_open.map_err(|error| self.aborted(&error))?;
        let mut state = self.state.lock();
        state.is_in_doubt = false;
        state.first_error = None;
        Ok(())
    }

    pub(super) fn aborted(&self, error: &sqlx::Error) -> BusError {
        self.note_error(error);
        let cause = {
            let mut state = self.state.lock();
            state.is_in_doubt = true;
            state.first_error.clone().unwrap_or_else(|| self.database.pool.source.explain(error))
        };
        let text = format!(
            "the database has aborted the transaction ({cause}); return that error, or run the statement in a nested command, which has a savepoint"
        );
        let error = BusError::new(ErrorKind::Database, text);
        // On PostgreSQL, rolling back to a savepoint further out can still restore the transaction.
        if self.dialect().aborts_on_error { error } else { self.break_with(error) }
    }

    /// Makes every later use fail. The first error counts, and is returned.
    pub(super) fn break_with(&self, error: BusError) -> BusError {
        self.state.lock().broken.get_or_insert(error).clone()
    }
}
