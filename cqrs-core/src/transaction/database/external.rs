//! Writes messages in a transaction long before its commit: in one that the user has begun, for
//! `dispatch_in` and `publish_in`, or for the members of a large group.

use std::sync::Arc;

use super::{AppDatabase, Savepoint, commit, keys};
use crate::db::Connection;
use crate::message::{BusError, ErrorKind, MessageType};
use crate::transaction::OutboundMessage;
use crate::transaction::jobs::{JobChange, JobWrites, Jobs};

impl AppDatabase {
    /// Inserts the packets of one message of type `ty`, and removes them from `messages` if it is a duplicate.
    pub(crate) async fn write_external(
        &self,
        db: &mut dyn Connection,
        ty: &MessageType,
        jobs: Option<&Arc<Jobs>>,
        messages: &mut Vec<OutboundMessage>,
        changes: Vec<JobChange>,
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
        self.write(db, jobs, messages, changes).await.map_err(failed)
    }

    async fn write(
        &self,
        db: &mut dyn Connection,
        jobs: Option<&Arc<Jobs>>,
        messages: &mut Vec<OutboundMessage>,
        changes: Vec<JobChange>,
    ) -> sqlx::Result<()> {
        let job_writes = JobWrites::new(jobs, messages, changes);
        if keys::take(self, db, messages).await? {
            db.script("RELEASE SAVEPOINT cqrs_keys").await?;
        }
        if let Some(job_writes) = job_writes {
            job_writes.write(db, messages).await?;
        }
        commit::insert(self, db, messages).await
    }
}

impl Savepoint {
    /// Writes `messages` in this savepoint now, and removes the duplicates from them.
    pub(crate) async fn write_early(
        &self,
        jobs: &Arc<Jobs>,
        messages: &mut Vec<OutboundMessage>,
    ) -> Result<(), BusError> {
        let mut connection = self.connection().await?;
        let written =
            self.database().write(connection.any()?, Some(jobs), messages, Vec::new()).await;
        connection.finish(written, "cannot queue the members of a group")
    }
}
