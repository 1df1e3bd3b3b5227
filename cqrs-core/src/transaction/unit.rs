//! A unit of work's transaction: when it begins, and whether it is still good.
//!
//! Savepoints end in `Drop`, which cannot wait. So their statements are queued, and run before
//! whatever uses the connection next.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, watch};
use tokio::time::Instant;

use super::pooled::Pooled;
use super::{Store, inbox};
use crate::bus::storage::InboxKey;
use crate::db::{Connection, Dialect, FairPermit};
use crate::message::{BusError, ErrorKind};

/// How long a unit waits while no other gives up its turn.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Unit {
    pub(super) store: Arc<Store>,
    pub(super) session: Arc<tokio::sync::Mutex<Option<Open>>>,
    pub(super) state: Mutex<State>,
    /// Who has been given a row by a stream, and has yet to ask for the next.
    pub(super) reader: watch::Sender<Option<Reader>>,
}

/// A task, or the thread that blocks on a future. If it waited for its own stream, that would never end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    Task(tokio::task::Id),
    Thread(std::thread::ThreadId),
}

impl Reader {
    pub(super) fn current() -> Self {
        tokio::task::try_id().map_or_else(|| Self::Thread(std::thread::current().id()), Self::Task)
    }
}

pub(super) type Guard = OwnedMutexGuard<Option<Open>>;

/// A connection, with the turns that let a transaction begin on it.
type Place = (Box<dyn Pooled>, (FairPermit, Option<FairPermit>));

pub(super) struct Open {
    pub(super) pooled: Box<dyn Pooled>,
    pub(super) began: Instant,
    /// After the connection, so that they are given up last.
    pub(super) _turns: (FairPermit, Option<FairPermit>),
}

#[derive(Default)]
pub(super) struct State {
    /// Whether a handler has taken `Tx` or a `Repository`.
    pub(super) is_wanted: bool,
    pub(super) is_begun: bool,
    /// Whether a save has met a version conflict.
    pub(super) has_conflicted: bool,
    /// Whether a statement has met a serialization failure or a deadlock.
    pub(super) has_lost_race: bool,
    pub(super) news: Option<watch::Sender<()>>,
    pub(super) statements: u64,
    pub(super) last_savepoint: u32,
    /// Whether the first savepoint had better be made together with the transaction, to save a round trip.
    pub(super) wants_spare: bool,
    /// Whether it has been, and nothing has been written since.
    pub(super) has_spare: bool,
    pub(super) queued: Vec<(Control, u32)>,
    /// A statement has failed or was dropped, so the database may have ended the transaction.
    pub(super) is_in_doubt: bool,
    pub(super) first_error: Option<String>,
    /// Why nothing can be committed any more.
    pub(super) broken: Option<BusError>,
    pub(super) tickets: Vec<InboxKey>,
    pub(super) withdrawn: Vec<usize>,
    pub(super) repeats: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Control {
    Make,
    Release,
    RollBack,
}

pub(super) fn misuse(text: &str) -> BusError {
    BusError::new(ErrorKind::Misuse, text)
}

pub(super) fn too_late() -> BusError {
    misuse(
        "this `Tx` was used after its handler had ended; a task that outlives its handler needs the pool",
    )
}

impl Unit {
    pub(super) fn dialect(&self) -> &'static Dialect {
        self.store.pool.source.dialect
    }

    /// The error for one of the toolkit's own statements in the transaction.
    pub(super) fn failed(&self, what: &str, error: &sqlx::Error) -> BusError {
        self.state.lock().has_lost_race |= (self.dialect().is_conflict)(error);
        self.store.failed(what, error)
    }

    /// Whether the unit's commit acknowledges this ticket's message, in place of the inbox.
    pub(super) fn acknowledges(&self, ticket: &InboxKey) -> bool {
        self.store.sees_renewals.get() != Some(&false)
            && ticket
                .acknowledgement
                .as_ref()
                .is_some_and(|own| self.store.local(&own.queue).is_some())
    }

    /// The connection, in a transaction that is good and has its savepoints up to date.
    pub(super) async fn ready(self: &Arc<Self>) -> Result<Guard, BusError> {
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
        let place = if guard.is_none() { Some(self.wait_for_place().await?) } else { None };
        // A task of its own, since it could not be told how far a dropped statement had got.
        let prepared = tokio::spawn(Arc::clone(self).prepare(guard, place)).await;
        if !self.state.lock().repeats.is_empty() {
            // The worker drops the handler here, so that it never sees an error that is none.
            tokio::task::yield_now().await;
        }
        prepared.map_err(|_| misuse("the runtime shut down during a transaction"))?
    }

    async fn wait_for_place(&self) -> Result<Place, BusError> {
        let store = &self.store;
        let failed = |error: sqlx::Error| store.failed("cannot begin a transaction", &error);
        store.check().await.map_err(|error| {
            BusError::caused(ErrorKind::Database, "cannot begin a transaction", error)
        })?;
        let patience = PATIENCE.max(store.pool.patience);
        let turn = store.line.acquire(patience).await.ok_or_else(|| {
            let text = format!(
                "cannot begin a transaction: none has ended for {patience:?}; a handler that has used its `Tx` must not wait for another unit of work"
            );
            BusError::new(ErrorKind::Database, text)
        })?;
        let pooled = (store.pool.acquire)().await.map_err(failed)?;
        Ok((pooled, (turn, store.pool.source.acquire_write_lock().await.map_err(failed)?)))
    }

    async fn prepare(
        self: Arc<Self>,
        mut guard: Guard,
        place: Option<Place>,
    ) -> Result<Guard, BusError> {
        if let Some((mut pooled, turns)) = place {
            self.begin(pooled.connection()).await?;
            let open = guard.insert(Open { pooled, began: Instant::now(), _turns: turns });
            self.state.lock().is_begun = true;
            self.enter_inbox(open.pooled.connection())
                .await
                .map_err(|error| self.break_with(error))?;
        }
        let db = guard.as_mut().ok_or_else(too_late)?.pooled.connection();
        // Where an error ends the whole transaction, the next statement would commit by itself.
        if !self.dialect().aborts_on_error {
            self.resolve_doubt(db).await?;
        } else if self.state.lock().is_in_doubt {
            // The error of a dropped statement would come in place of the answer to the next.
            let _ = db.script("SELECT 1").await;
        }
        self.run_queued(db).await?;
        self.resolve_doubt(db).await?;
        Ok(guard)
    }

    async fn begin(&self, db: &mut dyn Connection) -> Result<(), BusError> {
        let (dialect, started) = (self.dialect(), Instant::now());
        let inspected = self.store.inspect(db).await;
        inspected.map_err(|error| self.store.failed("cannot begin a transaction", &error))?;
        let has_spare = {
            let state = self.state.lock();
            // What goes into the inbox has to outlast the savepoint.
            let skips_inbox = state.tickets.iter().all(|ticket| self.acknowledges(ticket));
            state.wants_spare && state.last_savepoint == 0 && skips_inbox
        };
        let spare = if has_spare { "; SAVEPOINT cqrs_1" } else { "" };
        loop {
            match db.script(&[dialect.begin_unit, spare].concat()).await {
                // Another process has the file, and the pool's own time limit is a short one.
                Err(error) if (dialect.is_conflict)(&error) && started.elapsed() < PATIENCE => {
                    tokio::time::sleep(Duration::from_millis(5)).await
                }
                outcome => {
                    break outcome.map_err(|error| {
                        self.store.failed("cannot begin a transaction", &error)
                    })?;
                }
            }
        }
        // A savepoint that has been asked for meanwhile has the same name, and hides this one.
        let mut state = self.state.lock();
        state.has_spare = has_spare && state.last_savepoint == 0;
        Ok(())
    }

    async fn enter_inbox(&self, db: &mut dyn Connection) -> Result<(), BusError> {
        let tickets = self.state.lock().tickets.clone();
        let mut repeats = Vec::new();
        for (place, ticket) in tickets.iter().enumerate() {
            let entered = if self.acknowledges(ticket) {
                Ok(true)
            } else {
                inbox::enter(db, ticket, self.store.inbox_retention).await
            };
            repeats.extend(
                (!entered.map_err(|error| self.failed("cannot write to the inbox", &error))?)
                    .then_some(place),
            );
        }
        let is_repeat = !repeats.is_empty();
        self.state.lock().repeats = repeats;
        if is_repeat {
            Err(misuse("this handler has already committed this message"))
        } else {
            Ok(())
        }
    }

    async fn run_queued(&self, db: &mut dyn Connection) -> Result<(), BusError> {
        let statements: Vec<String> = {
            let mut state = self.state.lock();
            let spell = |(control, number): (Control, u32)| match control {
                Control::Make => format!("SAVEPOINT cqrs_{number}"),
                Control::Release => format!("RELEASE SAVEPOINT cqrs_{number}"),
                Control::RollBack => {
                    format!("ROLLBACK TO SAVEPOINT cqrs_{number}; RELEASE SAVEPOINT cqrs_{number}")
                }
            };
            state.queued.drain(..).map(spell).collect()
        };
        if statements.is_empty() {
            return Ok(());
        }
        db.script(&statements.join("; ")).await.map_err(|error| self.aborted(&error))
    }

    async fn resolve_doubt(&self, db: &mut dyn Connection) -> Result<(), BusError> {
        if !self.state.lock().is_in_doubt {
            return Ok(());
        }
        // Outside a transaction, SQLite's first statement here would open one, and MySQL's second fails.
        let alive = match self.dialect().has_one_writer {
            true if db.script("BEGIN").await.is_ok() => {
                Err(sqlx::Error::InvalidArgument("it was rolled back".to_owned()))
            }
            _ => db.script("SAVEPOINT cqrs_probe; RELEASE SAVEPOINT cqrs_probe").await,
        };
        alive.map_err(|error| self.aborted(&error))?;
        let mut state = self.state.lock();
        (state.is_in_doubt, state.first_error) = (false, None);
        Ok(())
    }

    fn aborted(&self, error: &sqlx::Error) -> BusError {
        let cause = {
            let mut state = self.state.lock();
            state.is_in_doubt = true;
            state.has_lost_race |= (self.dialect().is_conflict)(error);
            state.first_error.clone().unwrap_or_else(|| self.store.pool.source.explain(error))
        };
        let text = format!(
            "the database has aborted the transaction ({cause}); return that error, or run the statement in a nested command, which has a savepoint"
        );
        let error = BusError::new(ErrorKind::Database, text);
        // There, a savepoint further out can still restore it.
        if self.dialect().aborts_on_error { error } else { self.break_with(error) }
    }

    pub(super) fn break_with(&self, error: BusError) -> BusError {
        self.state.lock().broken.get_or_insert(error).clone()
    }
}
