//! Acquires deduplication keys inside the transaction that writes their messages, so that both
//! commit together.

use std::collections::HashMap;
use std::sync::Arc;

use super::AppDatabase;
use crate::db::{Access, Connection, transact};
use crate::transaction::{OutboundMessage, deduplication};
use crate::transport::sql::{is_key_taken, take_key};
use crate::transport::{DeduplicationKey, io};

/// After this many conflicts on a key that nobody holds, its message is sent without the key.
const MAX_CONFLICTS: usize = 3;

/// Acquires the keys of `messages`, and removes the messages whose keys are held by others. Returns
/// true if it has left the savepoint `cqrs_keys` open.
///
/// At PostgreSQL's stricter isolation levels, a key whose holder has changed since the transaction
/// began causes a serialization failure. The savepoint keeps that from failing the caller's own
/// writes, and another connection then checks whether the key is held.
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
    // For each key's index: its conflicts so far, and whether another message was found to hold it.
    let mut conflicts: HashMap<usize, (usize, bool)> = HashMap::new();
    let mut acquired = Vec::new();
    let mut index = 0;
    while let Some(key) = keys.get(index) {
        let (count, is_taken) = conflicts.get(&index).copied().unwrap_or_default();
        let is_acquired = if is_taken || count == MAX_CONFLICTS {
            Ok(!is_taken)
        } else {
            // Only a confirmed holder makes this message a duplicate. One that is still sending may
            // yet fail, and this transaction cannot wait for it.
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

/// Checks outside the transaction, and so outside its snapshot, whether the key is held.
async fn is_taken_now(app_database: &AppDatabase, key: &DeduplicationKey) -> sqlx::Result<bool> {
    let database = Arc::clone(&app_database.internal);
    let key = key.clone();
    let answer =
        io::run(async move { transact!(database, Access::Read, |db| is_key_taken(db, &key)) });
    Ok(answer.await.map_err(std::io::Error::other)?)
}
