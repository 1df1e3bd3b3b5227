//! The statements that add messages to a table.

use bytes::Bytes;

use super::QueueRows;
use super::ranks;
use super::row_state::{BLOCKED, PENDING, PUBLISHED, UNRANKED};
use super::rows::encode_headers;
use crate::codec::header;
use crate::db::{
    Connection, Dialect, Statement, Value, chunks, count_fitting, millis, records, sql,
};
use crate::transport::Outgoing;

/// Where a row waits, if that is not simply among the pending rows, by its time.
#[derive(Clone, Copy)]
struct Placement {
    state: u8,
    /// The message group or the rank that takes the place of its `due_at`, or 0. With one, the time
    /// goes into `leased_until`.
    position: i64,
    /// What [`withdraw`](super::withdraw) finds it by, or 0.
    handle: i64,
}

type NewRow<'a> = (&'a Outgoing, Option<Placement>);

/// The columns that a [`Placement`] fills, and their values for a row with its fields and `due`.
const PLACED_COLUMNS: &str = "state, turn, due_at, leased_until";
const PLACED_VALUES: &str = "state, NULLIF(handle, 0), CASE position WHEN 0 THEN due ELSE position END, CASE position WHEN 0 THEN 0 ELSE due END";

impl QueueRows {
    /// On a server, [`SqlQueue::rank`](super::SqlQueue::rank) should have seen the batch. Otherwise a
    /// claim has to rank its messages.
    pub(crate) async fn insert(
        &self,
        db: &mut dyn Connection,
        batch: &[Outgoing],
    ) -> sqlx::Result<()> {
        // With one writer, the counters need no transaction of their own.
        let ranks_here = self.heeds_keys && db.dialect().has_one_writer;
        let keys = if ranks_here { ranks::keys_to_rank(batch) } else { Vec::new() };
        let taken = if keys.is_empty() { Vec::new() } else { self.take_ranks(db, &keys).await? };
        let ranks = ranks::of_each(batch, taken);

        let all = batch.iter().zip(ranks).map(|(one, rank)| (one, self.placement(one, rank)));
        let (plain, placed): (Vec<NewRow<'_>>, Vec<NewRow<'_>>) =
            all.partition(|(_, placement)| placement.is_none());
        for mut rest in [&plain[..], &placed] {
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
        let blocked = placed.iter().filter_map(|(_, it)| it.filter(|it| it.state == BLOCKED));
        self.wake_groups(db, &blocked.map(|it| it.position).collect()).await
    }

    /// Adds a row without a message for each of `numbers`. The number goes into the last of `columns`, and `values` fill
    /// the others.
    pub(super) async fn insert_markers(
        &self,
        db: &mut dyn Connection,
        (columns, values): (&str, &str),
        numbers: &[i64],
    ) -> sqlx::Result<()> {
        let start = format!("INSERT INTO {} (queue, headers, body, {columns})", self.table);
        if !db.dialect().is_mysql {
            let insert =
                sql(format!("{start} SELECT ?, '', '', {values}, given.value FROM @each AS given"));
            return db
                .change(insert.bind(self.queue.as_str()).bind(records(numbers)?))
                .await
                .map(drop);
        }
        // On MariaDB, `INSERT .. SELECT` takes the table's AUTO-INC lock. If it then waits for a row lock, it
        // holds up every sender, and deadlocks with the transaction that it waits for.
        for chunk in chunks(numbers, |_| 0) {
            let rows = vec![format!("(?, '', '', {values}, ?)"); chunk.len()].join(", ");
            let bind =
                |insert: Statement, number: &i64| insert.bind(self.queue.as_str()).bind(*number);
            db.change(chunk.iter().fold(sql(format!("{start} VALUES {rows}")), bind)).await?;
        }
        Ok(())
    }

    fn placement(&self, message: &Outgoing, rank: Option<i64>) -> Option<Placement> {
        let (state, position) = match (self.group_for(&message.packet), rank) {
            // With one `due_at` for all, the index has them in the order of their ids.
            _ if self.are_published => {
                return Some(Placement { state: PUBLISHED, position: 1, handle: 0 });
            }
            _ if !self.heeds_keys => return None,
            (Some(group), _) => (BLOCKED, group),
            (None, Some(rank)) => (PENDING, rank),
            (None, None) if message.packet.fairness_key().is_some() => (UNRANKED, 0),
            (None, None) => (PENDING, 0),
        };
        let may_wait = !message.delay.is_zero() || message.packet.header(header::REPLACE).is_some();
        let handle =
            may_wait.then(|| self.handle_for(&message.packet.headers)).flatten().unwrap_or(0);
        ((state, position, handle) != (PENDING, 0, 0)).then_some(Placement {
            state,
            position,
            handle,
        })
    }

    /// Whether a single statement stores the batch, so that it needs no transaction.
    pub(super) fn is_one_statement(dialect: &Dialect, batch: &[Outgoing]) -> bool {
        let is_plain = |one: &Outgoing| {
            let special = [
                header::ORDERING_KEY,
                header::FAIRNESS_KEY,
                header::JOB,
                header::REPLACE,
                header::TIMER,
            ];
            special.iter().all(|name| one.packet.header(name).is_none()) && one.tick.is_none()
        };
        fitting(dialect, batch, |one| one.packet.size()) == batch.len()
            && batch.iter().all(is_plain)
    }

    /// An `INSERT` with a list of values. Either all of `rows` have a placement, or none has.
    fn insert_values(&self, rows: &[NewRow<'_>]) -> sqlx::Result<Statement> {
        // A factor of 0 or 1 says which of the two columns gets the time.
        let (columns, row) = match rows[0].1 {
            None => ("due_at", "(?, ?, ?, @now + ?)"),
            Some(_) => (PLACED_COLUMNS, "(?, ?, ?, ?, NULLIF(?, 0), ? * @now + ?, ? * @now + ?)"),
        };
        let values = vec![row; rows.len()].join(", ");
        let mut insert = sql(format!(
            "INSERT INTO {} (queue, headers, body, {columns}) VALUES {values}",
            self.table
        ));
        for (Outgoing { packet, delay, .. }, placement) in rows {
            insert = insert
                .bind(self.queue.as_str())
                .bind(encode_headers(&packet.headers)?)
                .bind(packet.body.clone());
            let delay = millis(*delay);
            insert = match *placement {
                None => insert.bind(delay),
                Some(Placement { state, position, handle }) => {
                    let times =
                        if position == 0 { [1, delay, 0, 0] } else { [0, position, 1, delay] };
                    times
                        .into_iter()
                        .fold(insert.bind(i64::from(state)).bind(handle), Statement::bind)
                }
            };
        }
        Ok(insert)
    }

    /// An `INSERT` from arrays, whose text is the same for any number of rows. It also notifies the
    /// workers.
    fn insert_arrays(&self, rows: &[NewRow<'_>]) -> sqlx::Result<Statement> {
        let placements: Option<Vec<Placement>> = rows.iter().map(|(_, it)| *it).collect();
        let (columns, values, arrays) = match &placements {
            None => ("due_at", "due", "unnest(?, ?, ?) AS new (delay, headers, body)"),
            Some(_) => (
                PLACED_COLUMNS,
                PLACED_VALUES,
                "unnest(?, ?, ?, ?, ?, ?) AS new (delay, headers, body, state, position, handle)",
            ),
        };
        let insert = format!(
            "INSERT INTO {} (queue, headers, body, {columns})
             SELECT ?, convert_from(headers, 'UTF8'), body, {values}
             FROM (SELECT (SELECT @now) + delay AS due, * FROM {arrays}) AS new",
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
        if let Some(placements) = placements {
            let column =
                |read: fn(&Placement) -> i64| placements.iter().map(read).collect::<Vec<_>>();
            statement = statement
                .bind(column(|it| it.state.into()))
                .bind(column(|it| it.position))
                .bind(column(|it| it.handle));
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
