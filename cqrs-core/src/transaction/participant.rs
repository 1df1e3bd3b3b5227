//! How a feature takes part in the commit of a unit of work, without the buses knowing of it.

use async_trait::async_trait;

#[cfg(feature = "_sql")]
use super::{OutboundMessage, database::Transaction};
#[cfg(feature = "_sql")]
use crate::db::Connection;
use crate::message::{BusError, Interruption};

/// Something that commits with a unit of work. The hooks are listed in the order in which they run.
///
/// A participant is enlisted in a scope. If that scope or one around it rolls back, the participant
/// is dropped, so its `Drop` is its rollback hook. The hooks with a connection run only if the unit
/// has a transaction.
#[async_trait]
pub(crate) trait Participant: Send + Sync {
    /// Whether [`begin`](Self::begin) will write anything.
    #[cfg(feature = "_sql")]
    fn writes_at_begin(&self, _transaction: &Transaction) -> bool {
        false
    }

    /// Runs right after `BEGIN`, for a participant that the root scope had before the transaction
    /// was first asked for. An error fails every later statement.
    #[cfg(feature = "_sql")]
    async fn begin(
        &self,
        _transaction: &Transaction,
        _db: &mut dyn Connection,
    ) -> Result<(), BusError> {
        Ok(())
    }

    /// Runs before the commit writes anything. An error rolls the unit back.
    fn validate(&self) -> Result<(), BusError> {
        Ok(())
    }

    /// Runs once all participants have passed [`validate`](Self::validate), for one that keeps its state
    /// in memory. An error rolls the unit back.
    fn after_validation(&self) -> Result<(), BusError> {
        Ok(())
    }

    /// Runs before the unit's messages are written, without the duplicates. An error rolls the unit back.
    #[cfg(feature = "_sql")]
    async fn before_messages(
        &self,
        _transaction: &Transaction,
        _db: &mut dyn Connection,
        _messages: &mut [OutboundMessage],
    ) -> Result<(), BusError> {
        Ok(())
    }

    /// Runs after the unit's messages have been written, and before `COMMIT`. An error rolls the unit back.
    #[cfg(feature = "_sql")]
    async fn before_commit(
        &self,
        _transaction: &Transaction,
        _db: &mut dyn Connection,
    ) -> Result<(), BusError> {
        Ok(())
    }

    /// Runs in place of the later hooks if the database, and not the unit, is at fault. Like
    /// [`begin`](Self::begin), it is for a participant that the root scope has had from the start.
    fn interrupted(&self, _cause: Interruption) {}

    /// Runs once the unit has committed, before its after-commit subscribers.
    fn after_commit(&self) {}
}
