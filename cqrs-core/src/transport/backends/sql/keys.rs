//! Deduplication keys in the table `cqrs_shared`. Any number of them takes one or two statements.

use std::collections::HashMap;
use std::time::Duration;

use crate::db::{Connection, Row, Schema, Statement, millis, records, sql};
use crate::transport::digest::digest;
use crate::transport::shared_state::{DeduplicationKey, KeyOutcome};

/// Keeps a statement within about 1 MiB.
const MAX_KEYS_PER_STATEMENT: usize = 8192;

/// Who has a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    /// The message that has asked for it.
    Own,
    /// A message that is still being sent.
    Reserved,
    /// A message that has been sent.
    Confirmed,
}

fn row_name(key: &DeduplicationKey) -> String {
    format!("key:{}", digest(&[&key.name]))
}

/// `template`, whose first parameter gets each key's row name, owner, and lifetime in milliseconds.
/// The keys are sorted, so that two transactions lock them in the same order.
fn with_keys(
    template: String,
    keys: &[DeduplicationKey],
    ttl: Option<Duration>,
) -> sqlx::Result<Statement> {
    let mut rows: Vec<_> = keys
        .iter()
        .map(|key| (row_name(key), &key.owner, millis(ttl.unwrap_or(key.ttl))))
        .collect();
    rows.sort_unstable();
    Ok(sql(template).bind(records(rows)?))
}

/// Takes each key that is free or has expired, and returns who has each. With a `reservation`, they
/// are reserved for that long. Otherwise they are confirmed.
pub(crate) async fn take(
    db: &mut dyn Connection,
    keys: &[DeduplicationKey],
    reservation: Option<Duration>,
) -> sqlx::Result<Vec<Holder>> {
    let given = db.dialect().records("tti");
    let amount = i64::from(reservation.is_none());
    let insert = format!(
        "INSERT INTO cqrs_shared (name, owner, amount, expires_at) SELECT c0, c1, {amount}, @now + c2 FROM {given} WHERE true"
    );
    let mut holders = Vec::with_capacity(keys.len());
    // Both forms also lock the rows of the keys that others have, so those stay as they are found.
    for keys in keys.chunks(MAX_KEYS_PER_STATEMENT) {
        let has_all = if db.dialect().is_mysql {
            let upsert = format!(
                "{insert} ON DUPLICATE KEY UPDATE owner = IF(expires_at <= @now, c1, owner), \
                 amount = IF(expires_at <= @now, {amount}, amount), expires_at = IF(expires_at <= @now, @now + c2, expires_at)"
            );
            db.change(with_keys(upsert, keys, reservation)?).await?;
            false
        } else {
            let upsert = format!(
                "{insert} ON CONFLICT (name) DO UPDATE SET owner = excluded.owner, amount = excluded.amount, \
                 expires_at = excluded.expires_at WHERE cqrs_shared.expires_at <= @now"
            );
            db.change(with_keys(upsert, keys, reservation)?).await? == keys.len() as u64
        };
        match has_all {
            true => holders.extend(keys.iter().map(|_| Holder::Own)),
            false => holders.extend(find(db, keys, "@latest").await?),
        }
    }
    Ok(holders)
}

/// Who has each key. A key that is not among the rows counts as [`Holder::Own`]. `rest` ends the query.
async fn find(
    db: &mut dyn Connection,
    keys: &[DeduplicationKey],
    rest: &str,
) -> sqlx::Result<Vec<Holder>> {
    let rows = db.dialect().named_rows(Schema::SHARED, "tti");
    let select = format!("SELECT name, owner, amount FROM {rows} {rest}");
    let select = with_keys(select, keys, None)?;
    let select = db.dialect().in_unit(select);
    let rows = db.rows(select, "bbi").await?;
    let rows: HashMap<String, &Row> = rows.iter().map(|row| (row.text(0), row)).collect();
    let holder = |key: &DeduplicationKey| match rows.get(&row_name(key)) {
        Some(row) if row.text(1) != key.owner && row.int(2) > 0 => Holder::Confirmed,
        Some(row) if row.text(1) != key.owner => Holder::Reserved,
        _ => Holder::Own,
    };
    Ok(keys.iter().map(holder).collect())
}

/// For each key, whether a message that has been sent holds it.
pub(crate) async fn are_taken(
    db: &mut dyn Connection,
    keys: &[DeduplicationKey],
) -> sqlx::Result<Vec<bool>> {
    let mut are_taken = Vec::with_capacity(keys.len());
    for keys in keys.chunks(MAX_KEYS_PER_STATEMENT) {
        let holders = find(db, keys, "WHERE expires_at > @now").await?;
        are_taken.extend(holders.iter().map(|holder| *holder == Holder::Confirmed));
    }
    Ok(are_taken)
}

/// See [`SharedStateStore::reserve_keys`](crate::transport::shared_state::SharedStateStore::reserve_keys).
pub(super) async fn reserve(
    db: &mut dyn Connection,
    keys: &[DeduplicationKey],
    timeout: Duration,
) -> sqlx::Result<Option<Vec<bool>>> {
    let holders = take(db, keys, Some(timeout)).await?;
    if holders.contains(&Holder::Reserved) {
        settle(db, keys, KeyOutcome::Release).await?;
        return Ok(None);
    }
    Ok(Some(holders.iter().map(|holder| *holder == Holder::Own).collect()))
}

/// Confirms or releases each key that still belongs to its owner.
pub(super) async fn settle(
    db: &mut dyn Connection,
    keys: &[DeduplicationKey],
    outcome: KeyOutcome,
) -> sqlx::Result<()> {
    let dialect = db.dialect();
    let is_owner = dialect.is_same_text("owner", "c1");
    let template = match outcome {
        KeyOutcome::Confirm => {
            let confirm = "amount = 1, expires_at = @now + c2";
            dialect.update_named(Schema::SHARED, "tti", confirm, &is_owner)
        }
        KeyOutcome::Release if dialect.is_mysql => {
            let rows = dialect.named_rows(Schema::SHARED, "tti");
            format!("DELETE cqrs_shared FROM {rows} WHERE {is_owner}")
        }
        KeyOutcome::Release => format!(
            "WITH given AS (SELECT * FROM {}) DELETE FROM cqrs_shared \
             WHERE name @among(SELECT c0 FROM given)) AND (name, owner) IN (SELECT c0, c1 FROM given)",
            dialect.records("tti")
        ),
    };
    for keys in keys.chunks(MAX_KEYS_PER_STATEMENT) {
        db.change(with_keys(template.clone(), keys, None)?).await?;
    }
    Ok(())
}
