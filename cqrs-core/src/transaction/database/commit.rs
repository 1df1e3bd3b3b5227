//! How a unit of work's transaction commits or rolls back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::pool::PooledConnection;
use super::session::{Session, SessionGuard};
use super::transaction::{SavepointCommand, ended_error};
use super::{AppDatabase, Transaction, keys};
use crate::db::{Connection, RESPONSE_TIMEOUT, is_cut_off, sql, time_to_send};
use crate::deadline::within;
use crate::message::{BusError, ErrorKind};
use crate::transaction::messages::by_queue;
use crate::transaction::{OutboundMessage, Participant};
use crate::transport::TransportError;
use crate::transport::sql::row_state;
use crate::transport::topic::subscription_name;

/// A transaction that has blocked renewals for this fraction of a lease makes up for that time.
const LONG_LOCK_FRACTION: u32 = 4;

/// The deadline for the toolkit's writes at the end of a unit. They may have to wait for a lock
/// until a frozen process's transaction has been ended.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn commit(
    transaction: &Arc<Transaction>,
    participants: &[Arc<dyn Participant>],
    messages: &mut Vec<OutboundMessage>,
    takes_keys: bool,
) -> Result<(), BusError> {
    if let Err(error) = write_and_commit(transaction, participants, messages, takes_keys).await {
        roll_back(transaction).await;
        return Err(error);
    }
    participants.iter().for_each(|participant| participant.after_commit());
    for (queue, _) in by_queue(messages) {
        transaction.database.wake(&queue).await;
    }
    Ok(())
}

async fn write_and_commit(
    transaction: &Arc<Transaction>,
    participants: &[Arc<dyn Participant>],
    messages: &mut Vec<OutboundMessage>,
    takes_keys: bool,
) -> Result<(), BusError> {
    let database = &transaction.database;
    // `COMMIT` releases the savepoints anyway, so their statements need no round trip.
    let is_release = |(command, _): &mut (_, u32)| *command == SavepointCommand::Release;
    while transaction.state.lock().queued.pop_if(is_release).is_some() {}
    let mut guard = transaction.ready().await?;
    let session = guard.as_mut().ok_or_else(ended_error)?;
    let held_for = session.began.elapsed();
    let failed = |error: sqlx::Error| transaction.failed("cannot commit", &error);
    let size = messages.iter().map(|message| message.outgoing.packet.size()).sum();
    let deadline = WRITE_TIMEOUT + time_to_send(size);

    let writes = async {
        if takes_keys {
            keys::take(database, session, messages).await.map_err(failed)?;
        }
        for participant in participants {
            participant.before_messages(transaction, session, messages).await?;
        }
        insert(database, session, messages).await.map_err(failed)?;
        for participant in participants {
            participant.before_commit(transaction, session).await?;
        }
        make_up_for_leases(database, session, held_for).await.map_err(failed)
    };
    on_time(transaction, deadline, writes.map(Ok)).await.map_err(failed)??;
    let committed = match session.lease.is_some() {
        true => session.commit().await,
        false => on_time(transaction, WRITE_TIMEOUT, session.commit()).await,
    };
    committed.map_err(|error| {
        let refused = transaction.failed("cannot commit", &error);
        if !is_cut_off(&error) {
            return refused;
        }
        BusError::caused(
            ErrorKind::Database,
            "the connection broke during the commit, which may or may not have happened",
            TransportError::unknown_outcome(database.pool.source.explain(&error))
                .with_source(error),
        )
    })?;
    close(transaction, &mut guard, true);
    Ok(())
}

/// Limits `work` to `deadline`, except on SQLite, which has no server to lose.
async fn on_time<T>(
    transaction: &Transaction,
    deadline: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    match transaction.dialect().server {
        Some(_) => within(deadline, work).await,
        None => work.await,
    }
}

/// Inserts each message into its queue's table, if that is in this database, or else into the outbox.
pub(super) async fn insert(
    database: &AppDatabase,
    db: &mut dyn Connection,
    messages: &[OutboundMessage],
) -> sqlx::Result<()> {
    for (queue, mut batch) in by_queue(messages) {
        if let Some(table) = database.local_queue(&queue) {
            table.rank(&mut batch).await;
        }
        database.rows_for(&queue).insert(db, &batch).await?;
        if let Some(topic) = queue.topic().filter(|_| !database.relays_to(&queue)) {
            topic.apply_retention_if_due();
        }
    }
    Ok(())
}

/// Whether a transaction has kept the only write lock for so long that a renewal may have come too late.
fn has_delayed_renewals(database: &AppDatabase, held_for: Duration) -> bool {
    database.pool.source.dialect.has_one_writer
        && database
            .local_queues
            .iter()
            .any(|(queue, _)| held_for > queue.settings.lease / LONG_LOCK_FRACTION)
}

/// Extends all leases by the time for which this transaction has kept workers from renewing them.
async fn make_up_for_leases(
    database: &AppDatabase,
    db: &mut dyn Connection,
    held_for: Duration,
) -> sqlx::Result<()> {
    if !has_delayed_renewals(database, held_for) {
        return Ok(());
    }
    for (queue, table) in &database.local_queues {
        // On a topic, the workers of every service have waited. `~` sorts behind all that their names can hold.
        let [first, last] = match queue.settings.topic {
            Some(_) => ["", "~"].map(|service| subscription_name(&queue.name, service)),
            None => [(); 2].map(|()| queue.settings.queue_name.clone()),
        };
        let extend = sql(format!(
            "UPDATE {} SET leased_until = leased_until + ? WHERE queue BETWEEN ? AND ? AND state = {}",
            table.rows.table,
            row_state::LEASED
        ));
        db.change(extend.bind(held_for).bind(first.as_str()).bind(last.as_str())).await?;
    }
    Ok(())
}

/// Rolls back from a `Drop`. Without a runtime, the connection is closed, which rolls back too.
pub(super) fn roll_back_soon(transaction: &Arc<Transaction>) {
    let is_in_use = transaction.session.try_lock().map_or(true, |session| session.is_some());
    if let (true, Ok(runtime)) = (is_in_use, tokio::runtime::Handle::try_current()) {
        let transaction = Arc::clone(transaction);
        runtime.spawn(async move { roll_back(&transaction).await });
    }
}

pub(super) async fn roll_back(transaction: &Transaction) {
    let mut guard = Arc::clone(&transaction.session).lock_owned().await;
    let Some(session) = guard.as_mut() else { return };
    let is_usable = !transaction.state.lock().is_connection_unusable;
    let taken_back = async { Ok(transaction.take_back_for_rollback(session, is_usable).await) };
    if !matches!(on_time(transaction, RESPONSE_TIMEOUT, taken_back).await, Ok(true)) {
        return close(transaction, &mut guard, false);
    }
    let Session { pooled, began, .. } = session;
    let held_for = began.elapsed();
    let is_clean = (has_delayed_renewals(&transaction.database, held_for)
        && roll_back_keeping_leases(&transaction.database, &mut **pooled, held_for).await.is_ok())
        || (is_usable && on_time(transaction, RESPONSE_TIMEOUT, pooled.rollback()).await.is_ok());
    close(transaction, &mut guard, is_clean);
}

/// Undoes the unit's writes, and commits only the extension of the leases.
async fn roll_back_keeping_leases(
    database: &AppDatabase,
    pooled: &mut dyn PooledConnection,
    held_for: Duration,
) -> sqlx::Result<()> {
    pooled.connection().script("ROLLBACK TO SAVEPOINT cqrs_0").await?;
    make_up_for_leases(database, pooled.connection(), held_for).await?;
    pooled.commit().await
}

/// Gives the connection back to the pool if it `is_clean`, and closes it otherwise.
fn close(transaction: &Transaction, guard: &mut SessionGuard, is_clean: bool) {
    transaction.break_with(ended_error());
    let is_usable = is_clean && !transaction.state.lock().is_connection_unusable;
    if let Some(session) = guard.take().filter(|_| is_usable) {
        session.give_back();
    }
}
