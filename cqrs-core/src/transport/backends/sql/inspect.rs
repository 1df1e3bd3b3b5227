//! Implements [`Inspect`] for a queue in a table of messages.
//!
//! A page follows the queue's index from its cursor, once for each state, so it costs the same in a
//! queue of any length. A cursor is the number of a part of the section, a `due_at` and an id.

use std::collections::HashMap;

use async_trait::async_trait;

use super::ranks::LAST_RANK;
use super::row_state::{BLOCKED, FAILED, HELD, LEASED, PENDING, UNRANKED};
use super::{QueueRows, SqlQueue, decode_packet};
use crate::db::{Access, Connection, Row, sql, transact};
use crate::transport::inspect::{
    Entry, Inspect, MAX_PAGE_BYTES, Obstacle, Page, PageRequest, Section,
};
use crate::transport::{Position, Transport, TransportResult};

/// The states of a section's rows. Those of one part are merged, and the parts follow each other. A
/// blocked row has its group in `due_at`, and so cannot be sorted among the others.
fn parts(section: Section) -> &'static [&'static [u8]] {
    match section {
        Section::Failed => &[&[FAILED]],
        Section::Queued => &[&[PENDING, UNRANKED, HELD, LEASED], &[BLOCKED]],
        Section::Ready => &[&[PENDING, UNRANKED, HELD], &[BLOCKED]],
        Section::Delayed => &[&[PENDING, UNRANKED], &[BLOCKED]],
        Section::Running => &[&[LEASED]],
    }
}

/// The part in which a cursor lies, and its `due_at` and id.
fn parse(cursor: &str) -> Option<(usize, (i64, i64))> {
    let (part, key) = cursor.split_once(':')?;
    let (due_at, id) = key.split_once(':')?;
    Some((part.parse().ok()?, (due_at.parse().ok()?, id.parse().ok()?)))
}

impl QueueRows {
    /// The id, the size, the `due_at`, the state and the `leased_until` of the first rows in one state.
    async fn next_in_state(
        &self,
        db: &mut dyn Connection,
        request: &PageRequest,
        state: u8,
        after: Option<(i64, i64)>,
    ) -> sqlx::Result<Vec<Row>> {
        let (beyond, order) =
            if request.section.is_newest_first() { ("<", "DESC") } else { (">", "ASC") };
        let due_at = if state == BLOCKED { "leased_until" } else { "due_at" };
        let condition = match request.section {
            Section::Ready => format!("AND {due_at} <= (SELECT @now)"),
            Section::Delayed => format!("AND {due_at} > (SELECT @now)"),
            _ => String::new(),
        };
        let columns = "id, CAST(octet_length(body) AS @int), due_at, state, leased_until";
        let mut select = self.select(columns, state, &condition);
        if let Some((due_at, id)) = after {
            select = match db.dialect().is_mysql {
                // MySQL does not seek to a row value.
                true => select
                    .followed_by(&format!(
                        " AND (due_at {beyond} ? OR due_at = ? AND id {beyond} ?)"
                    ))
                    .bind(due_at),
                false => select.followed_by(&format!(" AND (due_at, id) {beyond} (?, ?)")),
            };
            select = select.bind(due_at).bind(id);
        }
        if !request.ids.is_empty() {
            let any = vec!["headers LIKE ?"; request.ids.len()].join(" OR ");
            select = select.followed_by(&format!(" AND ({any})"));
            select = request.ids.iter().fold(select, |it, id| it.bind(format!("%{id}%")));
        }
        let select = select.followed_by(&format!(" ORDER BY due_at {order}, id {order} LIMIT ?"));
        db.rows(select.bind(request.most), "iiiii").await
    }

    async fn page(&self, db: &mut dyn Connection, request: &PageRequest) -> sqlx::Result<Page> {
        let parts = parts(request.section);
        let (first, mut after) = match request.after.as_deref().and_then(parse) {
            Some((part, key)) => (part, Some(key)),
            None => (0, None),
        };
        let (mut rows, mut cursors) = (Vec::new(), Vec::new());
        for (part, states) in parts.iter().enumerate().skip(first) {
            let mut found = Vec::new();
            for state in *states {
                found.extend(self.next_in_state(db, request, *state, after).await?);
            }
            found.sort_unstable_by_key(|row| (row.int(2), row.int(0)));
            if request.section.is_newest_first() {
                found.reverse();
            }
            cursors.extend(found.iter().map(|row| format!("{part}:{}:{}", row.int(2), row.int(0))));
            rows.extend(found);
            after = None;
            if rows.len() >= request.most {
                break;
            }
        }
        let ids = Self::within(&rows[..rows.len().min(request.most)], MAX_PAGE_BYTES);
        let Some(last) = ids.len().checked_sub(1) else { return Ok(Page::default()) };
        let has_more = ids.len() < rows.len() || ids.len() == request.most;
        let next = has_more.then(|| cursors[last].clone());

        let whole =
            sql(format!("SELECT id, headers, body FROM {} @by_id WHERE id IN ?", self.table));
        let whole = db.rows(whole.bind(ids), "ibb").await?;
        let mut whole: HashMap<_, _> = whole.into_iter().map(|row| (row.int(0), row)).collect();
        let entry = |(row, cursor): (&Row, String)| {
            let mut content = whole.remove(&row.int(0))?;
            let packet = decode_packet(&content.take(1), content.take(2));
            let is = |state: u8| row.int(3) == i64::from(state);
            let time = match is(BLOCKED) || row.int(2) < LAST_RANK {
                true if is(LEASED) => 0,
                true => row.int(4),
                false => row.int(2),
            };
            Some(Entry {
                time: (time > 0).then_some(time),
                obstacle: is(BLOCKED).then_some(Obstacle::OrderingKey),
                ..Entry::new(Position::new(row.int(0)), cursor, packet)
            })
        };
        Ok(Page::new(rows.iter().zip(cursors).filter_map(entry).collect(), next))
    }
}

#[async_trait]
impl Inspect for SqlQueue {
    fn transport(&self) -> &dyn Transport {
        self
    }

    async fn page(&self, request: &PageRequest) -> TransportResult<Page> {
        transact!(self.database, Access::Scan, |db| self.rows.page(db, request))
    }
}
