//! Statements on many rows of a table whose primary key is `name`, each found by that key.
//!
//! The rows are given as [`records`](super::records), with the name in the column `c0`. They are
//! the first parameter of each statement.

use std::collections::HashMap;

use super::{Connection, Dialect, Row, Statement, batches, records, sql};

impl dyn Connection + '_ {
    /// Reads the row of each name. Its first column is the name, and then come `columns`, whose shape is
    /// as for [`rows`](Self::rows). `rest` ends the statement.
    pub(crate) async fn rows_by_name(
        &mut self,
        table: &str,
        names: impl Iterator<Item = String> + Send,
        (columns, shape): (&str, &str),
        rest: &str,
    ) -> sqlx::Result<Vec<Option<Row>>> {
        let names: Vec<[String; 1]> = names.map(|name| [name]).collect();
        let select =
            format!("SELECT name, {columns} FROM {} {rest}", self.dialect().named_rows(table, "t"));
        let mut found = HashMap::with_capacity(names.len());
        for batch in batches(&names, |_| 0) {
            let select = sql(&select).bind(records(batch)?);
            // Only a unit of work needs `@latest`.
            let select = if rest == "@latest" { self.dialect().in_unit(select) } else { select };
            let rows = self.rows(select, &format!("b{shape}")).await?;
            found.extend(rows.into_iter().map(|row| (row.bytes(0), row)));
        }
        Ok(names.iter().map(|[name]| found.get(name.as_bytes()).cloned()).collect())
    }

    /// Deletes those of the named rows that meet `condition`, which has to name a column. Returns their number.
    pub(crate) async fn delete_by_name(
        &mut self,
        table: &str,
        names: &[String],
        condition: &str,
    ) -> sqlx::Result<u64> {
        const LIST_LENGTH: usize = 500;
        let from = self.dialect().delete_from(table);
        let delete =
            format!("{from} WHERE {condition} AND name IN ({})", ["?"; LIST_LENGTH].join(","));
        let mut deleted = 0;
        for some in names.chunks(LIST_LENGTH) {
            // Repeats fill the list, so that it is always the same prepared statement.
            let padded = some.iter().cycle().take(LIST_LENGTH).map(String::as_str);
            let delete = padded.fold(sql(&delete), Statement::bind);
            deleted += self.change(delete).await?;
        }
        Ok(deleted)
    }
}

impl Dialect {
    /// A `FROM` clause that joins each of the given rows with its row in `table`.
    pub(crate) fn named_rows(&self, table: &str, shape: &str) -> String {
        let given = self.records(shape);
        if self.is_mysql {
            // MySQL refuses a locking read that names a `JSON_TABLE` directly.
            format!(
                "(SELECT * FROM {given}) AS given STRAIGHT_JOIN {table} @by_id ON name = CAST(c0 AS BINARY)"
            )
        } else if self.has_one_writer {
            format!("{given} CROSS JOIN {table} ON name = c0")
        } else {
            // `LIMIT` keeps PostgreSQL from turning the lookups into a join that reads the whole table.
            format!("{given}, LATERAL (SELECT * FROM {table} WHERE name = c0 LIMIT 1) AS found")
        }
    }

    /// An `UPDATE` of those of the given rows that meet `condition`.
    pub(crate) fn update_named(
        &self,
        table: &str,
        shape: &str,
        changes: &str,
        condition: &str,
    ) -> String {
        if self.is_mysql {
            return format!(
                "UPDATE {} SET {changes} WHERE {condition}",
                self.named_rows(table, shape)
            );
        }
        if self.has_one_writer {
            let given = self.records(shape);
            return format!(
                "UPDATE {table} SET {changes} FROM {given} WHERE name = c0 AND {condition}"
            );
        }
        // The list of names keeps PostgreSQL on the primary key.
        format!(
            "WITH given AS (SELECT * FROM {}) UPDATE {table} SET {changes} FROM given \
             WHERE name @among(SELECT c0 FROM given)) AND name = c0 AND {condition}",
            self.records(shape)
        )
    }

    /// The end of an `INSERT .. SELECT` that makes `changes` to a row which exists already. In
    /// `changes`, [`inserted`](Self::inserted) is the new row, and the table's name the old one.
    pub(crate) fn or_update(&self, changes: &str) -> String {
        match self.is_mysql {
            true => format!("WHERE true ON DUPLICATE KEY UPDATE {changes}"),
            false => format!("WHERE true ON CONFLICT (name) DO UPDATE SET {changes}"),
        }
    }

    /// The value that such an `INSERT` would have given `column`.
    pub(crate) fn inserted(&self, column: &str) -> String {
        if self.is_mysql { format!("VALUES({column})") } else { format!("excluded.{column}") }
    }

    /// The condition that two texts are equal. MySQL refuses to compare texts whose collations
    /// differ, as they do in a restored table.
    pub(crate) fn is_same_text(&self, left: &str, right: &str) -> String {
        match self.is_mysql {
            true => format!("{left} = CAST({right} AS BINARY)"),
            false => format!("{left} = {right}"),
        }
    }
}
