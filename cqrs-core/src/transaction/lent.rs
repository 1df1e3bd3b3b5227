//! A unit's connection, for statements of the toolkit's own.

use std::any::Any;

use super::level::{Checkout, Savepoint};
use super::unit::too_late;
use crate::bus::storage::Level;
use crate::db::Connection;
use crate::message::BusError;

pub(crate) struct Lent(Checkout);

fn savepoint(level: &dyn Level) -> &Savepoint {
    (level as &dyn Any).downcast_ref().expect("the app's database has made the level")
}

impl Lent {
    /// Waits for the turn of `level`, and begins the transaction if need be.
    pub(crate) async fn from(level: &dyn Level) -> Result<Self, BusError> {
        savepoint(level).check_out().await.map(Self)
    }

    /// For a statement that changes nothing, and after which a save is likely.
    pub(crate) async fn for_loading(level: &dyn Level) -> Result<Self, BusError> {
        savepoint(level).unit.state.lock().wants_spare = true;
        let mut lent = Self::from(level).await?;
        lent.0.only_reads = true;
        Ok(lent)
    }

    pub(crate) fn connection(&mut self) -> Result<&mut dyn Connection, BusError> {
        Ok(self.0.session.as_mut().ok_or_else(too_late)?.pooled.connection())
    }

    /// The end of a `SELECT` with which a retry inside this unit sees what it lost to.
    pub(crate) fn latest(&self) -> &'static str {
        if self.0.unit.state.lock().has_conflicted { "@latest" } else { "" }
    }

    pub(crate) fn note_conflict(&self) {
        self.0.unit.state.lock().has_conflicted = true;
    }

    pub(crate) fn finish<T>(self, outcome: sqlx::Result<T>, what: &str) -> Result<T, BusError> {
        self.0.finish(&outcome);
        outcome.map_err(|error| self.0.unit.store.failed(what, &error))
    }
}
