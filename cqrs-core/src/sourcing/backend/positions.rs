//! Gives events their positions.
//!
//! Writers take no common lock, so ids do not follow the order of the commits. Instead, whoever wants to
//! read everything first numbers the rows that have committed by then, under a lock. Within a stream,
//! ids do follow versions, since an append has to see the one before it.

use crate::db::{Connection, Schema, sql};

/// The most rows that one transaction numbers.
const MAX_ROWS: usize = 4096;

pub(super) async fn head(db: &mut dyn Connection) -> sqlx::Result<i64> {
    Ok(db
        .number(sql("SELECT position FROM cqrs_events @by_due ORDER BY position DESC LIMIT 1"))
        .await?
        .unwrap_or(0))
}

/// The highest id among the rows that wait for a position.
pub(super) async fn last_unassigned(db: &mut dyn Connection) -> sqlx::Result<Option<i64>> {
    db.number(sql("SELECT id FROM cqrs_events @by_due WHERE position = 0 ORDER BY position DESC, id DESC LIMIT 1")).await
}

/// Numbers the first waiting rows, and tells whether any up to the id `target` may be left.
pub(super) async fn assign(db: &mut dyn Connection, target: i64) -> sqlx::Result<bool> {
    db.number(sql("SELECT version FROM cqrs_formats WHERE name = ? @lock").bind(Schema::EVENTS))
        .await?;
    let ids = db.numbers(sql("SELECT id FROM cqrs_events @by_due WHERE position = 0 ORDER BY position, id LIMIT ?").bind(MAX_ROWS)).await?;
    // If the last events were deleted by hand, projections are still behind what comes next.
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
