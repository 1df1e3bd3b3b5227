//! The statements on `cqrs_workflow_history`.
//!
//! A row is named by its run and its position, so the primary key leads to a history in order.

use super::FIRST_ROWS;
use crate::db::{
    Access, Connection, Database, Row, Schema, Statement, batches, records, sql, transact,
};
use crate::message::MessageId;
use crate::transaction::jobs::workflows::{Checkpoint, HistoryRow, Saved};
use crate::transport::TransportResult;

const HISTORY: &str = Schema::WORKFLOW_HISTORY;
const PAGE_SIZE: usize = 200;

pub(super) fn row_name(run: MessageId, position: u32) -> String {
    format!("{run}/{position:010}")
}

fn history_row(row: &Row) -> HistoryRow {
    HistoryRow { at: row.int(1), entries: row.text(2).into() }
}

/// For each run and position, up to [`FIRST_ROWS`] rows from there on.
pub(super) async fn first_rows(
    db: &mut dyn Connection,
    wanted: &[(MessageId, u32)],
) -> sqlx::Result<Vec<Vec<HistoryRow>>> {
    let mut names = Vec::new();
    for (run, from) in wanted {
        names.extend((0..FIRST_ROWS).map(|at| row_name(*run, from.saturating_add(at))));
    }
    let rows = db.rows_by_name(HISTORY, names.into_iter(), ("saved_at, entries", "ib"), "").await?;
    let found =
        |rows: &[Option<Row>]| rows.iter().map_while(Option::as_ref).map(history_row).collect();
    Ok(rows.chunks(FIRST_ROWS as usize).map(found).collect())
}

pub(super) async fn page(
    db: &mut dyn Connection,
    run: MessageId,
    from: u32,
) -> sqlx::Result<Vec<HistoryRow>> {
    let select = sql(format!(
        "SELECT name, saved_at, entries FROM {HISTORY} @by_id WHERE name >= ? AND name < ? ORDER BY name LIMIT {PAGE_SIZE}"
    ));
    let rows =
        db.rows(select.bind(row_name(run, from)).bind(row_name(run, u32::MAX)), "bib").await?;
    Ok(rows.iter().map(history_row).collect())
}

/// Inserts the first row of each run.
pub(super) async fn begin(
    db: &mut dyn Connection,
    runs: &[(MessageId, &str)],
    now: i64,
) -> sqlx::Result<()> {
    let given = db.dialect().records("tit");
    let insert =
        format!("INSERT INTO {HISTORY} (name, saved_at, entries) SELECT c0, c1, c2 FROM {given}");
    for batch in batches(runs, |(_, entries)| 2 * entries.len()) {
        let rows = batch.iter().map(|(run, entries)| (row_name(*run, 0), now, entries));
        db.change(sql(&insert).bind(records(rows)?)).await?;
    }
    Ok(())
}

/// The statement that adds the checkpoint's row, unless its position is taken or its run has been deleted.
///
/// It reads the run's first row, which never changes. So it also works in a transaction whose
/// snapshot is older than the row before it.
pub(super) fn insert(
    Checkpoint { run, position, at, .. }: &Checkpoint,
    entries: &str,
) -> Statement {
    let insert = format!(
        "@insert INTO {HISTORY} (name, saved_at, entries) SELECT ?, ?, ? FROM {HISTORY} AS first_row @by_id WHERE first_row.name = ?@if_new"
    );
    sql(insert).bind(row_name(*run, *position)).bind(*at).bind(entries).bind(row_name(*run, 0))
}

/// Runs that statement.
pub(super) async fn append(
    db: &mut dyn Connection,
    checkpoint: &Checkpoint,
    entries: &str,
) -> sqlx::Result<Saved> {
    let insert = insert(checkpoint, entries);
    // On SQLite a cancel may still be a note, and MySQL has no `RETURNING`.
    if db.dialect().has_one_writer || db.dialect().is_mysql {
        let is_stored = db.change(insert).await? == 1;
        return Ok(if is_stored { Saved::Whole { is_cancelled: None } } else { Saved::Conflict });
    }
    let instances = Schema::WORKFLOW_INSTANCES;
    let insert = insert
        .followed_by(&format!(" RETURNING (SELECT cancelled FROM {instances} WHERE name = ?)"));
    let flags = db.numbers(insert.bind(checkpoint.instance.to_string())).await?;
    let saved = |flag: &i64| Saved::Whole { is_cancelled: Some(*flag != 0) };
    Ok(flags.first().map_or(Saved::Conflict, saved))
}

pub(super) async fn delete(db: &mut dyn Connection, run: MessageId) -> sqlx::Result<()> {
    let from = db.dialect().delete_from(HISTORY);
    let delete = sql(format!("{from} WHERE name >= ? AND name < ? AND saved_at >= 0"));
    db.change(delete.bind(row_name(run, 0)).bind(row_name(run, u32::MAX))).await.map(drop)
}

/// Deletes histories of these lengths, in transactions of a bounded size.
pub(super) async fn purge(database: &Database, runs: &[(MessageId, u32)]) -> TransportResult<()> {
    const ROWS_PER_TRANSACTION: usize = 2000;
    let mut names = Vec::new();
    for (at, (run, length)) in runs.iter().enumerate() {
        names.extend((0..*length).map(|position| row_name(*run, position)));
        if names.len() >= ROWS_PER_TRANSACTION || at + 1 == runs.len() {
            for some in std::mem::take(&mut names).chunks(ROWS_PER_TRANSACTION) {
                transact!(database, Access::Write, |db| db.delete_by_name(
                    HISTORY,
                    some,
                    "saved_at >= 0"
                ))?;
            }
        }
    }
    Ok(())
}
