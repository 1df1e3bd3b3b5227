//! The user's sqlx pool and its connections, without the driver's type.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Pool, SqlSafeStr};
use sqlx_core::transaction::TransactionManager;

use crate::db::{Connection, Driver, RESPONSE_TIMEOUT, Source};
use crate::message::descriptor::TypeKey;

#[derive(Clone)]
pub(crate) struct AppPool {
    pub(crate) driver: TypeKey,
    pub(crate) source: Source,
    pub(super) size: usize,
    pub(super) acquire_timeout: Duration,
    pub(super) connections: Arc<dyn AnyPool>,
}

impl AppPool {
    pub(crate) fn new<DB: Driver>(pool: Pool<DB>) -> Self {
        Self {
            driver: TypeKey::of::<DB>(),
            source: DB::source(&pool),
            size: pool.options().get_max_connections().max(1) as usize,
            acquire_timeout: pool.options().get_acquire_timeout(),
            connections: Arc::new(pool),
        }
    }
}

pub(super) trait AnyPool: Send + Sync {
    /// With `detaches`, the connection leaves the pool, which may then open another.
    fn acquire(
        &self,
        detaches: bool,
    ) -> BoxFuture<'static, sqlx::Result<Box<dyn PooledConnection>>>;

    /// Whether the pool has all its connections, and each is in use.
    fn is_exhausted(&self) -> bool;

    /// Closes the idle connections. What has made one connection silent or read-only has probably
    /// done the same to the others.
    fn discard_idle(&self);
}

impl<DB: Driver> AnyPool for Pool<DB> {
    fn acquire(
        &self,
        detaches: bool,
    ) -> BoxFuture<'static, sqlx::Result<Box<dyn PooledConnection>>> {
        let acquiring = Pool::acquire(self);
        Box::pin(async move {
            let pooled = acquiring.await?;
            let acquired = match detaches {
                true => Acquired { pooled: None, detached: Some(pooled.detach()) },
                false => Acquired { pooled: Some(pooled), detached: None },
            };
            Ok(Box::new(acquired) as Box<dyn PooledConnection>)
        })
    }

    fn is_exhausted(&self) -> bool {
        self.num_idle() == 0 && self.size() >= self.options().get_max_connections()
    }

    fn discard_idle(&self) {
        for idle in (0..self.num_idle()).map_while(|_| self.try_acquire()) {
            drop(idle.detach());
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

    fn as_connection(&self) -> &dyn Connection;

    /// `statements` open the transaction, and run in one round trip.
    async fn begin(&mut self, statements: String) -> sqlx::Result<()>;

    /// Like sqlx's `begin()` inside a transaction. Only a connection that can be lent has it.
    async fn begin_savepoint(&mut self) -> sqlx::Result<()> {
        Err(sqlx::Error::InvalidSavePointStatement)
    }

    /// How many transactions and savepoints sqlx knows to be open.
    fn depth(&self) -> usize {
        1
    }

    async fn commit(&mut self) -> sqlx::Result<()>;

    async fn rollback(&mut self) -> sqlx::Result<()>;

    /// Runs `clean_up`, and returns the connection to the pool. It must be outside any transaction.
    fn give_back(self: Box<Self>, clean_up: Option<String>);
}

impl dyn PooledConnection {
    /// The connection, if its driver is `DB`.
    pub(super) fn typed<DB: Driver>(&mut self) -> Option<&mut DB::Connection> {
        Some((self as &mut dyn Any).downcast_mut::<Acquired<DB>>()?.get())
    }

    pub(super) fn as_typed<DB: Driver>(&self) -> Option<&DB::Connection> {
        Some((self as &dyn Any).downcast_ref::<Acquired<DB>>()?.as_ref())
    }
}

/// Has exactly one of the two, until it is given back.
struct Acquired<DB: Driver> {
    pooled: Option<PoolConnection<DB>>,
    detached: Option<DB::Connection>,
}

const TAKEN: &str = "the connection is taken only when it is given back";

impl<DB: Driver> Acquired<DB> {
    fn get(&mut self) -> &mut DB::Connection {
        self.pooled.as_deref_mut().or(self.detached.as_mut()).expect(TAKEN)
    }

    fn as_ref(&self) -> &DB::Connection {
        self.pooled.as_deref().or(self.detached.as_ref()).expect(TAKEN)
    }

    async fn release(mut self, clean_up: Option<String>) -> sqlx::Result<()> {
        if let Some(statement) = clean_up {
            self.get().script(&statement).await?;
        }
        if let Some(detached) = self.detached.take() {
            Connection::close(Box::new(detached)).await;
        }
        if let Some(mut pooled) = self.pooled.take() {
            pooled.return_to_pool().await;
        }
        Ok(())
    }
}

#[async_trait]
impl<DB: Driver> PooledConnection for Acquired<DB> {
    fn connection(&mut self) -> &mut dyn Connection {
        self.get()
    }

    fn as_connection(&self) -> &dyn Connection {
        self.as_ref()
    }

    async fn begin(&mut self, statements: String) -> sqlx::Result<()> {
        DB::TransactionManager::begin(self.get(), Some(AssertSqlSafe(statements).into_sql_str()))
            .await
    }

    async fn begin_savepoint(&mut self) -> sqlx::Result<()> {
        DB::TransactionManager::begin(self.get(), None).await
    }

    fn depth(&self) -> usize {
        DB::TransactionManager::get_transaction_depth(self.as_ref())
    }

    async fn commit(&mut self) -> sqlx::Result<()> {
        DB::TransactionManager::commit(self.get()).await
    }

    async fn rollback(&mut self) -> sqlx::Result<()> {
        DB::TransactionManager::rollback(self.get()).await
    }

    fn give_back(mut self: Box<Self>, clean_up: Option<String>) {
        if DB::DIALECT.server.is_none() {
            self.pooled = None;
            return;
        }
        // The pool pings a connection that comes back, and would wait for a silent one for ever.
        tokio::spawn(tokio::time::timeout(RESPONSE_TIMEOUT, self.release(clean_up)));
    }
}

impl<DB: Driver> Drop for Acquired<DB> {
    fn drop(&mut self) {
        drop(self.pooled.take().map(PoolConnection::detach));
    }
}
