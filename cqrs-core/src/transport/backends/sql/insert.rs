//! The statements that add messages to a table.

use bytes::Bytes;

use super::QueueRows;
use super::row_state::BLOCKED;
use super::rows::encode_headers;
use crate::db::{Connection, Dialect, Statement, Value, chunks, count_fitting, millis, sql};
use crate::transport::Outgoing;

/// A message, and its message group if it has an ordering key.
type NewRow<'a> = (&'a Outgoing, Option<i64>);

impl QueueRows {
    pub(crate) async fn insert(
        &self,
        db: &mut dyn Connection,
        batch: &[Outgoing],
    ) -> sqlx::Result<()> {
        let all = batch.iter().map(|one| (one, self.group_for(&one.packet)));
        let (free, grouped): (Vec<NewRow<'_>>, Vec<NewRow<'_>>) =
            all.partition(|(_, group)| group.is_none());
        for mut rest in [&free[..], &grouped] {
            while !rest.is_empty() {
                let rows: &[NewRow<'_>];
                (rows, rest) =
                    rest.split_at(fitting(db.dialect(), rest, |(one, _)| one.packet.size()));
                db.change(match db.dialect().has_arrays {
                    true => self.insert_arrays(rows)?,
                    false => self.insert_values(rows)?,
                })
                .await?;
            }
        }
        self.wake_groups(db, &grouped.iter().filter_map(|(_, group)| *group).collect()).await
    }

    /// Whether a single statement stores the batch, so that it needs no transaction.
    pub(super) fn is_one_statement(dialect: &Dialect, batch: &[Outgoing]) -> bool {
        fitting(dialect, batch, |one| one.packet.size()) == batch.len()
            && batch.iter().all(|one| one.packet.ordering_key().is_none() && one.tick.is_none())
    }

    /// An `INSERT` with a list of values. Either all of `rows` have a group, or none has.
    fn insert_values(&self, rows: &[NewRow<'_>]) -> sqlx::Result<Statement> {
        let (columns, row) = match rows[0].1 {
            None => ("due_at, headers, body", "(?, @now + ?, ?, ?)".to_owned()),
            Some(_) => (
                "leased_until, headers, body, due_at, state",
                format!("(?, @now + ?, ?, ?, ?, {BLOCKED})"),
            ),
        };
        let values = vec![row; rows.len()].join(", ");
        let mut insert =
            sql(format!("INSERT INTO {} (queue, {columns}) VALUES {values}", self.table));
        for (Outgoing { packet, delay, .. }, group) in rows {
            insert = insert
                .bind(self.queue.as_str())
                .bind(*delay)
                .bind(encode_headers(&packet.headers)?)
                .bind(packet.body.clone());
            if let Some(group) = group {
                insert = insert.bind(*group);
            }
        }
        Ok(insert)
    }

    /// An `INSERT` from arrays, whose text is the same for any number of rows. It also notifies the
    /// workers.
    fn insert_arrays(&self, rows: &[NewRow<'_>]) -> sqlx::Result<Statement> {
        let groups: Option<Vec<i64>> = rows.iter().map(|(_, group)| *group).collect();
        let (columns, more, arrays) = match &groups {
            None => (
                "due_at, headers, body",
                String::new(),
                "unnest(?, ?, ?) AS new (delay, headers, body)",
            ),
            Some(_) => (
                "leased_until, headers, body, due_at, state",
                format!(", line, {BLOCKED}"),
                "unnest(?, ?, ?, ?) AS new (delay, headers, body, line)",
            ),
        };
        let insert = format!(
            "INSERT INTO {} (queue, {columns})
             SELECT ?, (SELECT @now) + delay, convert_from(headers, 'UTF8'), body{more} FROM {arrays}",
            self.table
        );
        let text = match self.channel {
            Some(_) => format!("WITH added AS ({insert}) SELECT pg_notify(?, ?)"),
            None => insert,
        };
        let headers =
            rows.iter().map(|(one, _)| encode_headers(&one.packet.headers).map(Bytes::from));
        let mut statement = sql(text)
            .bind(self.queue.as_str())
            .bind(rows.iter().map(|(one, _)| millis(one.delay)).collect::<Vec<_>>())
            .bind(Value::Blobs(headers.collect::<sqlx::Result<_>>()?))
            .bind(Value::Blobs(rows.iter().map(|(one, _)| one.packet.body.clone()).collect()));
        if let Some(groups) = groups {
            statement = statement.bind(groups);
        }
        Ok(match &self.channel {
            Some(channel) => statement.bind(channel.as_str()).bind(self.queue.as_str()),
            None => statement,
        })
    }
}

/// How many of the first rows go into one statement.
fn fitting<T>(dialect: &Dialect, rows: &[T], size: fn(&T) -> usize) -> usize {
    match dialect.has_arrays {
        true => count_fitting(rows, size),
        false => chunks(rows, size).next().map_or(0, <[T]>::len),
    }
}
