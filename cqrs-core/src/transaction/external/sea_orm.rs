//! SeaORM's own transactions, as begun outside any handler.

use sea_orm::{ConnectionTrait, DatabaseTransaction, DbErr, QueryResult};

use super::{ExternalTransaction, Statement, Value};
use crate::message::BoxError;

fn convert(transaction: &DatabaseTransaction, statement: &Statement) -> sea_orm::Statement {
    let values = statement.parameters.iter().cloned().map(|value| match value {
        Value::Int(number) => number.into(),
        Value::Text(text) => text.into(),
        Value::Bytes(bytes) => bytes.into(),
    });
    let backend = transaction.get_database_backend();
    sea_orm::Statement::from_sql_and_values(backend, &statement.sql, values)
}

/// SeaORM does not tell a column's type, so this tries each.
fn cell(row: &QueryResult, column: usize) -> Result<Option<Value>, DbErr> {
    let number = row.try_get_by_index::<Option<i64>>(column).map(|it| it.map(Value::Int));
    number
        .or_else(|_| row.try_get_by_index::<Option<String>>(column).map(|it| it.map(Value::Text)))
        .or_else(|_| row.try_get_by_index::<Option<Vec<u8>>>(column).map(|it| it.map(Value::Bytes)))
}

impl ExternalTransaction for &DatabaseTransaction {
    async fn execute(&mut self, statement: &Statement) -> Result<u64, BoxError> {
        Ok(self.execute_raw(convert(self, statement)).await?.rows_affected())
    }

    async fn query(&mut self, statement: &Statement) -> Result<Vec<Vec<Option<Value>>>, BoxError> {
        let rows = self.query_all_raw(convert(self, statement)).await?;
        let cells =
            |row: &QueryResult| (0..row.column_names().len()).map(|at| cell(row, at)).collect();
        Ok(rows.iter().map(cells).collect::<Result<_, DbErr>>()?)
    }
}
