//! Deletes expired rows from the inbox, the table of shared state and those of jobs.

use super::{Access, Database, Statement, sql, transact};
use crate::transport::TransportError;

const PURGE_BATCH_SIZE: usize = 500;

/// Deletes the expired rows of a table that has `name` and `expires_at`. It waits for no lock.
pub(crate) async fn purge(database: &Database, table: &str) -> Result<(), TransportError> {
    purge_where(database, table, "true").await
}

/// Like [`purge`], for the rows that also meet `condition`.
pub(crate) async fn purge_where(
    database: &Database,
    table: &str,
    condition: &str,
) -> Result<(), TransportError> {
    let expired = |lock: &str| {
        sql(format!(
            "SELECT name FROM {table} @by_due WHERE expires_at <= @now AND {condition} ORDER BY expires_at LIMIT {PURGE_BATCH_SIZE} {lock}"
        ))
    };
    while !transact!(database, Access::Read, |db| db.rows(expired(""), "b"))?.is_empty() {
        let purged = transact!(database, Access::Write, |db| async {
            let rows = db.rows(expired("@skip"), "b").await?;
            let Some(last) = rows.last() else { return Ok(0) };
            // The list is padded to a fixed length, so that it is always the same prepared
            // statement.
            let delete = sql(format!(
                "{} WHERE expires_at <= @now AND name IN ({})",
                db.dialect().delete_from(table),
                ["?"; PURGE_BATCH_SIZE].join(",")
            ));
            let padded = (0..PURGE_BATCH_SIZE).map(|at| rows.get(at).unwrap_or(last).text(0));
            let delete = padded.fold(delete, Statement::bind);
            db.change(delete).await.map(|deleted| deleted as usize)
        })?;
        if purged < PURGE_BATCH_SIZE {
            break;
        }
    }
    Ok(())
}
