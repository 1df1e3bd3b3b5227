//! Deletes expired rows from the inbox, the table of shared state and those of jobs.

use super::{Access, Database, sql, transact};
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
            let names: Vec<String> = rows.iter().map(|row| row.text(0)).collect();
            db.delete_by_name(table, &names, "expires_at <= @now").await.map(|count| count as usize)
        })?;
        if purged < PURGE_BATCH_SIZE {
            break;
        }
    }
    Ok(())
}
