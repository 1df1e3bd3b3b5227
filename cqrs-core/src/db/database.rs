//! The tables that one part of the toolkit needs in a database, and its transactions on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::deadline::{LONG_TIMEOUT, Limits, MissedDeadlines, TimedConnection};
use super::pool::PoolPermit;
use super::{
    Connection, FIRST_RESPONSE_TIMEOUT, FairPermit, RESPONSE_TIMEOUT, Schema, Source, is_timeout,
};
use crate::backoff::Backoff;
use crate::deadline::within;
use crate::transport::{TransportError, TransportErrorKind};

/// How often a transaction is tried before a conflict counts as an error. With a second's wait for
/// a lock in each try, the tries outlast the lock of a frozen process.
const MAX_TRIES: u32 = 12;

/// After the nth conflict, a random wait of less than 2^n milliseconds.
const CONFLICT_BACKOFF: Backoff =
    Backoff::new(Duration::from_millis(1), Duration::from_secs(1)).with_jitter(1.0);

/// An idle connection is pinged before use only after this long, since no server restarts in less
/// time.
const PING_AFTER: Duration = Duration::from_millis(2);

/// A renewal that gets no answer within this fraction of its lease leaves time for another try.
const RENEWAL_TIMEOUT_FRACTION: u32 = 4;
const MIN_RENEWAL_TIMEOUT: Duration = Duration::from_millis(1500);

pub(crate) struct Database {
    pub(crate) source: Source,
    pub(crate) schema: Schema,
    pub(crate) auto_setup: bool,
    is_checked: AtomicBool,
    /// Locked while the schema is checked. If the last check failed, this holds when that was, and
    /// its error.
    checking: tokio::sync::Mutex<Option<(Instant, TransportError)>>,
    missed_deadlines: Arc<MissedDeadlines>,
    /// Has a receiver for each operation in progress, so that `close` can wait for them.
    users: watch::Sender<()>,
}

/// [`Database::close`] waits until this is dropped.
pub(crate) type InUse = watch::Receiver<()>;

/// What a transaction does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// A write that may be lost if the server crashes, so that its commit need not wait for the disk.
    RelaxedWrite,
    /// A single statement, which is its own transaction.
    SingleWrite,
    /// A read that may take long, such as a count. A silent connection holds it up for a minute, so no
    /// message should have to wait for one.
    Scan,
    /// A write that extends leases of this length. It waits for no other work.
    Renew(Duration),
    /// A write that fails, and is not tried again, if it meets a lock that is held for long.
    WriteUnlessLocked,
    /// Creates tables.
    SetUp,
}

impl Access {
    fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::Scan)
    }

    fn timeout(self) -> Duration {
        match self {
            Self::Scan | Self::SetUp => LONG_TIMEOUT,
            Self::Renew(lease) => {
                (lease / RENEWAL_TIMEOUT_FRACTION).clamp(MIN_RENEWAL_TIMEOUT, RESPONSE_TIMEOUT)
            }
            _ => RESPONSE_TIMEOUT,
        }
    }
}

/// An open transaction. Dropping it closes its connection, which rolls it back.
pub(crate) struct Session<'a> {
    pub(crate) connection: TimedConnection,
    access: Access,
    _write_lock: Option<FairPermit>,
    permit: PoolPermit<'a>,
    _in_use: InUse,
}

/// Runs `$work` in a transaction, and runs it again after a deadlock or a similar conflict. `$kind`
/// is an [`Access`].
macro_rules! transact {
    ($database:expr, $kind:expr, |$connection:ident| $work:expr) => {{
        let database: &$crate::db::Database = &$database;
        let mut tries = 0;
        loop {
            let mut session = match database.begin($kind).await {
                Ok(session) => session,
                Err(error) => break Err(error),
            };
            let $connection: &mut dyn $crate::db::Connection = &mut session.connection;
            let outcome = Box::pin($work).await;
            if let Some(outcome) = database.end(session, outcome, &mut tries).await {
                break outcome;
            }
        }
    }};
}

pub(crate) use transact;

impl Database {
    pub(crate) fn new(source: Source, schema: Schema, auto_setup: bool) -> Self {
        Self {
            source,
            schema,
            auto_setup,
            is_checked: AtomicBool::new(false),
            checking: tokio::sync::Mutex::default(),
            missed_deadlines: Arc::default(),
            users: watch::Sender::new(()),
        }
    }

    fn failed(&self, error: sqlx::Error) -> TransportError {
        let dialect = self.source.dialect;
        if is_timeout(&error) || (dialect.is_unavailable)(&error) {
            self.source.pool.discard_all();
        } else if !dialect.is_outage(&error) && !(dialect.is_lock_timeout)(&error) {
            // The cause may be a table that was dropped, so the next use checks the schema again.
            self.is_checked.store(false, Ordering::Relaxed);
        }
        let kind = match (dialect.is_bad_value)(&error) {
            true => TransportErrorKind::Permanent,
            false => TransportErrorKind::Transient,
        };
        TransportError::new(self.source.explain(&error)).with_kind(kind).with_source(error)
    }

    pub(crate) fn is_checked(&self) -> bool {
        self.is_checked.load(Ordering::Relaxed) || self.schema.0.is_empty()
    }

    /// Makes sure that the tables exist, in a format that this code knows.
    ///
    /// Concurrent callers share one check and its outcome. Otherwise each would open a connection,
    /// and wait for the others' timeouts.
    pub(crate) async fn check(&self) -> Result<(), TransportError> {
        if self.is_checked() {
            return Ok(());
        }
        let asked_at = Instant::now();
        let mut failure = self.checking.lock().await;
        match &*failure {
            _ if self.is_checked() => Ok(()),
            Some((failed_at, error)) if *failed_at > asked_at => Err(error.clone()),
            _ => {
                let outcome = self.set_up(self.auto_setup).await;
                *failure = outcome.clone().err().map(|error| (Instant::now(), error));
                outcome
            }
        }
    }

    /// Whether all the tables exist. Unlike any other use, this creates none.
    pub(crate) async fn exists(&self) -> Result<bool, TransportError> {
        let look = async {
            let mut session = self.open(Access::Read).await?;
            let is_complete = self.schema.check(&mut session.connection, true, false).await?;
            self.finish(session, "COMMIT").await.map(|()| is_complete)
        };
        Ok(self.is_checked() || Box::pin(look).await.map_err(|error| self.failed(error))?)
    }

    /// Checks the tables, and creates the missing ones if `may_create` is set.
    pub(crate) async fn set_up(&self, may_create: bool) -> Result<(), TransportError> {
        let set_up = async {
            // Looks first, and takes a write lock only if a table is missing.
            for access in [Access::Read, Access::SetUp] {
                let mut session = self.open(access).await?;
                let db = &mut session.connection;
                if let Some(server) = db.dialect().server.filter(|_| access.writes()) {
                    db.script(&(server.limits)(RESPONSE_TIMEOUT, LONG_TIMEOUT / 2)).await?;
                }
                let is_complete = self.schema.check(db, may_create, access.writes()).await?;
                self.finish(session, "COMMIT").await?;
                if is_complete {
                    break;
                }
            }
            Ok(())
        };
        let failed = |error| self.failed(error).with_kind(TransportErrorKind::Transient);
        Box::pin(set_up).await.map_err(failed)?;
        self.is_checked.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Like [`check`](Self::check), for a caller whose own transaction may hold the only write
    /// lock.
    pub(crate) async fn check_within(&self, connection: &mut dyn Connection) -> sqlx::Result<()> {
        if self.is_checked() {
            return Ok(());
        }
        // A write comes first, since a transaction that has read does not wait for the lock.
        if connection.script("DELETE FROM cqrs_formats WHERE 0").await.is_err() && self.auto_setup {
            connection.script(&self.schema.statements(self.source.dialect)[0]).await?;
        }
        if !self.schema.check(connection, self.auto_setup, false).await? {
            self.schema.check(connection, self.auto_setup, true).await?;
        }
        Ok(())
    }

    /// Returns a guard that holds up `close`, for work that waits for something else between its
    /// statements.
    pub(crate) fn in_use(&self) -> InUse {
        self.users.subscribe()
    }

    /// Closes the connections. Waits for the work in progress too, whose next statement would open
    /// a connection again.
    pub(crate) async fn close(&self) {
        self.source.pool.close_idle(&self.source).await;
        self.users.closed().await;
        self.source.pool.close_idle(&self.source).await;
    }

    pub(crate) async fn begin(&self, access: Access) -> Result<Session<'_>, TransportError> {
        self.check().await?;
        let failed = |error| self.failed(error).with_kind(TransportErrorKind::Transient);
        self.open(access).await.map_err(failed)
    }

    async fn open(&self, access: Access) -> sqlx::Result<Session<'_>> {
        let Source { dialect, pool, .. } = &self.source;
        let in_use = self.in_use();
        let write_lock =
            if access.writes() { self.source.acquire_write_lock().await? } else { None };
        let mut permit = pool.permit(access).await;
        loop {
            let (inner, used_at) = pool.take(&self.source, &mut permit).await?;
            let is_open = match access {
                Access::Read | Access::Scan => !dialect.has_one_writer,
                // On MySQL, a pool's set-up may have switched autocommit off.
                Access::SingleWrite => dialect.is_mysql || !inner.keeps_statements(),
                _ => true,
            };
            let limits = Limits {
                timeout: dialect.server.map(|_| access.timeout()),
                missed: Arc::clone(&self.missed_deadlines),
                packet: Arc::clone(&pool.packet_limit),
            };
            let mut connection = TimedConnection { inner, limits, is_open };
            let begin = match access {
                Access::RelaxedWrite => dialect.begin_own() + dialect.relax_commit,
                _ if is_open => dialect.begin_own(),
                _ => String::new(),
            };
            match used_at.filter(|_| dialect.server.is_some()) {
                None if is_open => connection.script(&begin).await?,
                Some(at) if is_open || at.elapsed() > PING_AFTER => {
                    // Nothing has been done yet, so a connection that has died is simply replaced.
                    let timeout = FIRST_RESPONSE_TIMEOUT.min(access.timeout());
                    if let Err(error) = within(timeout, connection.inner.script(&begin)).await {
                        if is_timeout(&error) {
                            pool.discard_all();
                        }
                        continue;
                    }
                }
                _ => {}
            }
            return Ok(Session {
                connection,
                access,
                _write_lock: write_lock,
                permit,
                _in_use: in_use,
            });
        }
    }

    /// Ends the transaction with `command`, and gives its connection back.
    async fn finish(&self, mut session: Session<'_>, command: &str) -> sqlx::Result<()> {
        if session.connection.is_open {
            session.connection.script(&self.source.dialect.end_own(command)).await?;
        }
        self.source.pool.give_back(&self.source, session.connection.inner, session.permit);
        Ok(())
    }

    /// Commits or rolls back the session, depending on `outcome`. Returns `None` if the work met a
    /// conflict and should be done again.
    pub(crate) async fn end<T>(
        &self,
        mut session: Session<'_>,
        outcome: sqlx::Result<T>,
        tries: &mut u32,
    ) -> Option<Result<T, TransportError>> {
        let _between_tries = self.in_use();
        let dialect = self.source.dialect;
        // Only a `COMMIT`, or a statement that is its own transaction, can take effect and still
        // fail.
        let was_committing = outcome.is_ok() || !session.connection.is_open;
        let waits_for_locks = session.access != Access::WriteUnlessLocked;
        // Of two transactions that promote a head in one message group, the second violates a
        // unique index.
        let is_race = |error: &sqlx::Error| match (dialect.is_lock_timeout)(error) {
            true => waits_for_locks,
            false => {
                (dialect.is_conflict)(error)
                    || error.as_database_error().is_some_and(|error| error.is_unique_violation())
            }
        };
        let outcome = match outcome {
            Ok(answer) => self.finish(session, "COMMIT").await.map(|()| answer),
            Err(error) if is_race(&error) || (dialect.is_lock_timeout)(&error) => {
                let _ = self.finish(session, "ROLLBACK").await;
                Err(error)
            }
            Err(error) => {
                // Closing the connection would keep SQLite's lock for a moment after this process's
                // write lock is released.
                if session.connection.is_open && dialect.has_one_writer {
                    let _ = session.connection.script("ROLLBACK").await;
                }
                drop(session);
                Err(error)
            }
        };
        *tries += 1;
        match outcome {
            Err(error) if is_race(&error) && *tries < MAX_TRIES => {
                tokio::time::sleep(CONFLICT_BACKOFF.delay(*tries)).await;
                None
            }
            Err(error) if was_committing && is_cut_off(&error) => {
                Some(Err(self.failed(error).with_kind(TransportErrorKind::UnknownOutcome)))
            }
            outcome => Some(outcome.map_err(|error| self.failed(error))),
        }
    }

    /// Whether a transaction has failed because it waited for a lock.
    pub(crate) fn was_locked(&self, error: &TransportError) -> bool {
        let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref());
        cause.is_some_and(self.source.dialect.is_lock_timeout)
    }
}

/// Whether the connection ended before the statement's own answer came. A server that is shutting
/// down, or a pooler that has lost its server, says so with an SQLSTATE of these classes.
pub(crate) fn is_cut_off(error: &sqlx::Error) -> bool {
    let has_left = !matches!(error, sqlx::Error::InvalidArgument(_) | sqlx::Error::Encode(_));
    super::dialect::code(error).map_or(has_left && error.as_database_error().is_none(), |code| {
        ["08", "57P", "70100"].iter().any(|class| code.starts_with(class))
    })
}
