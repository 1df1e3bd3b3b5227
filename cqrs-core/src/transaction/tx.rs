//! The parameter that makes a handler transactional.

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use sqlx::{Describe, Either, Execute, Executor, SqlStr};

use super::level::{Checkout, Savepoint};
use super::pooled;
use super::unit::{Reader, misuse, too_late};
use crate::bus::storage::Level;
use crate::bus::{Inject, Injector, current};
use crate::db::Driver;
use crate::message::descriptor::TypeKey;
use crate::message::{BoxError, BusError};
use crate::registry::{Need, Needs};

/// `sqlx::Sqlite`, `sqlx::Postgres` or `sqlx::MySql`, each with the feature of that name. It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a database that cqrs-core was built for",
    note = "use `sqlx::Sqlite`, `sqlx::Postgres` or `sqlx::MySql`, and turn on cqrs-core's feature `sqlite`, `postgres` or `mysql`"
)]
pub trait SqlDatabase: Driver {}

#[diagnostic::do_not_recommend]
impl<DB: Driver> SqlDatabase for DB {}

/// The transaction of the running unit of work. `&Tx` is a sqlx executor.
///
/// ```standalone_crate
/// use cqrs_core::prelude::*;
/// use sqlx::Sqlite;
///
/// struct Rename(i64, String);
///
/// #[command_handler]
/// async fn rename(Rename(id, name): Rename, tx: Tx<Sqlite>) -> sqlx::Result<()> {
///     sqlx::query("UPDATE users SET name = $1 WHERE id = $2").bind(name).bind(id).execute(&tx).await?;
///     Ok(())
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let pool = sqlx::SqlitePool::connect(&format!("sqlite://{}/app.db?mode=rwc", folder.path().display())).await?;
/// # sqlx::raw_sql("CREATE TABLE users (id, name); INSERT INTO users VALUES (1, '')").execute(&pool).await?;
/// App::builder().database(pool.clone()).install()?;
/// command_bus().dispatch(Rename(1, "Ada".into())).await?;
/// let name: String = sqlx::query_scalar("SELECT name FROM users").fetch_one(&pool).await?;
/// assert_eq!(name, "Ada");
/// # Ok(()) }
/// ```
///
/// It begins at its first use, and nested handlers and the subscribers before the commit share it.
/// The unit's messages, and the acknowledgement of the message that it handles, commit with it.
///
/// Statements take turns. Using it while one of its streams of rows is open is an error, and so is
/// using it after its handler has ended. Such an error is a `sqlx::Error::Configuration` around a
/// [`BusError`].
pub struct Tx<DB: SqlDatabase> {
    level: Arc<Savepoint>,
    driver: PhantomData<fn() -> DB>,
}

fn current_level() -> Option<Arc<Savepoint>> {
    (current::level()? as Arc<dyn Any + Send + Sync>).downcast().ok()
}

impl<DB: SqlDatabase> Inject for Tx<DB> {
    fn needs(needs: &mut Needs) {
        needs.all.extend([Need::Message("Tx"), Need::Database(TypeKey::of::<DB>())]);
    }

    fn inject(_: &Injector) -> Result<Self, BoxError> {
        let level = current_level().filter(|level| level.unit.store.pool.driver.is::<DB>()).ok_or(
            "it needs a running handler, in an app that has such a database; add `.database(pool)`",
        )?;
        level.want();
        Ok(Self { level, driver: PhantomData })
    }
}

impl<DB: SqlDatabase> Tx<DB> {
    async fn check_out(&self) -> sqlx::Result<Checkout> {
        // Lent to a nested command, it has to use that one's savepoint, which has the turn.
        let inner = current_level().filter(|level| Arc::ptr_eq(&level.unit, &self.level.unit));
        let checkout = if self.level.has_ended() {
            Err(too_late())
        } else {
            inner.as_ref().unwrap_or(&self.level).check_out().await
        };
        checkout.map_err(as_sqlx)
    }
}

fn as_sqlx(error: BusError) -> sqlx::Error {
    sqlx::Error::Configuration(Box::new(error))
}

/// The connection in `session`, as an executor.
fn executor<DB: SqlDatabase>(
    checkout: &mut Checkout,
) -> sqlx::Result<impl Executor<'_, Database = DB>> {
    let connection =
        checkout.session.as_mut().and_then(|open| pooled::typed::<DB>(&mut *open.pooled));
    connection.map(DB::executor).ok_or_else(|| as_sqlx(misuse("the transaction has no connection")))
}

/// The body of a method that makes one call to the connection.
macro_rules! one_call {
    ($tx:expr, $method:ident($($argument:expr),*)) => {
        Box::pin(async move {
            let mut checkout = $tx.check_out().await?;
            let call = executor::<DB>(&mut checkout)?.$method($($argument),*);
            let outcome = call.await;
            checkout.finish(&outcome);
            outcome
        })
    };
}

impl<'c, DB: SqlDatabase> Executor<'c> for &'c Tx<DB> {
    type Database = DB;

    fn fetch_many<'e, 'q: 'e, E>(
        self,
        query: E,
    ) -> BoxStream<'e, sqlx::Result<Either<DB::QueryResult, DB::Row>>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        Box::pin(async_stream::try_stream! {
            let mut checkout = self.check_out().await?;
            let mut outcome = Ok(());
            {
                let mut steps = executor::<DB>(&mut checkout)?.fetch_many(query);
                while let Some(step) = steps.next().await {
                    match step {
                        Ok(step) => {
                            self.level.unit.reader.send_replace(Some(Reader::current()));
                            yield step;
                            self.level.unit.reader.send_replace(None);
                        }
                        Err(error) => {
                            outcome = Err(error);
                            break;
                        }
                    }
                }
            }
            checkout.finish(&outcome);
            // A caller need not poll a stream again after its error.
            drop(checkout);
            outcome?;
        })
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, sqlx::Result<Option<DB::Row>>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        one_call!(self, fetch_optional(query))
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<DB::Statement>>
    where
        'c: 'e,
    {
        one_call!(self, prepare_with(sql, parameters))
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, sqlx::Result<Describe<DB>>>
    where
        'c: 'e,
    {
        one_call!(self, describe(sql))
    }
}

impl<DB: SqlDatabase> Clone for Tx<DB> {
    fn clone(&self) -> Self {
        Self { level: Arc::clone(&self.level), driver: PhantomData }
    }
}

impl<DB: SqlDatabase> fmt::Debug for Tx<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tx<{}>", DB::NAME)
    }
}
