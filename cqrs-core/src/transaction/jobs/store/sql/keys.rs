//! The statements on `cqrs_job_keys`, which maps each key of `Replace` to its current message.

use std::time::Duration;

use super::{NEVER_EXPIRES, expiry};
use crate::db::{Connection, Row, Schema, batches, millis, records, sql};
use crate::message::MessageId;
use crate::transaction::jobs::record::{KeyState, KeyUpdate};
use crate::transport::digest::digest;

/// `lock` ends the statement.
pub(super) async fn read(
    db: &mut dyn Connection,
    keys: &[String],
    lock: &str,
) -> sqlx::Result<Vec<Option<KeyState>>> {
    let state = |row: Row| KeyState {
        holder: row.text(1).parse().ok(),
        overdue: row.text(2).parse().ok(),
        overdue_at: Some(row.int(3)).filter(|at| *at != 0),
    };
    let names = keys.iter().map(|key| digest(&[key]));
    let columns = ("holder, overdue, overdue_at", "bbi");
    let rows = db.rows_by_name(Schema::JOB_KEYS, names, columns, lock).await?;
    Ok(rows.into_iter().map(|row| row.map(state)).collect())
}

/// Locks the rows of the keys, which must differ, and returns their states. A missing row is created.
pub(super) async fn lock(db: &mut dyn Connection, keys: &[String]) -> sqlx::Result<Vec<KeyState>> {
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    let (table, dialect) = (Schema::JOB_KEYS, db.dialect());
    let upsert = format!(
        "INSERT INTO {table} (name, holder, overdue, overdue_at, due_at, expires_at) SELECT c0, '', '', 0, 0, {NEVER_EXPIRES} FROM {} {}",
        dialect.records("t"),
        dialect.or_update(&format!("due_at = {table}.due_at"))
    );
    let mut names: Vec<[String; 1]> = keys.iter().map(|key| [digest(&[key])]).collect();
    // Two transactions have to lock their keys in the same order.
    names.sort_unstable();
    for batch in batches(&names, |_| 0) {
        db.change(sql(&upsert).bind(records(batch)?)).await?;
    }
    Ok(read(db, keys, "@latest").await?.into_iter().map(Option::unwrap_or_default).collect())
}

/// Stores the states of locked keys, each with the longest delay of its new messages.
pub(super) async fn store(
    db: &mut dyn Connection,
    keys: &[(String, KeyState, Duration)],
    retention: Duration,
) -> sqlx::Result<()> {
    let changes = format!(
        "expires_at = CASE c1 WHEN '' THEN {} + c4 ELSE {NEVER_EXPIRES} END, holder = c1, overdue = c2, overdue_at = c3, \
         due_at = CASE WHEN due_at > @now + c4 THEN due_at ELSE @now + c4 END",
        expiry("c5")
    );
    let update = db.dialect().update_named(Schema::JOB_KEYS, "tttiii", &changes, "true");
    let text = |id: Option<MessageId>| id.map(|id| id.to_string()).unwrap_or_default();
    let row = |(key, state, delay): &(String, KeyState, Duration)| {
        let overdue_at = state.overdue_at.unwrap_or(0);
        (
            digest(&[key]),
            text(state.holder),
            text(state.overdue),
            overdue_at,
            millis(*delay),
            millis(retention),
        )
    };
    let rows: Vec<_> = keys.iter().map(row).collect();
    for batch in batches(&rows, |_| 0) {
        db.change(db.dialect().in_unit(sql(&update)).bind(records(batch)?)).await?;
    }
    Ok(())
}

pub(super) async fn update(
    db: &mut dyn Connection,
    updates: &[KeyUpdate],
    retention: Duration,
) -> sqlx::Result<()> {
    // One statement changes a row only once, and a key can have two messages. So each has its own.
    let dialect = db.dialect();
    let update = |changes: &str, column: &str| {
        let is_own = dialect.is_same_text(column, "c1");
        dialect.update_named(Schema::JOB_KEYS, "ttii", changes, &is_own)
    };
    let of_holder = format!(
        "overdue = '', overdue_at = 0, expires_at = CASE c2 WHEN 1 THEN {} ELSE expires_at END, \
         holder = CASE c2 WHEN 1 THEN '' ELSE c1 END",
        expiry("c3")
    );
    let statements = [update("overdue = ''", "overdue"), update(&of_holder, "holder")];

    let row = |KeyUpdate { key, id, has_ended }: &KeyUpdate| {
        (digest(&[key]), id.to_string(), i64::from(*has_ended), millis(retention))
    };
    let mut rows: Vec<_> = updates.iter().map(row).collect();
    // Of a message's start and its end, the end counts.
    rows.sort_unstable_by(|a, b| (&a.0, &a.1, b.2).cmp(&(&b.0, &b.1, a.2)));
    rows.dedup_by(|next, first| (&next.0, &next.1) == (&first.0, &first.1));
    let rows = records(rows)?;
    for statement in statements {
        db.change(sql(statement).bind(rows.as_str())).await?;
    }
    Ok(())
}
