//! Transactions of any other driver, in which the toolkit's statements are run by the user's code.

mod adapter;
#[cfg(feature = "sea-orm")]
mod sea_orm;

pub(crate) use self::adapter::Adapter;
use crate::message::BoxError;

/// An open transaction on the app's database, of any driver.
///
/// The [module](crate::external) has an example. Return the driver's errors as they are: each becomes
/// the source of the toolkit's own. After one, roll the transaction back.
pub trait ExternalTransaction: Send {
    /// Runs a statement, and returns the number of rows that it has changed. It may be a `SELECT`, whose
    /// rows and number do not matter.
    fn execute(
        &mut self,
        statement: &Statement,
    ) -> impl Future<Output = Result<u64, BoxError>> + Send;

    /// Runs a query, and returns its rows, with `None` for a null. Text may be given as bytes too.
    ///
    /// On PostgreSQL and MySQL, only deduplicated messages, jobs and workflows need this.
    fn query(
        &mut self,
        statement: &Statement,
    ) -> impl Future<Output = Result<Vec<Vec<Option<Value>>>, BoxError>> + Send;
}

impl<T: ExternalTransaction> ExternalTransaction for &mut T {
    fn execute(
        &mut self,
        statement: &Statement,
    ) -> impl Future<Output = Result<u64, BoxError>> + Send {
        T::execute(self, statement)
    }

    fn query(
        &mut self,
        statement: &Statement,
    ) -> impl Future<Output = Result<Vec<Vec<Option<Value>>>, BoxError>> + Send {
        T::query(self, statement)
    }
}

/// One SQL statement in the dialect of the app's database. Its text may change from release to release.
#[derive(Clone)]
pub struct Statement {
    sql: String,
    parameters: Vec<Value>,
}

impl Statement {
    /// The text, with `$1`, `$2` for the parameters on PostgreSQL, and `?` elsewhere.
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// The values to bind, in order.
    pub fn parameters(&self) -> &[Value] {
        &self.parameters
    }
}

/// It leaves out the parameters, which hold the message.
impl std::fmt::Debug for Statement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Statement").field("sql", &self.sql).finish_non_exhaustive()
    }
}

/// A parameter of a [`Statement`], or a cell of a row. No other types will be added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A `BIGINT`.
    Int(i64),
    /// A `TEXT`.
    Text(String),
    /// A `BYTEA` or a `BLOB`.
    Bytes(Vec<u8>),
}
