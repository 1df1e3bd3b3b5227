//! The user's pool, without its type.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::Pool;
use sqlx::pool::PoolConnection;

use crate::db::{Connection, Driver, Source};
use crate::message::descriptor::TypeKey;

type Acquire = dyn Fn() -> BoxFuture<'static, sqlx::Result<Box<dyn Pooled>>> + Send + Sync;

#[derive(Clone)]
pub(crate) struct AppPool {
    pub(crate) driver: TypeKey,
    pub(crate) source: Source,
    pub(super) size: usize,
    pub(super) patience: std::time::Duration,
    pub(super) acquire: Arc<Acquire>,
}

impl AppPool {
    pub(crate) fn new<DB: Driver>(pool: Pool<DB>) -> Self {
        Self {
            driver: TypeKey::of::<DB>(),
            source: DB::source(&pool),
            size: pool.options().get_max_connections().max(1) as usize,
            patience: pool.options().get_acquire_timeout(),
            acquire: Arc::new(move || {
                let acquiring = pool.acquire();
                Box::pin(async move {
                    Ok(Box::new(Borrowed(Some(acquiring.await?))) as Box<dyn Pooled>)
                })
            }),
        }
    }
}

/// One of the pool's connections. Unless it is given back, it is closed, which ends any transaction.
pub(super) trait Pooled: Any + Send {
    fn connection(&mut self) -> &mut dyn Connection;

    /// It must be outside any transaction.
    fn give_back(self: Box<Self>);
}

struct Borrowed<DB: Driver>(Option<PoolConnection<DB>>);

impl<DB: Driver> Borrowed<DB> {
    fn typed(&mut self) -> &mut DB::Connection {
        self.0.as_mut().expect("it is taken only at the end")
    }
}

impl<DB: Driver> Pooled for Borrowed<DB> {
    fn connection(&mut self) -> &mut dyn Connection {
        self.typed()
    }

    fn give_back(mut self: Box<Self>) {
        self.0 = None;
    }
}

impl<DB: Driver> Drop for Borrowed<DB> {
    fn drop(&mut self) {
        drop(self.0.take().map(PoolConnection::detach));
    }
}

pub(super) fn typed<DB: Driver>(pooled: &mut dyn Pooled) -> Option<&mut DB::Connection> {
    Some((pooled as &mut dyn Any).downcast_mut::<Borrowed<DB>>()?.typed())
}
