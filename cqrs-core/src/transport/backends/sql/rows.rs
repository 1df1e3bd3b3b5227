//! [`QueueRows`], which builds the statements on one queue's rows in a table of messages.
//!
//! [`row_state`](super::row_state) lists the values of a row's `state`. The column `lease` has the
//! token of the claim that took the row. The index on `(queue, state, due_at, id)` leads straight
//! to a queue's next due row, so a claim costs the same behind any backlog.

use bytes::Bytes;
use percent_encoding::{CONTROLS, percent_encode};
use serde::Serialize;

use super::row_state;
use crate::codec::{Headers, Packet, header};
use crate::db::{Connection, Dialect, Statement, records, sql};
use crate::message::text::ascii_json;
use crate::transport::KeyLimits;

/// The receipt inside a lease on a row.
#[derive(Clone, Copy)]
pub(super) struct Receipt {
    pub(super) id: i64,
    /// The token of the claim that took the row.
    pub(super) token: i64,
    /// The message group of which the row is the head, if any.
    pub(super) head_of: Option<i64>,
}

/// One queue's rows.
#[derive(Clone)]
pub(crate) struct QueueRows {
    /// The table's name, quoted.
    pub(crate) table: String,
    pub(crate) queue: String,
    /// The channel on which PostgreSQL notifies workers of new rows.
    pub(super) channel: Option<String>,
    /// Whether ordering keys form message groups, and fairness keys take turns. False for the outbox,
    /// which relays all rows in the order of their ids.
    pub(super) heeds_keys: bool,
    pub(super) key_limits: KeyLimits,
    /// Whether the rows are events that wait to enter a topic's log.
    pub(super) are_published: bool,
    /// Whether a leased row still counts as waiting, for the age of the oldest. It does in the outbox.
    pub(crate) waits_while_leased: bool,
}

impl QueueRows {
    /// `table` must be a plain identifier, or two with a dot between.
    pub(crate) fn new(dialect: &Dialect, table: &str, queue: &str) -> Self {
        Self {
            table: dialect.quoted(table),
            queue: queue.to_owned(),
            channel: None,
            heeds_keys: false,
            key_limits: KeyLimits::default(),
            are_published: false,
            waits_while_leased: false,
        }
    }

    /// The rows of a queue that workers claim from. With `notifies`, PostgreSQL tells them of new ones.
    pub(crate) fn of_transport(
        dialect: &Dialect,
        table: &str,
        queue: &str,
        notifies: bool,
    ) -> Self {
        let channel = notifies.then(|| format!("cqrs_{table}"));
        Self { heeds_keys: true, channel, ..Self::new(dialect, table, queue) }
    }

    /// The rows that the publishers of a topic add to this table.
    pub(super) fn of_publishers(&self, topic: &str) -> Self {
        Self { queue: topic.to_owned(), heeds_keys: false, are_published: true, ..self.clone() }
    }

    /// Selects `columns` from the queue's rows in `state`. `rest` continues the `WHERE` clause.
    pub(crate) fn select(&self, columns: &str, state: u8, rest: &str) -> Statement {
        sql(format!(
            "SELECT {columns} FROM {} @by_due WHERE queue = ? AND state = {state} {rest}",
            self.table
        ))
        .bind(self.queue.as_str())
    }

    pub(crate) fn update(&self, changes: &str, rows: &str) -> Statement {
        sql(format!("UPDATE {} @by_id SET {changes} WHERE {rows}", self.table))
    }

    /// Makes `changes` to each of `rows`, which are records of `shape` with the row's `id` first.
    pub(super) async fn update_each<R: Serialize + Sync>(
        &self,
        db: &mut dyn Connection,
        shape: &str,
        changes: &str,
        rows: &[R],
        id: fn(&R) -> i64,
    ) -> sqlx::Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let (table, given) = (&self.table, db.dialect().records(shape));
        let update = match db.dialect().is_mysql {
            true => format!(
                "UPDATE {given} STRAIGHT_JOIN {table} @by_id ON id = c0 SET {changes} WHERE id IN ?"
            ),
            // The list keeps PostgreSQL from reading the whole index for the join.
            false => format!("UPDATE {table} SET {changes} FROM {given} WHERE id = c0 AND id IN ?"),
        };
        let ids: Vec<i64> = rows.iter().map(id).collect();
        db.change(sql(update).bind(records(rows)?).bind(ids)).await.map(drop)
    }

    pub(super) async fn notify(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        let Some(channel) = &self.channel else { return Ok(()) };
        db.change(sql("SELECT pg_notify(?, ?)").bind(channel.as_str()).bind(self.queue.as_str()))
            .await
            .map(drop)
    }

    pub(crate) async fn is_empty(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        // One statement, so that a row cannot slip between the states unseen.
        let select = sql(format!(
            "SELECT id FROM {} @by_due WHERE queue = ? AND state IN {} LIMIT 1",
            self.table,
            row_state::queued()
        ));
        Ok(db.number(select.bind(self.queue.as_str())).await?.is_none())
    }
}

/// Builds a packet from a row's columns. Headers that are not valid JSON are kept in one header, so
/// that the failure store can show them.
pub(crate) fn decode_packet(headers: &[u8], body: Bytes) -> Packet {
    let headers: Headers = serde_json::from_slice(headers).unwrap_or_else(|_| {
        const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b'%');
        Headers::from([(
            header::UNREADABLE.to_owned(),
            percent_encode(headers, ESCAPED).to_string(),
        )])
    });
    Packet::new(headers, body)
}

pub(crate) fn encode_headers(headers: &Headers) -> sqlx::Result<String> {
    serde_json::to_string(headers)
        .map(ascii_json)
        .map_err(|error| sqlx::Error::Encode(error.into()))
}

/// A token for one claim: the random end of a UUID, which is never 0, and differs between processes
/// that start together.
pub(crate) fn new_lease_token() -> i64 {
    uuid::Uuid::now_v7().as_u64_pair().1.cast_signed()
}
