//! How a unit of work gets a connection that works, and begins its transaction on it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Transaction;
use super::permits::UnitPermit;
use super::session::Session;
use crate::db::{FIRST_RESPONSE_TIMEOUT, RESPONSE_TIMEOUT, is_timeout};
use crate::deadline::{answer_by, within};
use crate::message::{BusError, ErrorKind, Interruption};
use crate::transport::TransportError;
use crate::transport::units::MAX_DURATION;

/// How long a transaction waits to begin while no other one ends.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(60);

/// The pause before another try to begin, while another process has SQLite's write lock.
const BEGIN_RETRY_DELAY: Duration = Duration::from_millis(5);

/// How long the inbox waits for another transaction that is handling the same message. Meanwhile it
/// keeps a connection from other messages.
const INBOX_TIMEOUT: Duration = Duration::from_secs(2);

/// One in this many transactions has PostgreSQL plan the connection's statements anew. It would
/// otherwise go on scanning an event store or a history that was small when they were planned.
const REPLAN_ONE_IN: u32 = 256;

const CANNOT_BEGIN: &str = "cannot begin a transaction";

impl Transaction {
    /// Waits for a connection. On a server, it also begins the transaction. With `defers_mark`, that
    /// runs no query if it can be helped.
    pub(super) async fn acquire(&self, defers_mark: bool) -> Result<Session, BusError> {
        let database = &self.database;
        database.check().await.map_err(|error| self.cannot_reach(error))?;
        let permit = self.permit().await?;
        if self.dialect().server.is_some() {
            let detaches = permit.as_ref().is_some_and(|permit| permit.is_last);
            let session = self.begin_on_server(detaches, defers_mark).await?;
            return Ok(session.holding(permit, None));
        }
        let failed = |error| self.cannot_begin(&error);
        let pooled = database.pool.connections.acquire(false).await.map_err(failed)?;
        let write_lock = database.pool.source.acquire_write_lock().await.map_err(failed)?;
        Ok(Session::new(database, pooled).holding(permit, write_lock))
    }

    /// A probe needs no permit, since long handlers may have them all.
    async fn permit(&self) -> Result<Option<UnitPermit>, BusError> {
        if self.is_probe {
            return Ok(None);
        }
        let timeout = BEGIN_TIMEOUT.max(self.database.pool.acquire_timeout);
        self.database.permits.acquire(timeout).await.map(Some).ok_or_else(|| {
            let text = format!(
                "{CANNOT_BEGIN}: none has ended for {timeout:?}; a handler that has used its `Tx` must not wait for another unit of work"
            );
            BusError::new(ErrorKind::Database, text)
        })
    }

    /// Tries one connection after another, each with twice the time. A silent one is so replaced
    /// quickly, and a pooler that is merely busy gets the pool's whole `acquire_timeout`.
    async fn begin_on_server(
        &self,
        detaches: bool,
        defers_mark: bool,
    ) -> Result<Session, BusError> {
        let database = &self.database;
        let connections = &database.pool.connections;
        let give_up_at =
            Instant::now() + database.pool.acquire_timeout.clamp(RESPONSE_TIMEOUT, MAX_DURATION);
        let mut timeout = FIRST_RESPONSE_TIMEOUT;
        let mut is_first_try = true;
        loop {
            let begun = within(timeout, async {
                let mut session = Session::new(database, connections.acquire(detaches).await?);
                self.begin(&mut session, defers_mark).await.map(|()| session)
            });
            let error = match begun.await {
                Ok(session) => return Ok(session),
                Err(error) => error,
            };
            connections.discard_idle();
            let may_work_later =
                is_timeout(&error) || (is_first_try && self.dialect().is_outage(&error));
            let is_known_away = database.is_away() && !self.is_probe;
            if !may_work_later || is_known_away || Instant::now() >= give_up_at {
                return Err(self.cannot_begin(&error));
            }
            if !is_first_try && !connections.is_exhausted() {
                // The pool hides why it cannot connect.
                database.is_read_only().await.map_err(|error| self.cannot_reach(error))?;
            }
            timeout = (2 * timeout).min(give_up_at - Instant::now()).max(FIRST_RESPONSE_TIMEOUT);
            is_first_try = false;
        }
    }

    /// Begins the transaction on SQLite, whose file another process may have for longer than the
    /// pool's own busy timeout.
    pub(super) async fn begin_in_file(&self, session: &mut Session) -> Result<(), BusError> {
        let started = Instant::now();
        while let Err(error) = self.begin(session, false).await {
            if !(self.dialect().is_conflict)(&error) || started.elapsed() >= BEGIN_TIMEOUT {
                return Err(self.cannot_begin(&error));
            }
            tokio::time::sleep(BEGIN_RETRY_DELAY).await;
        }
        Ok(())
    }

    async fn begin(&self, session: &mut Session, defers_mark: bool) -> sqlx::Result<()> {
        let (database, dialect) = (&self.database, self.dialect());
        database.inspect(session.pooled.connection()).await?;
        // What a participant writes at the beginning has to outlast the first savepoint.
        let is_first_write = !self.participants().any(|one| one.writes_at_begin(self));
        let is_early = {
            let state = self.state.lock();
            state.wants_early_savepoint && state.last_savepoint == 0 && is_first_write
        };
        let is_unmarked = defers_mark && is_first_write && !is_early;
        let mut statements = vec![dialect.begin_unit.to_owned()];
        if !is_unmarked {
            statements.extend(self.take_lease(session));
            if dialect.keeps_plans
                && (database.events.is_some() || database.has_workflows())
                && fastrand::u32(..REPLAN_ONE_IN) == 0
            {
                statements.push("DISCARD PLANS".to_owned());
            }
        }
        statements.extend(is_early.then(|| "SAVEPOINT cqrs_1".to_owned()));
        session.pooled.begin(statements.join("; ")).await?;
        session.began = Instant::now();
        let mut state = self.state.lock();
        state.is_unmarked = is_unmarked;
        // A savepoint that has been asked for meanwhile has the same name, and hides the early one.
        state.has_early_savepoint = is_early && state.last_savepoint == 0;
        Ok(())
    }

    /// Gives the session a lease, and returns the statement that marks its transaction.
    pub(super) fn take_lease(&self, session: &mut Session) -> Option<String> {
        session.lease = self.database.leases.as_ref()?.take();
        Some(session.lease.as_ref()?.statement())
    }

    /// Runs the participants' [`begin`](crate::transaction::Participant::begin) hooks.
    pub(super) async fn begin_participants(&self, session: &mut Session) -> Result<(), BusError> {
        let participants: Vec<Arc<_>> = self.participants().collect();
        let all = async {
            for participant in participants {
                participant.begin(self, session).await?;
            }
            Ok(())
        };
        if self.dialect().server.is_none() {
            return all.await;
        }
        answer_by(Instant::now() + INBOX_TIMEOUT, pin!(all)).await.unwrap_or_else(|| {
            self.state.lock().is_connection_unusable = true;
            self.interrupt(Interruption::HandledElsewhere);
            let text = format!(
                "cannot write to the inbox within {INBOX_TIMEOUT:?}; another worker may still be handling this message"
            );
            Err(BusError::new(ErrorKind::Database, text))
        })
    }

    fn cannot_begin(&self, error: &sqlx::Error) -> BusError {
        self.note_refusal(self.database.failed(CANNOT_BEGIN, error))
    }

    fn cannot_reach(&self, error: TransportError) -> BusError {
        self.note_refusal(BusError::caused(ErrorKind::Database, CANNOT_BEGIN, error))
    }

    /// Whatever keeps a transaction from beginning is not the fault of its message.
    fn note_refusal(&self, error: BusError) -> BusError {
        self.interrupt(Interruption::NoTransaction);
        self.database.availability.note_away(&error);
        error
    }
}
