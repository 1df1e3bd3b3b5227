//! Assigns each committed event its position in the global order, in the SQL event store.
//!
//! Writers take no common lock, so row ids do not follow the order of the commits. Instead, a
//! reader of the global order first numbers the rows that have committed by then, under a lock.
//! Within one stream, ids do follow versions, because an append has to see the previous one.

use crate::db::{Connection, Schema, sql};

/// The maximum number of rows that one transaction numbers.
const MAX_ROWS: usize = 4096;

/// The highest position, or 0 if no event has one.
pub(super) async fn head(db: &mut dyn Connection) -> sqlx::Result<i64> {
    Ok(db
        .number(sql("SELECT position FROM cqrs_events @by_due ORDER BY position DESC LIMIT 1"))
        .await?
        .unwrap_or(0))
}

/// The highest id among the rows that have no position yet.
pub(super) async fn last_unassigned(db: &mut dyn Connection) -> sqlx::Result<Option<i64>> {
    db.number(sql("SELECT id FROM cqrs_events @by_due WHERE position = 0 ORDER BY position DESC, id DESC LIMIT 1")).await
}

/// Assigns positions to the oldest rows that have none. Returns whether such rows may remain up to
/// the id `target`.
pub(super) async fn assign(db: &mut dyn Connection, target: i64) -> sqlx::Result<bool> {
    db.number(sql("SELECT version FROM cqrs_formats WHERE name = ? @lock").bind(Schema::EVENTS))
        .await?;
    let ids = db.numbers(sql("SELECT id FROM cqrs_events @by_due WHERE position = 0 ORDER BY position, id LIMIT ?").bind(MAX_ROWS)).await?;
    // Start after every checkpoint too. If the last events were deleted by hand, projections must
    // still see the next ones.
    let checkpoints = db.numbers(sql("SELECT position FROM cqrs_projections")).await?;
    let mut last = checkpoints.into_iter().fold(head(db).await?, i64::max);
    for run in ids.chunk_by(|id, next| id + 1 == *next) {
        db.change(
            sql("UPDATE cqrs_events @by_id SET position = id + ? WHERE id IN ?")
                .bind(last + 1 - run[0])
                .bind(run.to_vec()),
        )
        .await?;
        last += run.len() as i64;
    }
    Ok(ids.len() == MAX_ROWS && ids.last() < Some(&target))
}
