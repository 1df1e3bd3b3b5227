//! Writes in a transaction long before its commit: in one that the user has begun, or for the members
//! of a large group.

use std::sync::Arc;

use super::{AppDatabase, Savepoint, commit, keys};
use crate::db::Connection;
use crate::message::{BusError, ErrorKind, MessageType};
use crate::transaction::jobs::{JobChange, JobWrites, Jobs};
use crate::transaction::{Adapter, ExternalTransaction, InboxKey, OutboundMessage};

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
        self.check_for_external(db, &what).await?;
        self.write(db, jobs, messages, changes).await.map_err(|error| self.failed(&what, &error))
    }

    /// Inserts a row into the inbox. False if it exists.
    pub(crate) async fn record_external(
        &self,
        transaction: impl ExternalTransaction,
        key: &InboxKey,
    ) -> Result<bool, BusError> {
        let what = "cannot write to the inbox";
        let mut db = Adapter::new(transaction, self.dialect());
        let recorded = async {
            self.check_for_external(&mut db, what).await?;
            key.insert(&mut db, self.inbox_retention).await.map_err(|it| self.failed(what, &it))
        };
        recorded.await.map_err(|error| db.explain(what, error))
    }

    /// Checks or creates the tables. `what` begins the error.
    async fn check_for_external(
        &self,
        db: &mut dyn Connection,
        what: &str,
    ) -> Result<(), BusError> {
        if !db.dialect().has_one_writer {
            let checked = self.check().await;
            return checked.map_err(|error| BusError::caused(ErrorKind::Database, what, error));
        }
        // With one writer, another connection would wait for the user's transaction to create the tables.
        for database in self.databases() {
            database.check_within(db).await.map_err(|error| self.failed(what, &error))?;
        }
        Ok(())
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
        self: &Arc<Self>,
        jobs: &Arc<Jobs>,
        messages: &mut Vec<OutboundMessage>,
    ) -> Result<(), BusError> {
        let mut connection = self.connection().await?;
        let written =
            self.database().write(connection.any()?, Some(jobs), messages, Vec::new()).await;
        connection.finish(written, "cannot queue the members of a group")
    }
}
