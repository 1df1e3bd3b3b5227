//! Makes a [`Connection`] of an [`ExternalTransaction`], so that it gets the same statements as sqlx.

use async_trait::async_trait;

use super::{ExternalTransaction, Statement, Value};
use crate::db::{self, Cells, Connection, Dialect, Visitor, joined};
use crate::message::{BoxError, BusError, ErrorKind};

pub(crate) struct Adapter<T> {
    transaction: T,
    dialect: &'static Dialect,
    /// The driver's last error. A `sqlx::Error` only stands in for it.
    error: Option<BoxError>,
}

impl<T: ExternalTransaction> Adapter<T> {
    pub(crate) fn new(transaction: T, dialect: &'static Dialect) -> Self {
        Self { transaction, dialect, error: None }
    }

    /// Gives `error` the driver's own as its source, if it was the driver that failed. `what` then begins it.
    pub(crate) fn explain(&mut self, what: &str, error: BusError) -> BusError {
        self.error.take().map_or(error, |cause| BusError::caused(ErrorKind::Database, what, cause))
    }

    fn keep_error<V>(&mut self, outcome: Result<V, BoxError>) -> sqlx::Result<V> {
        self.error = None;
        outcome.map_err(|error| {
            let stand_in = sqlx::Error::InvalidArgument(error.to_string());
            self.error = Some(error);
            stand_in
        })
    }

    async fn rows(&mut self, statement: Statement) -> sqlx::Result<Vec<Vec<Option<Value>>>> {
        let rows = self.transaction.query(&statement).await;
        self.keep_error(rows)
    }
}

/// Spells a statement with scalar parameters only. On PostgreSQL each has a cast, since some drivers
/// declare the types of parameters, and others have the server infer them.
fn portable(statement: db::Statement, dialect: &Dialect) -> Statement {
    let mut parameters = Vec::new();
    let mut add = |value: Value| {
        let sql_type = match value {
            Value::Int(_) => "BIGINT",
            Value::Text(_) => "TEXT",
            Value::Bytes(_) => "BYTEA",
        };
        parameters.push(value);
        match dialect.numbers_parameters {
            true => format!("CAST(${} AS {sql_type})", parameters.len()),
            false => "?".to_owned(),
        }
    };
    let array =
        |marks: Vec<String>, of: &str| format!("CAST(ARRAY[{}] AS {of}[])", marks.join(", "));
    let (sql, _) = statement.render_with(dialect, |value| match value {
        db::Value::Int(number) => add(Value::Int(number)),
        db::Value::Text(text) => add(Value::Text(text)),
        db::Value::Bytes(bytes) => add(Value::Bytes(bytes.into())),
        db::Value::List(list) if dialect.has_arrays => {
            array(list.into_iter().map(|it| add(Value::Int(it))).collect(), "BIGINT")
        }
        db::Value::List(list) => add(Value::Text(format!("[{}]", joined(&list)))),
        db::Value::Blobs(all) => {
            array(all.into_iter().map(|it| add(Value::Bytes(it.into()))).collect(), "BYTEA")
        }
    });
    Statement { sql, parameters }
}

fn without_parameters(sql: &str) -> Statement {
    Statement { sql: sql.to_owned(), parameters: Vec::new() }
}

#[async_trait]
impl<T: ExternalTransaction> Connection for Adapter<T> {
    fn dialect(&self) -> &'static Dialect {
        self.dialect
    }

    /// Most drivers take one statement at a time. The toolkit's scripts hold no text of the user's.
    async fn script(&mut self, text: &str) -> sqlx::Result<()> {
        for sql in text.split("; ") {
            let done = self.transaction.execute(&without_parameters(sql)).await;
            self.keep_error(done)?;
        }
        Ok(())
    }

    async fn has_row(&mut self, query: &'static str) -> sqlx::Result<bool> {
        Ok(!self.rows(without_parameters(query)).await?.is_empty())
    }

    fn keeps_statements(&self) -> bool {
        false
    }

    async fn change(&mut self, statement: db::Statement) -> sqlx::Result<u64> {
        let done = self.transaction.execute(&portable(statement, self.dialect)).await;
        self.keep_error(done)
    }

    async fn visit(
        &mut self,
        statement: db::Statement,
        visit: &mut Visitor<'_>,
    ) -> sqlx::Result<()> {
        let rows = self.rows(portable(statement, self.dialect)).await?;
        rows.into_iter().try_for_each(|cells| visit(&Row(cells)))
    }
}

struct Row(Vec<Option<Value>>);

fn misread(column: usize, expected: &str) -> sqlx::Error {
    sqlx::Error::InvalidArgument(format!(
        "`ExternalTransaction::query` has to give {expected} in column {column}, counted from 0"
    ))
}

impl Cells for Row {
    fn int(&self, column: usize) -> sqlx::Result<Option<i64>> {
        match self.0.get(column) {
            Some(None) => Ok(None),
            Some(Some(Value::Int(number))) => Ok(Some(*number)),
            _ => Err(misread(column, "a `Value::Int`")),
        }
    }

    fn bytes(&self, column: usize) -> sqlx::Result<Option<&[u8]>> {
        match self.0.get(column) {
            Some(None) => Ok(None),
            Some(Some(Value::Text(text))) => Ok(Some(text.as_bytes())),
            Some(Some(Value::Bytes(bytes))) => Ok(Some(bytes)),
            _ => Err(misread(column, "a `Value::Text` or a `Value::Bytes`")),
        }
    }
}
