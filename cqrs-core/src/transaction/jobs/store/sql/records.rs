//! The statements on `cqrs_job_records`.
//!
//! A record's `expires_at` is set when it is inserted, with some slack, and counts only once the job has
//! ended. Most endings then change no indexed column, which makes them much cheaper on PostgreSQL.

use std::time::Duration;

use super::{NEVER_EXPIRES, expiry};
use crate::db::{Connection, Row, Schema, Statement, batches, millis, records, sql};
use crate::message::text::ascii_json;
use crate::transaction::jobs::record::{Ending, JobName, JobState, Record};

/// The `state` of a job that has not ended.
pub(super) const OPEN: i64 = 0;

/// The other values of `state`, from 1 on.
const ENDED: [JobState; 4] =
    [JobState::Succeeded, JobState::Failed, JobState::Cancelled, JobState::Expired];

pub(super) fn code_of(state: JobState) -> i64 {
    ENDED.iter().position(|ended| *ended == state).map_or(OPEN, |at| at as i64 + 1)
}

/// A code that only a later release knows counts as a failure.
pub(super) fn state_of(code: i64) -> JobState {
    match usize::try_from(code) {
        Ok(0) => JobState::Waiting,
        Ok(code) if code <= ENDED.len() => ENDED[code - 1],
        _ => JobState::Failed,
    }
}

/// How long a record is kept after its end. A member has 0, and is deleted with its group.
fn retention_of(name: JobName, retention: Duration) -> i64 {
    if name.member.is_some() { 0 } else { millis(retention).max(1) }
}

/// A job that ends within the slack of when it is due keeps its first `expires_at`.
fn with_slack(retention: i64) -> i64 {
    retention + retention / 8
}

pub(super) async fn read(
    db: &mut dyn Connection,
    names: &[JobName],
) -> sqlx::Result<Vec<Option<Record>>> {
    let record = |row: Row| {
        let ending =
            || Ending { state: state_of(row.int(2)), json: row.text(3).into(), follower: None };
        Record {
            message: row.text(1),
            details: serde_json::from_slice(&row.bytes(4)).unwrap_or_default(),
            created_at: row.int(5),
            end: (row.int(2) != OPEN).then(|| (ending(), row.int(6))),
        }
    };
    let columns = "message, state, outcome, details, created_at, ended_at";
    let names = names.iter().map(ToString::to_string);
    let rows = db.rows_by_name(Schema::JOB_RECORDS, names, (columns, "bibbii"), "").await?;
    Ok(rows.into_iter().map(|row| row.map(record)).collect())
}

pub(super) async fn before(
    db: &mut dyn Connection,
    before: JobName,
    most: usize,
) -> sqlx::Result<Vec<(JobName, JobState)>> {
    let select = sql(format!(
        "SELECT name, state FROM {} @by_id WHERE name < ? ORDER BY name DESC LIMIT ?",
        Schema::JOB_RECORDS
    ));
    let rows = db.rows(select.bind(before.to_string()).bind(most), "bi").await?;
    Ok(rows
        .iter()
        .filter_map(|row| Some((row.text(0).parse().ok()?, state_of(row.int(1)))))
        .collect())
}

pub(super) async fn are_all_open(db: &mut dyn Connection, names: &[JobName]) -> sqlx::Result<bool> {
    let rows = db.dialect().named_rows(Schema::JOB_RECORDS, "t");
    let count = sql(format!("SELECT count(*) FROM {rows} WHERE state = {OPEN}"));
    Ok(db.number(count.bind(records(names.iter().map(|name| [name]))?)).await?
        == Some(names.len() as i64))
}

/// Inserts records, each with the delay of its message.
pub(super) async fn insert(
    db: &mut dyn Connection,
    new: &[(JobName, Record, Duration)],
    retention: Duration,
) -> sqlx::Result<()> {
    let insert = format!(
        "INSERT INTO {} (name, message, details, created_at, due_at, state, outcome, ended_at, expires_at) \
         SELECT c0, c1, c2, c3, @now + c4, c5, c6, c7, CASE c8 WHEN 0 THEN {NEVER_EXPIRES} ELSE @now + c4 + c8 END FROM {}",
        Schema::JOB_RECORDS,
        db.dialect().records("tttiiitii")
    );
    let row = |(name, record, delay): &'_ (JobName, Record, Duration)| {
        let details = ascii_json(serde_json::to_string(&record.details).unwrap_or_default());
        let (state, outcome, ended_at) = match &record.end {
            Some((Ending { state, json, .. }, at)) => (code_of(*state), json.to_string(), *at),
            None => (OPEN, String::new(), 0),
        };
        let Record { message, created_at, .. } = record;
        (
            name.to_string(),
            message.clone(),
            details,
            *created_at,
            millis(*delay),
            state,
            outcome,
            ended_at,
            with_slack(retention_of(*name, retention)),
        )
    };
    let rows: Vec<_> = new.iter().map(row).collect();
    for batch in batches(&rows, |row| row.1.len() + row.2.len()) {
        db.change(sql(&insert).bind(records(batch)?)).await?;
    }
    Ok(())
}

/// The assignments that end a job, with these values.
fn ending_changes([state, outcome, ended_at, retention]: [&str; 4]) -> String {
    let expiry = expiry(retention);
    format!(
        "state = {state}, outcome = {outcome}, ended_at = {ended_at}, \
         expires_at = CASE WHEN expires_at >= {expiry} THEN expires_at ELSE {expiry} END"
    )
}

/// The statement that ends one job, unless that has ended.
pub(super) fn end_one(name: JobName, ending: &Ending, retention: Duration, now: i64) -> Statement {
    let (table, changes) = (Schema::JOB_RECORDS, ending_changes(["?"; 4]));
    let update =
        sql(format!("UPDATE {table} @by_id SET {changes} WHERE name = ? AND @plus state = {OPEN}"));
    let retention = retention_of(name, retention);
    let update = update.bind(code_of(ending.state)).bind(&*ending.json).bind(now);
    update.bind(retention).bind(retention).bind(name.to_string())
}

/// Ends each job that has not ended. Returns whether all were among those.
pub(super) async fn end(
    db: &mut dyn Connection,
    endings: &[(JobName, Ending)],
    retention: Duration,
    now: i64,
    is_in_unit: bool,
) -> sqlx::Result<bool> {
    let changes = ending_changes(["c1", "c2", "c3", "c4"]);
    let dialect = db.dialect();
    let update =
        dialect.update_named(Schema::JOB_RECORDS, "titii", &changes, &format!("state = {OPEN}"));
    let mut rows: Vec<_> = endings
        .iter()
        .map(|(name, Ending { state, json, .. })| {
            (name, code_of(*state), &**json, now, retention_of(*name, retention))
        })
        .collect();
    // Two transactions have to lock their records in the same order.
    rows.sort_by_key(|row| row.0);

    let mut ended = 0;
    // Nested in JSON, each of a result's quotes and backslashes takes two bytes.
    for batch in batches(&rows, |row| 2 * row.2.len()) {
        let update = sql(&update).bind(records(batch)?);
        ended += db.change(if is_in_unit { dialect.in_unit(update) } else { update }).await?;
    }
    Ok(ended == endings.len() as u64)
}
