//! The user's sqlx pool and its connections, without the driver's type.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Pool, SqlSafeStr};
use sqlx_core::transaction::TransactionManager;

use crate::db::{Connection, Driver, Source};
use crate::message::descriptor::TypeKey;

type Acquire =
    dyn Fn() -> BoxFuture<'static, sqlx::Result<Box<dyn PooledConnection>>> + Send + Sync;

#[derive(Clone)]
pub(crate) struct AppPool {
    pub(crate) driver: TypeKey,
    pub(crate) source: Source,
    pub(super) size: usize,
    pub(super) acquire_timeout: Duration,
    pub(super) acquire: Arc<Acquire>,
}

impl AppPool {
    pub(crate) fn new<DB: Driver>(pool: Pool<DB>) -> Self {
        Self {
            driver: TypeKey::of::<DB>(),
            source: DB::source(&pool),
            size: pool.options().get_max_connections().max(1) as usize,
            acquire_timeout: pool.options().get_acquire_timeout(),
            acquire: Arc::new(move || {
                let acquiring = pool.acquire();
                Box::pin(async move {
                    Ok(Box::new(Acquired(Some(acquiring.await?))) as Box<dyn PooledConnection>)
                })
            }),
        }
    }
}

/// One of the pool's connections. Unless it is given back, it is closed, which ends any transaction.
///
/// Its transaction begins and ends through sqlx, which so keeps count of the depth. It is no
/// `sqlx::Transaction`, since that would return the connection to the pool even if its state is unknown.
#[async_trait]
pub(super) trait PooledConnection: Any + Send {
    fn connection(&mut self) -> &mut dyn Connection;

    /// `statements` open the transaction, and run in one round trip.
    async fn begin(&mut self, statements: String) -> sqlx::Result<()>;

    async fn commit(&mut self) -> sqlx::Result<()>;

    async fn rollback(&mut self) -> sqlx::Result<()>;

    /// Returns the connection to the pool. It must be outside any transaction.
    fn give_back(self: Box<Self>);
}

impl dyn PooledConnection {
    /// The connection, if its driver is `DB`.
    pub(super) fn typed<DB: Driver>(&mut self) -> Option<&mut DB::Connection> {
        Some((self as &mut dyn Any).downcast_mut::<Acquired<DB>>()?.get())
    }
}

struct Acquired<DB: Driver>(Option<PoolConnection<DB>>);

impl<DB: Driver> Acquired<DB> {
    fn get(&mut self) -> &mut DB::Connection {
        self.0.as_mut().expect("the connection is taken only when this is dropped")
    }
}

#[async_trait]
impl<DB: Driver> PooledConnection for Acquired<DB> {
    fn connection(&mut self) -> &mut dyn Connection {
        self.get()
    }

    async fn begin(&mut self, statements: String) -> sqlx::Result<()> {
        DB::TransactionManager::begin(self.get(), Some(AssertSqlSafe(statements).into_sql_str()))
            .await
    }

    async fn commit(&mut self) -> sqlx::Result<()> {
        DB::TransactionManager::commit(self.get()).await
    }

    async fn rollback(&mut self) -> sqlx::Result<()> {
        DB::TransactionManager::rollback(self.get()).await
    }

    fn give_back(mut self: Box<Self>) {
        self.0 = None;
    }
}

impl<DB: Driver> Drop for Acquired<DB> {
    fn drop(&mut self) {
        drop(self.0.take().map(PoolConnection::detach));
    }
}
