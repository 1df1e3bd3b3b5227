//! The toolkit's own connection pool for a database, and the transactions that run on it.
//!
//! These connections never come from the user's pool, so claims and lease renewals do not wait for
//! handlers.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, watch};

use super::{Connection, FairPermit, Schema, Source};
use crate::backoff::Backoff;
use crate::transport::{TransportError, TransportErrorKind};

/// A server that has not answered for this long is taken to be gone.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(60);

/// How often a transaction is tried before a conflict counts as an error.
const MAX_TRIES: u32 = 10;

/// After the nth conflict, a random wait of less than 2^n milliseconds.
const CONFLICT_BACKOFF: Backoff =
    Backoff::new(Duration::from_millis(1), Duration::from_secs(1)).with_jitter(1.0);

/// A send, a claim and a lease renewal can each have a connection.
const MAX_CONNECTIONS: usize = 4;
const MAX_CONNECTIONS_WITH_ONE_WRITER: usize = 2;

/// An idle connection is pinged before use only after this long, since no server restarts in less
/// time.
const PING_AFTER: Duration = Duration::from_millis(2);

/// A small connection pool, and the tables that its user needs.
pub(crate) struct Database {
    pub(crate) source: Source,
    pub(crate) schema: Schema,
    auto_setup: bool,
    is_checked: AtomicBool,
    /// Locked while the schema is checked. If the last check failed, this holds its start time and
    /// its error.
    checking: tokio::sync::Mutex<Option<(Instant, TransportError)>>,
    /// A send, a claim and a lease renewal can each have a connection.
    permits: Semaphore,
    /// The idle connections, each with the time of its last response.
    idle: Mutex<Vec<(Box<dyn Connection>, Instant)>>,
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
    /// A single statement, which is its own transaction.
    SingleWrite,
}

/// An open transaction. Dropping it closes its connection, which rolls it back.
pub(crate) struct Session<'a> {
    pub(crate) connection: Box<dyn Connection>,
    is_open: bool,
    _write_lock: Option<FairPermit>,
    _permit: Option<SemaphorePermit<'a>>,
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
            let $connection = &mut *session.connection;
            let outcome = database.with_timeout(Box::pin($work)).await;
            if let Some(outcome) = database.end(session, outcome, &mut tries).await {
                break outcome;
            }
        }
    }};
}

pub(crate) use transact;

impl Database {
    pub(crate) fn new(source: Source, schema: Schema, auto_setup: bool) -> Self {
        let permits = Semaphore::new(if source.dialect.has_one_writer {
            MAX_CONNECTIONS_WITH_ONE_WRITER
        } else {
            MAX_CONNECTIONS
        });
        Self {
            source,
            schema,
            auto_setup,
            is_checked: AtomicBool::new(false),
            checking: tokio::sync::Mutex::default(),
            permits,
            idle: Mutex::default(),
            users: watch::Sender::new(()),
        }
    }

    fn failed(&self, error: sqlx::Error) -> TransportError {
        // The cause may be a table that was dropped, so the next use checks the schema again.
        self.is_checked.store(false, Ordering::Relaxed);
        let kind = match (self.source.dialect.is_bad_value)(&error) {
            true => TransportErrorKind::Permanent,
            false => TransportErrorKind::Transient,
        };
        TransportError::new(self.source.explain(&error)).with_kind(kind).with_source(error)
    }

    pub(crate) fn is_checked(&self) -> bool {
        self.is_checked.load(Ordering::Relaxed)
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
            Some((began, error)) if *began > asked_at => Err(error.clone()),
            _ => {
                let began = Instant::now();
                let outcome = self.set_up(self.auto_setup).await;
                *failure = outcome.clone().err().map(|error| (began, error));
                outcome
            }
        }
    }

    /// Checks the tables, and creates the missing ones if `may_create` is set.
    pub(crate) async fn set_up(&self, may_create: bool) -> Result<(), TransportError> {
        let set_up = async {
            // Looks first, and takes a write lock only if a table is missing.
            for access in [Access::Read, Access::Write] {
                let writes = access == Access::Write;
                let mut session = self.open(access).await?;
                let is_complete = self
                    .with_timeout(self.schema.check(&mut *session.connection, may_create, writes))
                    .await?;
                self.commit(session).await?;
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
        self.close_idle().await;
        self.users.closed().await;
        self.close_idle().await;
    }

    async fn close_idle(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        for (connection, _) in idle {
            connection.close().await;
        }
    }

    pub(crate) async fn begin(&self, access: Access) -> Result<Session<'_>, TransportError> {
        self.check().await?;
        let failed = |error| self.failed(error).with_kind(TransportErrorKind::Transient);
        self.open(access).await.map_err(failed)
    }

    async fn open(&self, access: Access) -> sqlx::Result<Session<'_>> {
        let dialect = self.source.dialect;
        let in_use = self.in_use();
        let write_lock =
            if access == Access::Read { None } else { self.source.acquire_write_lock().await? };
        let permit = self.permits.acquire().await.ok();
        loop {
            let (kept, used_at) = self.idle.lock().pop().unzip();
            let may_be_stale = kept.is_some() && !dialect.has_one_writer;
            let mut connection = match kept {
                Some(connection) => connection,
                None => self.with_timeout((self.source.connect)()).await?,
            };
            let is_open = match access {
                Access::Read => !dialect.has_one_writer,
                Access::Write => true,
                // On MySQL, a pool's set-up may have switched autocommit off.
                Access::SingleWrite => dialect.is_mysql || !connection.keeps_statements(),
            };
            let begun = if is_open {
                self.with_timeout(connection.script(dialect.begin_own)).await
            } else if may_be_stale && used_at.is_some_and(|at| at.elapsed() > PING_AFTER) {
                self.with_timeout(connection.script("")).await
            } else {
                Ok(())
            };
            // Nothing has been done yet, so a connection from before a restart is simply replaced.
            if begun.is_ok() || !may_be_stale {
                return begun.map(|()| Session {
                    connection,
                    is_open,
                    _write_lock: write_lock,
                    _permit: permit,
                    _in_use: in_use,
                });
            }
        }
    }

    /// Limits `work` to [`STATEMENT_TIMEOUT`], except on SQLite, which has no server to lose.
    pub(crate) async fn with_timeout<T>(
        &self,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        if self.source.dialect.has_one_writer {
            return work.await;
        }
        tokio::time::timeout(STATEMENT_TIMEOUT, work)
            .await
            .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "no answer for a minute"))?
    }

    async fn commit(&self, mut session: Session<'_>) -> sqlx::Result<()> {
        if session.is_open {
            self.with_timeout(session.connection.script("COMMIT")).await?;
        }
        self.idle.lock().push((session.connection, Instant::now()));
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
        // Only a `COMMIT`, or a statement that is its own transaction, can take effect and still
        // fail.
        let was_committing = outcome.is_ok() || !session.is_open;
        let outcome = match outcome {
            Ok(answer) => self.commit(session).await.map(|()| answer),
            Err(error) => {
                // Closing the connection would keep the database's locks for a moment after this
                // process's write lock is released.
                if session.is_open && error.as_database_error().is_some() {
                    let _ = self.with_timeout(session.connection.script("ROLLBACK")).await;
                }
                drop(session);
                Err(error)
            }
        };
        *tries += 1;
        // Of two transactions that promote a head in one message group, the second violates a
        // unique index.
        let is_race = |error: &sqlx::Error| {
            (self.source.dialect.is_conflict)(error)
                || error.as_database_error().is_some_and(|error| error.is_unique_violation())
        };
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
}

/// Whether the connection ended before the statement's own answer came. A server that is shutting
/// down, or a pooler that has lost its server, says so with an SQLSTATE of these classes.
pub(crate) fn is_cut_off(error: &sqlx::Error) -> bool {
    super::dialect::code(error).map_or(error.as_database_error().is_none(), |code| {
        ["08", "57P", "70100"].iter().any(|class| code.starts_with(class))
    })
}
