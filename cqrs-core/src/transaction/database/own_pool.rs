//! A pool of the toolkit's own connections, for the transactions of jobs in an app without a database.
//!
//! They do not come from the [`ConnectionPool`](crate::db::ConnectionPool), since a large group holds
//! one for long, and claims must not wait for it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::pool::{AnyPool, AppPool, PooledConnection};
use crate::db::{Connection, RESPONSE_TIMEOUT, Source};
use crate::deadline::within;
use crate::message::descriptor::TypeKey;

const SIZE: usize = 4;
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(30);

type Idle = Arc<Mutex<Vec<Box<dyn Connection>>>>;

struct OwnPool {
    source: Source,
    idle: Idle,
}

struct OwnConnection {
    connection: Box<dyn Connection>,
    idle: Idle,
}

impl AppPool {
    /// No handler can take a `Tx` of it.
    pub(super) fn of_source(source: Source) -> Self {
        let connections = Arc::new(OwnPool { source: source.clone(), idle: Idle::default() });
        Self {
            driver: TypeKey::of::<OwnPool>(),
            source,
            size: SIZE,
            acquire_timeout: ACQUIRE_TIMEOUT,
            connections,
        }
    }
}

impl AnyPool for OwnPool {
    /// The permits of the units of work limit the number of connections.
    fn acquire(&self, _: bool) -> BoxFuture<'static, sqlx::Result<Box<dyn PooledConnection>>> {
        let (connect, idle) = (Arc::clone(&self.source.connect), Arc::clone(&self.idle));
        Box::pin(async move {
            let spare = idle.lock().pop();
            let connection = match spare {
                Some(connection) => connection,
                None => connect().await?,
            };
            Ok(Box::new(OwnConnection { connection, idle }) as _)
        })
    }

    fn is_exhausted(&self) -> bool {
        false
    }

    fn discard_idle(&self) {
        self.idle.lock().clear();
    }
}

#[async_trait]
impl PooledConnection for OwnConnection {
    fn connection(&mut self) -> &mut dyn Connection {
        &mut *self.connection
    }

    fn as_connection(&self) -> &dyn Connection {
        &*self.connection
    }

    async fn begin(&mut self, statements: String) -> sqlx::Result<()> {
        self.connection.script(&statements).await
    }

    async fn commit(&mut self) -> sqlx::Result<()> {
        self.connection.script("COMMIT").await
    }

    async fn rollback(&mut self) -> sqlx::Result<()> {
        self.connection.script("ROLLBACK").await
    }

    fn give_back(self: Box<Self>, clean_up: Option<String>) {
        let Self { mut connection, idle } = *self;
        let keep = move |connection| {
            let mut idle = idle.lock();
            idle.push(connection);
            idle.truncate(SIZE);
        };
        let Some(statement) = clean_up else { return keep(connection) };
        tokio::spawn(async move {
            if within(RESPONSE_TIMEOUT, connection.script(&statement)).await.is_ok() {
                keep(connection);
            }
        });
    }
}
