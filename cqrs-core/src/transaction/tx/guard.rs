//! [`ConnectionGuard`], which lends the driver's connection to code that knows nothing of `Tx`.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use futures_util::future::BoxFuture;
use sqlx::{Acquire, Transaction};

use super::{SqlDatabase, Tx, as_sqlx};
use crate::transaction::TxConnection;

/// The connection of a unit of work's transaction. [`Tx::connection`] gives one.
///
/// It derefs to the driver's connection, such as `PgConnection`, and `&mut` of it is a `sqlx::Acquire`.
///
/// # Panics
/// For each `begin()` that fails, sqlx rolls back one level. If a handler ignores those errors until the
/// transaction itself is gone, the next mutable deref panics, since its writes would commit by themselves.
pub struct ConnectionGuard<'a, DB: SqlDatabase> {
    connection: TxConnection,
    tx: PhantomData<&'a Tx<DB>>,
}

impl<DB: SqlDatabase> Tx<DB> {
    /// Lends the transaction's connection, for functions that take `&mut PgConnection` or `impl Acquire`.
    ///
    /// ```standalone_crate
    /// use cqrs_core::prelude::*;
    /// use cqrs_core::sqlx::{self, Sqlite, SqliteConnection};
    ///
    /// async fn delete_user(connection: &mut SqliteConnection, id: i64) -> sqlx::Result<()> {
    ///     sqlx::query("DELETE FROM users WHERE id = $1").bind(id).execute(connection).await.map(drop)
    /// }
    ///
    /// struct DeleteUser(i64);
    ///
    /// #[command_handler]
    /// async fn delete(DeleteUser(id): DeleteUser, tx: Tx<Sqlite>) -> sqlx::Result<()> {
    ///     delete_user(&mut *tx.connection().await?, id).await
    /// }
    /// ```
    ///
    /// A `begin()` on the connection makes a savepoint, whose commit never commits the unit of work. Drop
    /// the guard before anything else uses the transaction: `&tx`, a `Repository` or a nested command.
    ///
    /// # Errors
    /// If the transaction cannot begin or has been aborted, or this handler holds a guard already.
    pub async fn connection(&self) -> sqlx::Result<ConnectionGuard<'_, DB>> {
        let connection = self.running_savepoint()?.lend().await.map_err(as_sqlx)?;
        Ok(ConnectionGuard { connection, tx: PhantomData })
    }
}

const CHECKED: &str = "`Tx` has checked the driver, and a lent connection stays in its session";

impl<DB: SqlDatabase> Deref for ConnectionGuard<'_, DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        self.connection.as_typed::<DB>().expect(CHECKED)
    }
}

impl<DB: SqlDatabase> DerefMut for ConnectionGuard<'_, DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        assert!(
            !self.connection.is_outside_transaction(),
            "sqlx has rolled back the unit's transaction after a `begin()` failed; return that error"
        );
        self.connection.typed::<DB>().expect(CHECKED)
    }
}

impl<'c, DB: SqlDatabase> Acquire<'c> for &'c mut ConnectionGuard<'_, DB> {
    type Database = DB;
    type Connection = &'c mut DB::Connection;

    fn acquire(self) -> BoxFuture<'c, sqlx::Result<Self::Connection>> {
        Box::pin(std::future::ready(Ok(&mut **self)))
    }

    fn begin(self) -> BoxFuture<'c, sqlx::Result<Transaction<'c, DB>>> {
        Box::pin(sqlx::Connection::begin(&mut **self))
    }
}

impl<DB: SqlDatabase> fmt::Debug for ConnectionGuard<'_, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ConnectionGuard<{}>", DB::NAME)
    }
}
