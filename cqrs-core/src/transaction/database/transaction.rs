//! A unit of work's database transaction: when it begins, and whether it is still usable.
//!
//! Savepoints end in `Drop`, which cannot wait. So their statements are queued, and run before
//! whatever uses the connection next.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, watch};
use tokio::time::Instant;

use super::AppDatabase;
use super::pool::PooledConnection;
use crate::db::{Connection, Dialect, FairPermit};
use crate::message::{BusError, ErrorKind};
use crate::transaction::Participant;

/// How long a transaction waits to begin while no other one ends.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(60);

/// The pause before another try to begin, while another process has SQLite's write lock.
const BEGIN_RETRY_DELAY: Duration = Duration::from_millis(5);

pub(crate) struct Transaction {
    pub(crate) database: Arc<AppDatabase>,
    /// `None` before the first statement, and after the end.
    pub(super) session: Arc<tokio::sync::Mutex<Option<Session>>>,
    pub(super) state: Mutex<State>,
    /// The task that has been given a row by a stream, and has yet to ask for the next.
    pub(super) stream_reader: watch::Sender<Option<TaskId>>,
    /// Weak, since a leaked `Tx` must not keep them from being dropped at a rollback.
    participants: Vec<Weak<dyn Participant>>,
}

/// A tokio task, or a thread that blocks on a future.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TaskId {
    Task(tokio::task::Id),
    Thread(std::thread::ThreadId),
}

impl TaskId {
    pub(super) fn current() -> Self {
        tokio::task::try_id().map_or_else(|| Self::Thread(std::thread::current().id()), Self::Task)
    }
}

/// The connection of a transaction that has begun.
pub(super) struct Session {
    pub(super) pooled: Box<dyn PooledConnection>,
    pub(super) began: Instant,
    /// The permit for the pool, and on SQLite for the write lock. They are given up after the connection.
    _permits: (FairPermit, Option<FairPermit>),
}

pub(super) type SessionGuard = OwnedMutexGuard<Option<Session>>;

#[derive(Default)]
pub(super) struct State {
    /// Whether a handler can write, so that the unit's messages belong in the transaction.
    pub(super) includes_messages: bool,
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
    pub(super) first_error: Option<String>,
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
            stream_reader: watch::Sender::new(None),
            participants: participants.iter().map(Arc::downgrade).collect(),
        }
    }

    pub(super) fn dialect(&self) -> &'static Dialect {
        self.database.pool.source.dialect
    }

    /// The error for one of the toolkit's own statements in the transaction.
    pub(crate) fn failed(&self, what: &str, error: &sqlx::Error) -> BusError {
        self.state.lock().has_lost_race |= (self.dialect().is_conflict)(error);
        self.database.failed(what, error)
    }

    fn cannot_begin(&self, error: &sqlx::Error) -> BusError {
        self.database.failed("cannot begin a transaction", error)
    }

    /// The connection, in a transaction that is usable and whose savepoints are up to date.
    pub(super) async fn ready(self: &Arc<Self>) -> Result<SessionGuard, BusError> {
        let guard = Arc::clone(&self.session).lock_owned().await;
        {
            let state = self.state.lock();
            if let Some(why) = &state.broken {
                return Err(why.clone());
            }
            if guard.is_some() && state.queued.is_empty() && !state.is_in_doubt {
                return Ok(guard);
            }
        }
        let new = if guard.is_none() { Some(self.acquire().await?) } else { None };
        // In a task of its own, since nobody could tell how far a cancelled statement had got.
        let updated = tokio::spawn(Arc::clone(self).update(guard, new)).await;
        let updated = updated.map_err(|_| misuse("the runtime shut down during a transaction"))?;
        if updated.is_err() {
            // If the inbox has found a repeat, the worker drops the handler here, before it sees an error.
            tokio::task::yield_now().await;
        }
        updated
    }

    /// Waits for a connection, and for the right to begin a transaction on it.
    async fn acquire(&self) -> Result<Session, BusError> {
        let AppDatabase { pool, connections, .. } = &*self.database;
        self.database.check().await.map_err(|error| {
            BusError::caused(ErrorKind::Database, "cannot begin a transaction", error)
        })?;
        let timeout = BEGIN_TIMEOUT.max(pool.acquire_timeout);
        let permit = connections.acquire(timeout).await.ok_or_else(|| {
            let text = format!(
                "cannot begin a transaction: none has ended for {timeout:?}; a handler that has used its `Tx` must not wait for another unit of work"
            );
            BusError::new(ErrorKind::Database, text)
        })?;
        let failed = |error| self.cannot_begin(&error);
        let pooled = (pool.acquire)().await.map_err(failed)?;
        let write_lock = pool.source.acquire_write_lock().await.map_err(failed)?;
        Ok(Session { pooled, began: Instant::now(), _permits: (permit, write_lock) })
    }

    /// Begins the transaction on a `new` connection, and runs the queued savepoint statements.
    async fn update(
        self: Arc<Self>,
        mut guard: SessionGuard,
        new: Option<Session>,
    ) -> Result<SessionGuard, BusError> {
        if let Some(mut session) = new {
            let participants: Vec<_> = self.participants.iter().filter_map(Weak::upgrade).collect();
            self.begin(&mut *session.pooled, &participants).await?;
            session.began = Instant::now();
            let db = guard.insert(session).pooled.connection();
            self.state.lock().has_begun = true;
            for participant in participants {
                participant.begin(&self, db).await.map_err(|error| self.break_with(error))?;
            }
        }
        let db = guard.as_mut().ok_or_else(ended_error)?.pooled.connection();
        if !self.dialect().aborts_on_error {
            // An error may have ended the whole transaction, and the next statement would autocommit.
            self.resolve_doubt(db).await?;
        } else if self.state.lock().is_in_doubt {
            // The error of a dropped statement would come in place of the answer to the next.
            let _ = db.script("SELECT 1").await;
        }
        self.run_queued(db).await?;
        self.resolve_doubt(db).await?;
        Ok(guard)
    }

    async fn begin(
        &self,
        pooled: &mut dyn PooledConnection,
        participants: &[Arc<dyn Participant>],
    ) -> Result<(), BusError> {
        let dialect = self.dialect();
        let started = Instant::now();
        self.database
            .inspect(pooled.connection())
            .await
            .map_err(|error| self.cannot_begin(&error))?;
        // What a participant writes at the beginning has to outlast the first savepoint.
        let is_first_write = !participants.iter().any(|one| one.writes_at_begin(self));
        let is_early = {
            let state = self.state.lock();
            state.wants_early_savepoint && state.last_savepoint == 0 && is_first_write
        };
        let savepoint = if is_early { "; SAVEPOINT cqrs_1" } else { "" };
        while let Err(error) = pooled.begin([dialect.begin_unit, savepoint].concat()).await {
            // Another process has SQLite's file, and the pool's own busy timeout is a short one.
            if !(dialect.is_conflict)(&error) || started.elapsed() >= BEGIN_TIMEOUT {
                return Err(self.cannot_begin(&error));
            }
            tokio::time::sleep(BEGIN_RETRY_DELAY).await;
        }
        // A savepoint that has been asked for meanwhile has the same name, and hides the early one.
        let mut state = self.state.lock();
        state.has_early_savepoint = is_early && state.last_savepoint == 0;
        Ok(())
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
    async fn resolve_doubt(&self, db: &mut dyn Connection) -> Result<(), BusError> {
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

    fn aborted(&self, error: &sqlx::Error) -> BusError {
        let cause = {
            let mut state = self.state.lock();
            state.is_in_doubt = true;
            state.has_lost_race |= (self.dialect().is_conflict)(error);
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
