//! One queue's rows in a table, and what the statements on them share.
//!
//! A row's `state` is 0 while it waits, 1 while it is leased, and 2 in the failure store. `lease` is
//! the token of the claim that took it. The one index leads straight to a queue's next due row, so a
//! claim costs the same behind any backlog. [`lines`](super::groups) has the states 3 and 4.

use bytes::Bytes;
use percent_encoding::{CONTROLS, percent_encode};

use super::row_state::{BLOCKED, LEASED, PENDING};
use crate::codec::{Headers, Packet, header};
use crate::db::{Connection, Dialect, Statement, sql};

#[derive(Clone, Copy)]
pub(super) struct Receipt {
    pub(super) id: i64,
    /// Of the claim that took the row.
    pub(super) token: i64,
    /// The line whose turn the row has.
    pub(super) head_of: Option<i64>,
}

/// One queue's rows.
pub(crate) struct QueueRows {
    /// Quoted.
    pub(crate) table: String,
    pub(crate) queue: String,
    /// Where PostgreSQL tells workers of new rows.
    pub(super) channel: Option<String>,
    /// False for the outbox, which passes all rows on in the order of their ids.
    pub(super) has_groups: bool,
}

impl QueueRows {
    /// `table` must be a plain identifier, or two with a dot between.
    pub(crate) fn new(dialect: &Dialect, table: &str, queue: &str) -> Self {
        Self {
            table: dialect.quoted(table),
            queue: queue.to_owned(),
            channel: None,
            has_groups: false,
        }
    }

    /// Selects from those of the queue's rows in `state` that meet `rest`.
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

    pub(super) async fn notify(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        let Some(channel) = &self.channel else { return Ok(()) };
        db.change(sql("SELECT pg_notify(?, ?)").bind(channel.as_str()).bind(self.queue.as_str()))
            .await
            .map(drop)
    }

    pub(crate) async fn is_empty(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        // One statement, so that a row cannot slip between the states unseen.
        let select = sql(format!(
            "SELECT id FROM {} @by_due WHERE queue = ? AND state IN ({PENDING}, {LEASED}, {BLOCKED}) LIMIT 1",
            self.table
        ));
        Ok(db.number(select.bind(self.queue.as_str())).await?.is_none())
    }
}

/// Headers that somebody else wrote badly are kept, so that the failure store can show them.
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
    serde_json::to_string(headers).map_err(|error| sqlx::Error::Encode(error.into()))
}

/// The random end of a UUID, which is never 0, and differs between processes that start together.
pub(crate) fn new_lease_token() -> i64 {
    uuid::Uuid::now_v7().as_u64_pair().1.cast_signed()
}
