//! What a program on tokio-postgres writes to use the outbox and the inbox.

use cqrs_core::BoxError;
use cqrs_core::external::{ExternalTransaction, Statement, Value};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, NoTls, Row, Transaction};

/// Leaves out the DSN's options, which are sqlx's.
pub async fn connect(dsn: &str) -> anyhow::Result<Client> {
    let address = dsn.split('?').next().unwrap_or_default();
    let (client, connection) = tokio_postgres::connect(address, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

#[derive(Clone, Copy)]
pub struct Own<'a>(pub &'a Transaction<'a>);

fn parameters(statement: &Statement) -> Vec<&(dyn ToSql + Sync)> {
    let all = statement.parameters().iter().map(|value| match value {
        Value::Int(number) => number as &(dyn ToSql + Sync),
        Value::Text(text) => text,
        Value::Bytes(bytes) => bytes,
    });
    all.collect()
}

fn cell(row: &Row, at: usize) -> Result<Option<Value>, tokio_postgres::Error> {
    Ok(match *row.columns()[at].type_() {
        Type::INT8 => row.try_get::<_, Option<_>>(at)?.map(Value::Int),
        Type::BYTEA => row.try_get::<_, Option<_>>(at)?.map(Value::Bytes),
        _ => row.try_get::<_, Option<_>>(at)?.map(Value::Text),
    })
}

impl ExternalTransaction for Own<'_> {
    async fn execute(&mut self, statement: &Statement) -> Result<u64, BoxError> {
        Ok(self.0.execute(statement.sql(), &parameters(statement)).await?)
    }

    async fn query(&mut self, statement: &Statement) -> Result<Vec<Vec<Option<Value>>>, BoxError> {
        let rows = self.0.query(statement.sql(), &parameters(statement)).await?;
        let cells = |row: &Row| (0..row.len()).map(|at| cell(row, at)).collect();
        Ok(rows.iter().map(cells).collect::<Result<_, _>>()?)
    }
}
