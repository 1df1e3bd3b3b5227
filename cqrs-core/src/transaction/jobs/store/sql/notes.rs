//! The notes about jobs, as rows of `cqrs_shared`: `owner` is a note's text, and `amount` the end of
//! its lease.

use std::collections::HashSet;

use crate::db::{Connection, Row, Schema, batches, millis, records, sql};
use crate::message::MessageId;
use crate::transaction::jobs::record::{Note, NoteName, NoteWrite};
use crate::transport::digest::digest;

const CANCEL_PREFIX: &str = "job-cancel";

fn row_name(name: &NoteName) -> String {
    match name {
        NoteName::Run(job) => format!("job-run:{job}"),
        NoteName::Progress(job) => format!("job-progress:{job}"),
        NoteName::Lock(key) => format!("job-lock:{}", digest(&[key])),
        NoteName::Cancel(id) => format!("{CANCEL_PREFIX}:{id}"),
    }
}

pub(super) async fn read(
    db: &mut dyn Connection,
    names: &[NoteName],
) -> sqlx::Result<Vec<Option<Note>>> {
    let columns = ("owner, amount - @now", "bi");
    let rows = db.rows_by_name(
        Schema::SHARED,
        names.iter().map(row_name),
        columns,
        "WHERE expires_at > @now",
    );
    let note = |row: Row| Note { text: row.text(1), is_live: row.int(2) > 0 };
    Ok(rows.await?.into_iter().map(|row| row.map(note)).collect())
}

pub(super) async fn cancel_requests(db: &mut dyn Connection) -> sqlx::Result<Vec<MessageId>> {
    // `;` follows `:` in ASCII, so this range is all names with the prefix.
    let select = sql(format!(
        "SELECT name FROM cqrs_shared @by_id WHERE name > '{CANCEL_PREFIX}:' AND name < '{CANCEL_PREFIX};' AND @plus expires_at > @now"
    ));
    let id = |row: &Row| row.text(0).split_once(':')?.1.parse().ok();
    Ok(db.rows(select, "b").await?.iter().filter_map(id).collect())
}

pub(super) async fn write(
    db: &mut dyn Connection,
    mut writes: &[NoteWrite],
) -> sqlx::Result<Vec<bool>> {
    let mut were_written = Vec::with_capacity(writes.len());
    while !writes.is_empty() {
        // One statement cannot write a row twice.
        let mut seen = HashSet::new();
        let distinct = writes.iter().take_while(|write| seen.insert(&write.name)).count();
        let round;
        (round, writes) = writes.split_at(distinct);
        were_written.extend(write_distinct(db, round).await?);
    }
    Ok(were_written)
}

async fn write_distinct(db: &mut dyn Connection, writes: &[NoteWrite]) -> sqlx::Result<Vec<bool>> {
    let dialect = db.dialect();
    let [owner, amount, expires_at] =
        ["owner", "amount", "expires_at"].map(|it| dialect.inserted(it));
    let may_write = format!(
        "cqrs_shared.name NOT LIKE 'job-lock:%' OR cqrs_shared.amount <= @now OR {}",
        dialect.is_same_text("cqrs_shared.owner", &owner)
    );
    // MySQL's later assignments see the earlier ones, so the two columns of the condition come last.
    let changes =
        [("expires_at", expires_at), ("owner", owner), ("amount", amount)].map(|(column, new)| {
            format!("{column} = CASE WHEN {may_write} THEN {new} ELSE cqrs_shared.{column} END")
        });
    let upsert = format!(
        "INSERT INTO cqrs_shared (name, owner, amount, expires_at) SELECT c0, c1, @now + c2, @now + c3 FROM {} {}",
        dialect.records("ttii"),
        dialect.or_update(&changes.join(", "))
    );
    let mut rows: Vec<_> = writes
        .iter()
        .map(|write| {
            (row_name(&write.name), &write.text, millis(write.lease), millis(write.lifetime))
        })
        .collect();
    // Two transactions have to lock their rows in the same order.
    rows.sort_unstable();
    for batch in batches(&rows, |row| 2 * row.1.len()) {
        db.change(sql(&upsert).bind(records(batch)?)).await?;
    }

    let wants_lock =
        |write: &&NoteWrite| matches!(write.name, NoteName::Lock(_)) && !write.lease.is_zero();
    let locks: Vec<NoteName> = writes.iter().filter(wants_lock).map(|it| it.name.clone()).collect();
    let mut holders = read(db, &locks).await?.into_iter();
    let mut was_written = |write| {
        !wants_lock(&write) || holders.next().flatten().is_some_and(|note| note.text == write.text)
    };
    Ok(writes.iter().map(&mut was_written).collect())
}
