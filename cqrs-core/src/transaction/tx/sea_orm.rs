//! Makes [`Tx`] a connection for SeaORM.

use std::fmt::{self, Debug, Display};
use std::marker::PhantomData;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sea_orm::sea_query::Values;
use sea_orm::{
    AccessMode, ConnectionTrait, DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult,
    RuntimeErr, Statement, StreamTrait, TransactionError, TransactionOptions, TransactionSession,
    TransactionTrait,
};
use sea_query_sqlx::SqlxValues;
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Executor, IntoArguments};

use super::{SqlDatabase, Tx, as_sqlx};
use crate::message::{BusError, ErrorKind};

/// A savepoint in a unit of work's transaction: what SeaORM's `begin` and `transaction` give on a [`Tx`].
///
/// Its `commit` keeps its writes in the unit, and never commits the unit. Dropping it undoes them.
/// Messages belong to their handler, and stay when a savepoint is undone.
pub struct SeaOrmSavepoint<DB: SqlDatabase>(Tx<DB>);

impl<DB: SqlDatabase> Drop for SeaOrmSavepoint<DB> {
    fn drop(&mut self) {
        self.0.savepoint.rollback();
    }
}

impl<DB: SqlDatabase> Debug for SeaOrmSavepoint<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SeaOrmSavepoint<{}>", DB::NAME)
    }
}

#[async_trait]
impl<DB: SqlDatabase> TransactionSession for SeaOrmSavepoint<DB> {
    async fn commit(self) -> Result<(), DbErr> {
        let savepoint = &self.0.savepoint;
        let released = savepoint.check_is_open().and_then(|()| savepoint.release());
        released.map_err(|error| exec_error(as_sqlx(error)))
    }

    async fn rollback(self) -> Result<(), DbErr> {
        Ok(())
    }
}

fn exec_error(error: sqlx::Error) -> DbErr {
    DbErr::Exec(RuntimeErr::SqlxError(error.into()))
}

fn query_error(error: sqlx::Error) -> DbErr {
    DbErr::Query(RuntimeErr::SqlxError(error.into()))
}

fn backend<DB: SqlDatabase>() -> DbBackend {
    match DB::DIALECT {
        dialect if dialect.is_mysql => DbBackend::MySql,
        dialect if dialect.server.is_some() => DbBackend::Postgres,
        _ => DbBackend::Sqlite,
    }
}

fn query<DB: SqlDatabase>(statement: Statement) -> Query<'static, DB, SqlxValues>
where
    SqlxValues: IntoArguments<DB>,
{
    let values = SqlxValues(statement.values.unwrap_or(Values(Vec::new())));
    sqlx::query_with(AssertSqlSafe(statement.sql), values)
}

fn begin<DB: SqlDatabase>(
    tx: &Tx<DB>,
    isolation_level: Option<IsolationLevel>,
    access_mode: Option<AccessMode>,
) -> sqlx::Result<SeaOrmSavepoint<DB>> {
    if isolation_level.is_some() || access_mode == Some(AccessMode::ReadOnly) {
        let text = "a savepoint has the isolation level and the access mode of its unit of work; \
                    call `begin()`, and set those for the app's pool";
        return Err(as_sqlx(BusError::new(ErrorKind::Misuse, text)));
    }
    let savepoint = tx.running_savepoint()?.nest_explicitly();
    Ok(SeaOrmSavepoint(Tx { savepoint, current: || None, driver: PhantomData }))
}

/// Implements SeaORM's traits for `$type`. `$tx` is the [`Tx`] of the value `$this`.
macro_rules! connection {
    ($type:ident, |$this:ident| $tx:expr) => {
        impl<DB: SqlDatabase> $type<DB> {
            fn as_tx(&self) -> &Tx<DB> {
                let $this = self;
                $tx
            }
        }

        #[async_trait]
        impl<DB: SqlDatabase> ConnectionTrait for $type<DB>
        where
            SqlxValues: IntoArguments<DB>,
            QueryResult: From<DB::Row>,
            ExecResult: From<DB::QueryResult>,
        {
            fn get_database_backend(&self) -> DbBackend {
                backend::<DB>()
            }

            async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
                let done = Executor::execute(self.as_tx(), query(statement)).await;
                done.map(Into::into).map_err(exec_error)
            }

            async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
                let done = Executor::execute(self.as_tx(), AssertSqlSafe(sql.to_owned())).await;
                done.map(Into::into).map_err(exec_error)
            }

            async fn query_one_raw(
                &self,
                statement: Statement,
            ) -> Result<Option<QueryResult>, DbErr> {
                let row = self.as_tx().fetch_optional(query(statement)).await;
                Ok(row.map_err(query_error)?.map(Into::into))
            }

            async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
                let rows = self.as_tx().fetch_all(query(statement)).await;
                Ok(rows.map_err(query_error)?.into_iter().map(Into::into).collect())
            }
        }

        impl<DB: SqlDatabase> StreamTrait for $type<DB>
        where
            SqlxValues: IntoArguments<DB>,
            QueryResult: From<DB::Row>,
        {
            type Stream<'a> = BoxStream<'a, Result<QueryResult, DbErr>>;

            fn get_database_backend(&self) -> DbBackend {
                backend::<DB>()
            }

            fn stream_raw<'a>(
                &'a self,
                statement: Statement,
            ) -> BoxFuture<'a, Result<Self::Stream<'a>, DbErr>> {
                let rows = self.as_tx().fetch(query(statement));
                Box::pin(std::future::ready(Ok(rows
                    .map_ok(Into::into)
                    .map_err(query_error)
                    .boxed())))
            }
        }

        #[async_trait]
        impl<DB: SqlDatabase> TransactionTrait for $type<DB>
        where
            SqlxValues: IntoArguments<DB>,
            QueryResult: From<DB::Row>,
            ExecResult: From<DB::QueryResult>,
        {
            type Transaction = SeaOrmSavepoint<DB>;

            async fn begin(&self) -> Result<Self::Transaction, DbErr> {
                self.begin_with_config(None, None).await
            }

            async fn begin_with_config(
                &self,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<Self::Transaction, DbErr> {
                begin(self.as_tx(), isolation_level, access_mode).map_err(exec_error)
            }

            /// A unit of work on SQLite has the write lock already, so the mode does not matter.
            async fn begin_with_options(
                &self,
                options: TransactionOptions,
            ) -> Result<Self::Transaction, DbErr> {
                self.begin_with_config(options.isolation_level, options.access_mode).await
            }

            async fn transaction<F, T, E>(&self, callback: F) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c Self::Transaction) -> BoxFuture<'c, Result<T, E>> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                self.transaction_with_config(callback, None, None).await
            }

            async fn transaction_with_config<F, T, E>(
                &self,
                callback: F,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c Self::Transaction) -> BoxFuture<'c, Result<T, E>> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                let savepoint = self.begin_with_config(isolation_level, access_mode).await?;
                let output = callback(&savepoint).await.map_err(TransactionError::Transaction)?;
                savepoint.commit().await?;
                Ok(output)
            }
        }
    };
}

connection!(Tx, |tx| tx);
connection!(SeaOrmSavepoint, |savepoint| &savepoint.0);
