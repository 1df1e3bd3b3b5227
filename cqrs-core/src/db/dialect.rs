//! What differs between the databases.

/// Statements are written once, with words that begin with `@`. A dialect spells them out.
pub struct Dialect {
    pub(crate) quote: char,
    /// | word | stands for |
    /// |---|---|
    /// | `@now` | the database's clock, in milliseconds since 1970 |
    /// | `@lock`, `@skip` | the end of a `SELECT` that locks its rows, or skips those that are locked |
    /// | `@latest` | the end of one that looks past its transaction's snapshot, where that is usual and possible |
    /// | `@by_id`, `@by_due`, `@plus` | an index hint, where the planner needs one; the last keeps a column off its index |
    /// | `@insert`, `@if_new` | the start and the end of an `INSERT` that leaves an existing key alone |
    /// | `@or_lock` | the end of such an `INSERT`, on the key `name`, if the row is updated next |
    /// | `@among` | before `(SELECT ..))`, to compare a column with rows that are selected only once |
    /// | `@each` | a table whose column `value` has the numbers of a JSON array, which is its parameter |
    /// | `@int` | the type to cast a number to |
    /// | `@serial`, `@name`, `@text`, `@time`, `@bytes`, `@engine` | column types, and the end of a table's definition |
    pub(crate) words: &'static [(&'static str, &'static str)],
    /// Whether placeholders are `$1`, `$2`, and not `?`.
    pub(crate) numbers_parameters: bool,
    /// What follows a column to compare it with a list. `None` if the list has to be spelt out.
    pub(crate) in_list: Option<&'static str>,
    /// Whether a statement can take lists of any type, and `unnest` them.
    pub(crate) has_arrays: bool,
    /// Whether rows that have gone stay in the indexes for a while.
    pub(crate) keeps_dead_rows: bool,
    /// Whether indexes are declared inside `CREATE TABLE` and take every row, `DELETE` takes a hint only in its long form,
    /// and `UPDATE` returns no rows.
    pub(crate) is_mysql: bool,
    /// Whether one transaction at a time may write, so that a read had better not open one.
    pub(crate) has_one_writer: bool,
    /// Whether a failed statement spoils the transaction until a savepoint restores it.
    pub(crate) aborts_on_error: bool,
    /// Opens a transaction of the toolkit's own.
    pub(crate) begin_own: &'static str,
    /// Opens a unit of work's, with the pool's own settings.
    pub(crate) begin_unit: &'static str,
    /// Gives a row if a unit cannot change a row that was changed after it began.
    pub(crate) keeps_snapshot: Option<&'static str>,
    /// Gives a row if the connection's commits do not wait for the disk, though the docs promise that.
    pub(crate) skips_sync: Option<&'static str>,
    /// Gives a number for the table that a name leads to, where that depends on the connection.
    pub(crate) table_id: Option<&'static str>,
    /// Around the creation of tables, within a transaction. The first gives a row once it has the lock.
    pub(crate) schema_lock: (&'static str, Option<&'static str>),
    /// Counts the tables of one name.
    pub(crate) table_exists: &'static str,
    /// Whether the whole transaction should just be tried again.
    pub(crate) is_conflict: fn(&sqlx::Error) -> bool,
    /// Whether the database objects to a value itself, and so would refuse it again.
    pub(crate) is_bad_value: fn(&sqlx::Error) -> bool,
    /// What to do about an error.
    pub(crate) advice: fn(&sqlx::Error) -> Option<&'static str>,
}

impl Dialect {
    /// `name` must be a plain identifier, or a schema's and a table's with a dot between.
    pub(crate) fn quoted(&self, name: &str) -> String {
        format!("{0}{1}{0}", self.quote, name.replace('.', &format!("{0}.{0}", self.quote)))
    }

    /// The start of a `DELETE` whose condition is on the primary key.
    pub(crate) fn delete_from(&self, table: &str) -> String {
        if self.is_mysql {
            format!("DELETE {table} FROM {table} @by_id")
        } else {
            format!("DELETE FROM {table}")
        }
    }

    pub(crate) fn expand(&self, template: &str) -> String {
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
