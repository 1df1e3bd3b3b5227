//! Takes deduplication keys inside the transaction that writes their messages.

use std::collections::HashMap;
use std::sync::Arc;

use super::AppDatabase;
use crate::db::{Access, Connection, transact};
use crate::transaction::{OutboundMessage, deduplication};
use crate::transport::sql::{is_key_taken, take_key};
use crate::transport::{DeduplicationKey, io};

/// After this many conflicts on a key that nobody holds, its message goes without the key.
const MAX_CONFLICTS: usize = 3;

/// Removes the duplicates from `messages`. True if that has left the savepoint `cqrs_keys` open.
///
/// At PostgreSQL's stricter isolation levels, a key that has changed hands since the transaction
/// began is a serialization failure. The savepoint keeps that from failing the caller's own writes,
/// and another connection then tells who has the key.
pub(super) async fn take(
    app_database: &AppDatabase,
    db: &mut dyn Connection,
    messages: &mut Vec<OutboundMessage>,
) -> sqlx::Result<bool> {
    let keys = deduplication::keys(messages);
    let dialect = db.dialect();
    let has_savepoint = dialect.aborts_on_error && !keys.is_empty();
    if has_savepoint {
        db.script("SAVEPOINT cqrs_keys").await?;
    }
    // By each key's index: its conflicts so far, and whether another message was found to hold it.
    let mut conflicts: HashMap<usize, (usize, bool)> = HashMap::new();
    let mut acquired = Vec::new();
    let mut index = 0;
    while let Some(key) = keys.get(index) {
        let (count, is_taken) = conflicts.get(&index).copied().unwrap_or_default();
        let is_acquired = if is_taken || count == MAX_CONFLICTS {
            Ok(!is_taken)
        } else {
            // A holder that is still sending may yet fail, and cannot be waited for from here.
            take_key(db, key, true, key.ttl).await.map(|holder| holder != Some(true))
        };
        match is_acquired {
            Err(error) if has_savepoint && (dialect.is_conflict)(&error) => {
                db.script("ROLLBACK TO SAVEPOINT cqrs_keys").await?;
                conflicts.insert(index, (count + 1, is_taken_now(app_database, key).await?));
                acquired.clear();
                index = 0;
            }
            is_acquired => {
                if is_acquired? {
                    acquired.push(key.clone());
                }
                index += 1;
            }
        }
    }
    deduplication::drop_duplicates(messages, &acquired);
    Ok(has_savepoint)
}

async fn is_taken_now(app_database: &AppDatabase, key: &DeduplicationKey) -> sqlx::Result<bool> {
    let database = Arc::clone(&app_database.internal);
    let key = key.clone();
    let answer =
        io::run(async move { transact!(database, Access::Read, |db| is_key_taken(db, &key)) });
    Ok(answer.await.map_err(std::io::Error::other)?)
}
