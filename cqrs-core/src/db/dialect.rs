//! [`Dialect`], which describes how the SQL of SQLite, PostgreSQL and MySQL differs.

use super::deadline::{LOCK_TIMEOUT, RESPONSE_TIMEOUT};
use super::{ServerSql, Statement};

/// One database's SQL. Statements are written once, with placeholder words that begin with `@`, and
/// the dialect expands those words.
pub struct Dialect {
    pub(crate) quote: char,
    /// | word | stands for |
    /// |---|---|
    /// | `@now` | the database's clock, in milliseconds since 1970 |
    /// | `@lock`, `@skip` | the end of a `SELECT` that locks its rows, or skips those that are locked |
    /// | `@latest` | the end of a `SELECT` that looks past its transaction's snapshot, where that is usual and possible |
    /// | `@by_id`, `@by_due`, `@plus` | an index hint, where the planner needs one; the last keeps a column off its index |
    /// | `@insert`, `@if_new` | the start and the end of an `INSERT` that leaves an existing key alone |
    /// | `@or_lock` | the end of such an `INSERT`, on the key `name`, if the row is updated next |
    /// | `@among` | before `(SELECT ..))`, to compare a column with rows that are selected only once |
    /// | `@each` | a table whose column `value` has the numbers of a JSON array, which is its parameter |
    /// | `@int` | the type to cast a number to |
    /// | `@serial`, `@name`, `@text`, `@time`, `@bytes`, `@engine` | column types, and the end of a table's definition |
    /// | `@spare` | the end of the definition of a table whose rows are each updated once: keeps room for that in their pages |
    pub(crate) words: &'static [(&'static str, &'static str)],
    /// Whether placeholders are `$1`, `$2`, and not `?`.
    pub(crate) numbers_parameters: bool,
    /// What follows a column to compare it with a list. `None` if the list has to be spelt out.
    pub(crate) in_list: Option<&'static str>,
    /// Whether a statement can take lists of any type, and `unnest` them.
    pub(crate) has_arrays: bool,
    /// Whether a query can have writes as its parts, as [`Statement::chain`] needs.
    pub(crate) chains_writes: bool,
    /// Whether deleted rows stay in the indexes for a while.
    pub(crate) keeps_dead_rows: bool,
    /// Whether a prepared statement keeps its plan while its tables grow.
    pub(crate) keeps_plans: bool,
    /// Whether indexes are declared inside `CREATE TABLE` and take every row, `DELETE` takes a hint
    /// only in its long form, and `UPDATE` returns no rows.
    pub(crate) is_mysql: bool,
    /// Whether one transaction at a time may write, so that a read had better not open one.
    pub(crate) has_one_writer: bool,
    /// Whether a failed statement aborts the transaction until it is rolled back to a savepoint.
    pub(crate) aborts_on_error: bool,
    /// Opens a transaction of the toolkit's own. See [`begin_own`](Self::begin_own).
    pub(super) begin: &'static str,
    /// Follows that, to keep the transaction's commit from waiting for the disk. It may be empty.
    pub(super) relax_commit: &'static str,
    /// Opens the transaction of a unit of work, with the pool's own settings.
    pub(crate) begin_unit: &'static str,
    /// A query that returns a row if a unit of work cannot change a row that was changed after the
    /// unit began.
    pub(crate) keeps_snapshot: Option<&'static str>,
    /// A query that returns a row if the connection's commits do not wait for the disk, although
    /// the docs promise that.
    pub(crate) skips_sync: Option<&'static str>,
    /// A query for the id of the table that a name resolves to, where that depends on the
    /// connection.
    pub(crate) table_id: Option<&'static str>,
    /// The statements that take and release a lock around the creation of tables, within a
    /// transaction. The first returns a row once it has the lock.
    pub(crate) schema_lock: (&'static str, Option<&'static str>),
    /// A query for the names of a table's columns, which has no rows if there is no such table. Its
    /// parameters are the table's schema, which may be empty, and its name.
    pub(crate) columns: &'static str,
    /// `None` for SQLite.
    pub(crate) server: Option<&'static ServerSql>,
    /// Whether an error says that the server, and not the statement, is at fault: it is shutting
    /// down, read-only, or out of space or connections.
    pub(super) is_unavailable: fn(&sqlx::Error) -> bool,
    /// Whether a statement has waited for a lock for too long.
    pub(crate) is_lock_timeout: fn(&sqlx::Error) -> bool,
    /// Whether an error is a conflict, after which the whole transaction should be tried again.
    pub(crate) is_conflict: fn(&sqlx::Error) -> bool,
    /// Whether the database objects to a value itself, and so would refuse it again.
    pub(crate) is_bad_value: fn(&sqlx::Error) -> bool,
    /// Advice for the operator on an error.
    pub(crate) advice: fn(&sqlx::Error) -> Option<&'static str>,
}

impl Dialect {
    /// Opens a transaction of the toolkit's own, which the server ends if this process freezes.
    pub(crate) fn begin_own(&self) -> String {
        match self.server {
            Some(server) => {
                format!("{}; {}", self.begin, (server.limits)(RESPONSE_TIMEOUT, LOCK_TIMEOUT))
            }
            None => self.begin.to_owned(),
        }
    }

    /// Ends such a transaction with `command`.
    pub(super) fn end_own(&self, command: &str) -> String {
        [command, self.server.map_or("", |server| server.lift_limits)].concat()
    }

    /// Whether the connection or the server has failed, so that the same work may succeed later, on
    /// another connection.
    pub(crate) fn is_outage(&self, error: &sqlx::Error) -> bool {
        matches!(error, sqlx::Error::Io(_) | sqlx::Error::Tls(_)) || (self.is_unavailable)(error)
    }

    /// A table `given` whose one parameter holds its rows, as [`records`](super::records) encodes
    /// them. `shape` has a letter for each column, `i` for an integer or `t` for text. The columns
    /// are called `c0`, `c1` and so on.
    pub(crate) fn records(&self, shape: &str) -> String {
        let column = |(at, kind): (usize, char)| match (self.is_mysql, kind) {
            (true, 'i') => format!("c{at} BIGINT PATH '$[{at}]'"),
            (true, _) => format!("c{at} @text PATH '$[{at}]'"),
            (false, 'i') => format!("CAST(value ->> {at} AS @int) AS c{at}"),
            (false, _) => format!("value ->> {at} AS c{at}"),
        };
        let columns = shape.chars().enumerate().map(column).collect::<Vec<_>>().join(", ");
        if self.is_mysql {
            format!("JSON_TABLE(?, '$[*]' COLUMNS ({columns})) AS given")
        } else if self.has_one_writer {
            format!("(SELECT {columns} FROM json_each(?)) AS given")
        } else {
            format!("(SELECT {columns} FROM jsonb_array_elements(CAST(? AS JSONB))) AS given")
        }
    }

    /// Prepares a statement for a unit of work, which has the user's planner settings.
    pub(crate) fn in_unit(&self, statement: Statement) -> Statement {
        if self.keeps_plans { statement.replanned() } else { statement }
    }

    /// Quotes `name`, which must be a plain identifier, or a schema's and a table's with a dot
    /// between.
    pub(crate) fn quoted(&self, name: &str) -> String {
        format!("{0}{1}{0}", self.quote, name.replace('.', &format!("{0}.{0}", self.quote)))
    }

    /// The start of a `DELETE` whose condition is on the primary key.
    ///
    /// The condition must name another column too. Otherwise MariaDB scans a small table whatever the
    /// hint says, and waits for each locked row in it.
    pub(crate) fn delete_from(&self, table: &str) -> String {
        if self.is_mysql {
            format!("DELETE {table} FROM {table} @by_id")
        } else {
            format!("DELETE FROM {table}")
        }
    }

    /// Replaces each `@` word in `template` with this dialect's SQL.
    pub(crate) fn expand(&self, template: &str) -> String {
        // MySQL's system variables begin with `@@`.
        if template.contains("@@") {
            return template.to_owned();
        }
        let mut parts = template.split('@');
        let mut text = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let (word, rest) = part.split_at(
                part.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap_or(part.len()),
            );
            let (_, spelling) = self
                .words
                .iter()
                .find(|(known, _)| *known == word)
                .expect("each dialect has every word");
            text.extend([spelling, rest]);
        }
        text
    }
}

/// The SQLSTATE, or SQLite's extended code.
pub(crate) fn code(error: &sqlx::Error) -> Option<String> {
    Some(error.as_database_error()?.code()?.into_owned())
}
