//! How a unit's transaction ends.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::unit::{Control, Guard, Open, Unit, too_late};
use super::{Store, inbox, keys};
use crate::bus::outbound::send::{OutboundMessage, by_queue};
use crate::db::{Connection, is_cut_off, sql};
use crate::message::{BusError, ErrorKind};
use crate::transport::TransportError;

pub(super) async fn commit(
    unit: &Arc<Unit>,
    sends: &mut Vec<OutboundMessage>,
    takes_keys: bool,
) -> Result<(), BusError> {
    if let Err(error) = write_and_commit(unit, sends, takes_keys).await {
        roll_back(unit).await;
        return Err(error);
    }
    for (queue, _) in by_queue(sends) {
        match unit.store.outbox(&queue).filter(|_| unit.store.local(&queue).is_none()) {
            Some(outbox) => outbox.relay_now().await,
            None => queue.notify_workers(),
        }
    }
    Ok(())
}

async fn write_and_commit(
    unit: &Arc<Unit>,
    sends: &mut Vec<OutboundMessage>,
    takes_keys: bool,
) -> Result<(), BusError> {
    let store = &unit.store;
    // The commit releases these anyway.
    while unit.state.lock().queued.pop_if(|(control, _)| *control == Control::Release).is_some() {}
    let mut session = unit.ready().await?;
    let open = session.as_mut().ok_or_else(too_late)?;
    let (held_for, db) = (open.began.elapsed(), open.pooled.connection());
    let (tickets, withdrawn) = {
        let state = unit.state.lock();
        (state.tickets.clone(), state.withdrawn.clone())
    };

    let failed = |error: sqlx::Error| unit.failed("cannot commit", &error);
    if takes_keys {
        keys::take(store, db, sends).await.map_err(failed)?;
    }
    write(store, db, sends).await.map_err(failed)?;
    for (place, ticket) in tickets.iter().enumerate() {
        if withdrawn.contains(&place) {
            inbox::withdraw(db, ticket).await.map_err(failed)?;
        } else if unit.acknowledges(ticket)
            && let Some(own) = &ticket.acknowledgement
            && let Some(table) = store.local(&own.queue)
            && !table.rows.acknowledge(db, &own.lease).await.map_err(failed)?
        {
            let text =
                "the message's lease ran out and another worker has it, so this run is rolled back";
            return Err(BusError::new(ErrorKind::Database, text));
        }
    }
    make_up_for_leases(store, db, held_for).await.map_err(failed)?;
    db.script("COMMIT").await.map_err(|error| match is_cut_off(&error) {
        false => failed(error),
        true => BusError::caused(
            ErrorKind::Database,
            "the connection broke during the commit, which may or may not have happened",
            TransportError::unknown_outcome(store.pool.source.explain(&error)).with_source(error),
        ),
    })?;

    for own in tickets
        .iter()
        .filter(|ticket| unit.acknowledges(ticket))
        .filter_map(|ticket| ticket.acknowledgement.as_ref())
    {
        own.is_committed.store(true, Ordering::Release);
    }
    close(unit, &mut session, true);
    unit.state.lock().news.iter().for_each(|news| news.send_replace(()));
    Ok(())
}

/// Puts each message into its own table or the outbox.
pub(super) async fn write(
    store: &Store,
    db: &mut dyn Connection,
    sends: &[OutboundMessage],
) -> sqlx::Result<()> {
    for (queue, batch) in by_queue(sends) {
        let rows = store
            .local(&queue)
            .map(|table| &table.rows)
            .or_else(|| Some(&store.outbox(&queue)?.rows));
        rows.expect("each transport has an outbox").insert(db, &batch).await?;
    }
    Ok(())
}

/// Whether a unit has kept the only write lock for so long that a renewal may have come too late.
fn is_long(store: &Store, held_for: Duration) -> bool {
    store.pool.source.dialect.has_one_writer
        && store.locals.iter().any(|(queue, _)| held_for > queue.settings.lease / 4)
}

/// Nobody could renew a lease while this unit had the lock, so that time does not count.
async fn make_up_for_leases(
    store: &Store,
    db: &mut dyn Connection,
    held_for: Duration,
) -> sqlx::Result<()> {
    if !is_long(store, held_for) {
        return Ok(());
    }
    for (_, table) in &store.locals {
        let extend = sql(format!(
            "UPDATE {} SET leased_until = leased_until + ? WHERE queue = ? AND state = 1",
            table.rows.table
        ));
        db.change(extend.bind(held_for).bind(table.rows.queue.as_str())).await?;
    }
    Ok(())
}

/// For a `Drop`. Without a runtime, the connection closes with the unit, which rolls back too.
pub(super) fn roll_back_soon(unit: &Arc<Unit>) {
    let is_in_use = unit.session.try_lock().map_or(true, |session| session.is_some());
    if let (true, Ok(runtime)) = (is_in_use, tokio::runtime::Handle::try_current()) {
        let unit = Arc::clone(unit);
        runtime.spawn(async move { roll_back(&unit).await });
    }
}

async fn roll_back(unit: &Unit) {
    let mut session = Arc::clone(&unit.session).lock_owned().await;
    let Some(Open { pooled, began, .. }) = session.as_mut() else { return };
    let (db, held_for) = (pooled.connection(), began.elapsed());
    let is_clean = (is_long(&unit.store, held_for)
        && roll_back_keeping_leases(&unit.store, db, held_for).await.is_ok())
        || db.script("ROLLBACK").await.is_ok();
    close(unit, &mut session, is_clean);
}

async fn roll_back_keeping_leases(
    store: &Store,
    db: &mut dyn Connection,
    held_for: Duration,
) -> sqlx::Result<()> {
    db.script("ROLLBACK TO SAVEPOINT cqrs_0").await?;
    make_up_for_leases(store, db, held_for).await?;
    db.script("COMMIT").await
}

fn close(unit: &Unit, session: &mut Guard, is_clean: bool) {
    unit.break_with(too_late());
    if let Some(open) = session.take().filter(|_| is_clean) {
        open.pooled.give_back();
    }
}
