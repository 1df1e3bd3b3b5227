//! Writes messages in a transaction that the user has begun, for `dispatch_in` and `publish_in`.

use super::{AppDatabase, commit, keys};
use crate::db::Connection;
use crate::message::{BusError, ErrorKind, MessageType};
use crate::transaction::OutboundMessage;

impl AppDatabase {
    /// Inserts the packets of one message of type `ty`, and removes them from `messages` if it is a duplicate.
    pub(crate) async fn write_external(
        &self,
        db: &mut dyn Connection,
        ty: &MessageType,
        messages: &mut Vec<OutboundMessage>,
    ) -> Result<(), BusError> {
        let what = format!("cannot queue `{}`", ty.name());
        let failed = |error: sqlx::Error| self.failed(&what, &error);
        // With one writer, another connection would wait for the user's transaction to create the tables.
        if db.dialect().has_one_writer {
            for database in self.databases() {
                database.check_within(db).await.map_err(failed)?;
            }
        } else {
            self.check()
                .await
                .map_err(|error| BusError::caused(ErrorKind::Database, &what, error))?;
        }
        if keys::take(self, db, messages).await.map_err(failed)? {
            db.script("RELEASE SAVEPOINT cqrs_keys").await.map_err(failed)?;
        }
        commit::insert(self, db, messages).await.map_err(failed)
    }
}
