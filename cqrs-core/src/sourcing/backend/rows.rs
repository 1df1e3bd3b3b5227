//! The SQL statements that read and write events, with their stamps and snapshots.

use std::sync::Arc;

use super::{EventRef, REPLAY_PAGE_SIZE, Record, Snapshot, Stream};
use crate::db::{Cells, Connection, Row, Statement, chunks, sql};
use crate::message::{MessageId, Stamps};
use crate::sourcing::RawEvent;

const COLUMNS: &str = "aggregate, stream_id, version, name, schema_version, message_id, correlation_id, causation_id, payload, recorded_at";

const STAMPS: &str =
    "SELECT stamps FROM cqrs_event_stamps AS own WHERE own.message_id = cqrs_events.message_id";

/// Stored times, in milliseconds, are clamped to this so that they cannot overflow a `SystemTime`.
const MAX_TIMESTAMP: i64 = 1 << 48;

/// Converts a version or a position to the signed type of its column, saturating.
pub(super) fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

pub(super) fn text(row: &Row, column: usize) -> String {
    String::from_utf8_lossy(&row.bytes(column)).into_owned()
}

/// Creates a statement whose first two parameters are the aggregate name and the id of `stream`.
pub(super) fn on_stream(template: impl Into<String>, stream: &Stream) -> Statement {
    sql(template).bind(stream.aggregate).bind(&*stream.id)
}

/// Reads a stream's events after a version, or without a stream, all events after a position.
/// `lock` is a locking clause for the end of a stream's query.
pub(super) async fn read(
    db: &mut dyn Connection,
    stream: Option<&Stream>,
    after: u64,
    limit: usize,
    lock: &str,
    has_stamps: bool,
) -> sqlx::Result<Vec<Record>> {
    let stamps = if has_stamps { &format!("({STAMPS} {lock})") } else { "''" };
    let from = format!("SELECT {COLUMNS}, position, {stamps} FROM cqrs_events");
    let select = match stream {
        Some(stream) => on_stream(
            format!(
                "{from} WHERE aggregate = ? AND stream_id = ? AND version > ? ORDER BY version LIMIT ? {lock}"
            ),
            stream,
        ),
        None => sql(format!("{from} @by_due WHERE position > ? ORDER BY position LIMIT ?")),
    };
    Ok(db
        .rows(select.bind(signed(after)).bind(limit), "bbibibbbbiib")
        .await?
        .iter()
        .map(record)
        .collect())
}

/// Passes `visit` up to `limit` of a stream's events that come after the version `after`.
pub(super) async fn replay(
    db: &mut dyn Connection,
    stream: &Stream,
    after: u64,
    limit: usize,
    lock: &str,
    visit: &mut (dyn for<'a> FnMut(EventRef<'a>) + Send),
) -> sqlx::Result<()> {
    // Inline the usual limit. With a parameter there, PostgreSQL would plan the query again on each
    // run.
    let limit_sql = if limit == REPLAY_PAGE_SIZE { limit.to_string() } else { "?".to_owned() };
    let select = format!(
        "SELECT version, position, name, schema_version, payload FROM cqrs_events
         WHERE aggregate = ? AND stream_id = ? AND version > ? ORDER BY version LIMIT {limit_sql} {lock}"
    );
    let select = on_stream(select, stream).bind(signed(after));
    let mut visit_row = |row: &dyn Cells| {
        visit(EventRef {
            version: row.int(0)?.unwrap_or(0).unsigned_abs(),
            position: row.int(1)?.unwrap_or(0).unsigned_abs(),
            name: row.bytes(2)?.unwrap_or_default(),
            schema_version: row.int(3)?.unwrap_or(0).try_into().unwrap_or(0),
            json: row.bytes(4)?.unwrap_or_default(),
        });
        Ok(())
    };
    db.visit(if limit == REPLAY_PAGE_SIZE { select } else { select.bind(limit) }, &mut visit_row)
        .await
}

/// Reads the events after the row `after`, each with the id of its row.
pub(super) async fn scan(
    db: &mut dyn Connection,
    after: u64,
    limit: usize,
) -> sqlx::Result<Vec<(u64, Record)>> {
    let select = sql(format!(
        "SELECT {COLUMNS}, position, '', id FROM cqrs_events WHERE id > ? ORDER BY id LIMIT ?"
    ));
    let rows = db.rows(select.bind(signed(after)).bind(limit), "bbibibbbbiibi").await?;
    Ok(rows.iter().map(|row| (row.int(12).unsigned_abs(), record(row))).collect())
}

/// Decodes a row that has [`COLUMNS`], followed by `position` and the stamps.
fn record(row: &Row) -> Record {
    let name = |column: usize| Arc::from(String::from_utf8_lossy(&row.bytes(column)));
    let id = |column: usize| str::from_utf8(&row.bytes(column)).ok()?.parse::<MessageId>().ok();
    Record {
        aggregate: name(0),
        stream_id: name(1),
        version: row.int(2).unsigned_abs(),
        // An event that was imported by hand may have no ids.
        id: id(5).unwrap_or(MessageId::NIL),
        correlation_id: id(6).unwrap_or(MessageId::NIL),
        causation_id: id(7),
        recorded_at: row.int(9).clamp(0, MAX_TIMESTAMP).unsigned_abs(),
        position: row.int(10).unsigned_abs(),
        stamps_json: row.bytes(11),
        stamps: Stamps::new(),
        event: RawEvent {
            name: name(3),
            schema_version: row.int(4).try_into().unwrap_or(0),
            json: row.bytes(8),
        },
    }
}

/// Appends `records`. Returns false if the stream is not at the version `expected`, in which case
/// some of them may have been written.
pub(super) async fn append(
    db: &mut dyn Connection,
    stream: &Stream,
    expected: u64,
    records: &[Record],
    lock: &str,
) -> sqlx::Result<bool> {
    let latest = format!(
        "SELECT version FROM cqrs_events WHERE aggregate = ? AND stream_id = ? ORDER BY version DESC LIMIT 1 {lock}"
    );
    // On MySQL, an insert that also read the stream would lock out writers of adjacent streams, so
    // the version is checked in a statement of its own.
    let checks_first = db.dialect().is_mysql || records.is_empty();
    if checks_first
        && db.number(on_stream(&latest, stream)).await?.unwrap_or(0).unsigned_abs() != expected
    {
        return Ok(false);
    }
    for chunk in chunks(records, |record| record.event.json.len()) {
        let values = vec!["(?, ?, ?, ?, ?, ?, ?, ?, ?, @now)"; chunk.len()].join(", ");
        // The insert waits for a concurrent writer of the same versions to commit, and then skips
        // the rows that exist.
        let rows = match checks_first {
            true => format!("VALUES {values}"),
            false => {
                format!("SELECT * FROM (VALUES {values}) AS new WHERE coalesce(({latest}), 0) = ?")
            }
        };
        let mut insert = sql(format!("@insert INTO cqrs_events ({COLUMNS}) {rows}@if_new"));
        for Record { version, id, correlation_id, causation_id, event, .. } in chunk {
            insert = insert
                .bind(stream.aggregate)
                .bind(&*stream.id)
                .bind(signed(*version))
                .bind(&*event.name)
                .bind(i64::from(event.schema_version));
            insert = insert
                .bind(id.to_string())
                .bind(correlation_id.to_string())
                .bind(causation_id.map(|id| id.to_string()).unwrap_or_default());
            insert = insert.bind(&*String::from_utf8_lossy(&event.json));
        }
        if !checks_first {
            insert =
                insert.bind(stream.aggregate).bind(&*stream.id).bind(signed(chunk[0].version - 1));
        }
        if db.change(insert).await? < chunk.len() as u64 {
            return Ok(false);
        }
    }
    insert_stamps(db, records).await.map(|()| true)
}

async fn insert_stamps(db: &mut dyn Connection, records: &[Record]) -> sqlx::Result<()> {
    let stamped: Vec<&Record> = records.iter().filter(|it| !it.stamps_json.is_empty()).collect();
    for chunk in chunks(&stamped, |record| record.stamps_json.len()) {
        let values = vec!["(?, ?)"; chunk.len()].join(", ");
        let insert =
            sql(format!("INSERT INTO cqrs_event_stamps (message_id, stamps) VALUES {values}"));
        let bind = |insert: Statement, record: &&Record| {
            insert.bind(record.id.to_string()).bind(&*String::from_utf8_lossy(&record.stamps_json))
        };
        db.change(chunk.iter().fold(insert, bind)).await?;
    }
    Ok(())
}

pub(super) async fn replace(
    db: &mut dyn Connection,
    stream: &Stream,
    version: u64,
    event: &RawEvent,
) -> sqlx::Result<()> {
    let update = sql(
        "UPDATE cqrs_events SET name = ?, schema_version = ?, payload = ? WHERE aggregate = ? AND stream_id = ? AND version = ?",
    );
    let update = update
        .bind(&*event.name)
        .bind(i64::from(event.schema_version))
        .bind(&*String::from_utf8_lossy(&event.json));
    db.change(update.bind(stream.aggregate).bind(&*stream.id).bind(signed(version))).await.map(drop)
}

/// Replaces the stream's snapshot. With `seen`, only if the stored one has that checksum.
pub(super) async fn write_snapshot(
    db: &mut dyn Connection,
    stream: &Stream,
    snapshot: &Snapshot,
    seen: Option<i64>,
) -> sqlx::Result<()> {
    // Insert first, because on MySQL an update that finds no row locks out writers of adjacent keys.
    let insert = "@insert INTO cqrs_snapshots (aggregate, stream_id, version, seal, state) VALUES (?, ?, 0, 0, '')@if_new";
    db.change(on_stream(insert, stream)).await?;
    let update = sql(
        "UPDATE cqrs_snapshots SET version = ?, seal = ?, state = ? WHERE aggregate = ? AND stream_id = ?",
    );
    let mut update = update
        .bind(signed(snapshot.version))
        .bind(snapshot.checksum)
        .bind(snapshot.state.clone())
        .bind(stream.aggregate)
        .bind(&*stream.id);
    if let Some(seen) = seen {
        update = update.followed_by(" AND seal = ?").bind(seen);
    }
    db.change(update).await.map(drop)
}
