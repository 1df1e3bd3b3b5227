//! `Tx`: the parameter through which a handler runs its own statements in the unit's transaction.

mod guard;
#[cfg(feature = "sea-orm")]
mod sea_orm;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use sqlx::error::BoxDynError;
use sqlx::{Describe, Either, Execute, Executor, SqlStr};

pub use self::guard::ConnectionGuard;
#[cfg(feature = "sea-orm")]
pub use self::sea_orm::SeaOrmSavepoint;
use super::{Savepoint, TxConnection};
use crate::db::Driver;
use crate::message::BusError;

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
/// [`connection`](Self::connection) serves functions that take the driver's connection. With the feature
/// `sea-orm`, `&Tx` is also a connection for SeaORM.
///
/// Statements take turns. Using it while one of its streams of rows is open is an error, and so is
/// using it after its handler has ended. Such an error is a `sqlx::Error::Configuration` around a
/// [`BusError`].
pub struct Tx<DB: SqlDatabase> {
    savepoint: Arc<Savepoint>,
    current: CurrentSavepoint,
    driver: PhantomData<fn() -> DB>,
}

/// Finds the savepoint of the handler that is running on this thread.
type CurrentSavepoint = fn() -> Option<Arc<Savepoint>>;

impl<DB: SqlDatabase> Tx<DB> {
    /// `None` if no handler is running, or its app's database is not a `DB`.
    pub(crate) fn new(current: CurrentSavepoint) -> Option<Self> {
        let savepoint = current().filter(|savepoint| savepoint.database().has_driver::<DB>())?;
        savepoint.include_messages();
        Some(Self { savepoint, current, driver: PhantomData })
    }

    /// A `Tx` that is lent to a nested command has to use that command's savepoint, which holds the lock.
    fn running_savepoint(&self) -> sqlx::Result<Arc<Savepoint>> {
        self.savepoint.or_inner((self.current)()).map_err(as_sqlx)
    }

    async fn for_statement(&self) -> sqlx::Result<TxConnection> {
        self.running_savepoint()?.connection().await.map_err(as_sqlx)
    }
}

fn as_sqlx(error: BusError) -> sqlx::Error {
    sqlx::Error::Configuration(Box::new(error))
}

fn executor<DB: SqlDatabase>(
    connection: &mut TxConnection,
) -> sqlx::Result<impl Executor<'_, Database = DB>> {
    connection.typed::<DB>().map(DB::executor).map_err(as_sqlx)
}

/// A query whose text can be read before it runs. [`Execute`] gives it only in exchange for the query.
struct Unpacked<DB: SqlDatabase> {
    sql: SqlStr,
    statement: Option<DB::Statement>,
    arguments: Result<Option<DB::Arguments>, BoxDynError>,
    is_persistent: bool,
}

impl<DB: SqlDatabase> Unpacked<DB> {
    fn new<'q>(mut query: impl Execute<'q, DB>) -> Self {
        Self {
            statement: query.statement().cloned(),
            arguments: query.take_arguments(),
            is_persistent: query.persistent(),
            sql: query.sql(),
        }
    }
}

impl<DB: SqlDatabase> Execute<'_, DB> for Unpacked<DB> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        self.statement.as_ref()
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        std::mem::replace(&mut self.arguments, Ok(None))
    }

    fn persistent(&self) -> bool {
        self.is_persistent
    }
}

/// The body of a method that makes one call to the connection.
macro_rules! one_call {
    ($tx:expr, $sql:expr, $method:ident($($argument:expr),*)) => {
        Box::pin(async move {
            $tx.savepoint.announce($sql.as_str());
            let mut connection = $tx.for_statement().await?;
            let watch = connection.watch();
            let call = executor::<DB>(&mut connection)?.$method($($argument),*);
            let outcome = watch.unless_dead(call).await;
            connection.record(&outcome);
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
        let query = Unpacked::new(query);
        Box::pin(async_stream::try_stream! {
            self.savepoint.announce(query.sql.as_str());
            let mut connection = self.for_statement().await?;
            let watch = connection.watch();
            let mut outcome = Ok(());
            {
                let mark_row_as_held = connection.stream_marker();
                let mut steps = executor::<DB>(&mut connection)?.fetch_many(query);
                while let Some(step) = watch.unless_dead(steps.try_next()).await.transpose() {
                    match step {
                        Ok(step) => {
                            mark_row_as_held(true);
                            yield step;
                            mark_row_as_held(false);
                        }
                        Err(error) => {
                            outcome = Err(error);
                            break;
                        }
                    }
                }
            }
            connection.record(&outcome);
            // A caller need not poll a stream again after its error.
            drop(connection);
            outcome?;
        })
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, sqlx::Result<Option<DB::Row>>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        let query = Unpacked::new(query);
        one_call!(self, query.sql, fetch_optional(query))
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<DB::Statement>>
    where
        'c: 'e,
    {
        one_call!(self, sql, prepare_with(sql, parameters))
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, sqlx::Result<Describe<DB>>>
    where
        'c: 'e,
    {
        one_call!(self, sql, describe(sql))
    }
}

impl<DB: SqlDatabase> Clone for Tx<DB> {
    fn clone(&self) -> Self {
        Self { savepoint: Arc::clone(&self.savepoint), ..*self }
    }
}

impl<DB: SqlDatabase> fmt::Debug for Tx<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tx<{}>", DB::NAME)
    }
}
