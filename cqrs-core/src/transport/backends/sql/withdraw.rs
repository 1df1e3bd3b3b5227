//! Finds the row of a cancelled or replaced message, and deletes it.
//!
//! A row that may wait for long has a handle in its column `turn`, which has a unique index. The handle is
//! a hash of the message's id. A job that is due gets none, since its worker soon drops it.

use super::QueueRows;
use super::row_state::{HELD, PENDING, UNRANKED};
use crate::codec::Headers;
use crate::db::{Connection, sql};
use crate::transport::withdraw::withdrawable_id;

impl QueueRows {
    pub(super) fn handle_of(&self, id: &str) -> i64 {
        self.group_of(&format!("message {id}"))
    }

    /// The handle for a row with these headers, if it may be withdrawn.
    pub(super) fn handle_for(&self, headers: &Headers) -> Option<i64> {
        Some(self.handle_of(withdrawable_id(headers)?))
    }

    pub(super) async fn withdraw(
        &self,
        db: &mut dyn Connection,
        handles: Vec<i64>,
    ) -> sqlx::Result<()> {
        let waiting = sql(format!(
            "SELECT id FROM {} WHERE turn IN ? AND state IN ({PENDING}, {UNRANKED}, {HELD}) @skip",
            self.table
        ));
        let ids = db.numbers(waiting.bind(handles)).await?;
        if ids.is_empty() { Ok(()) } else { self.delete(db, ids).await }
    }
}
