//! The statements on `cqrs_job_groups`, and on the records of a group's members.
//!
//! A member changes only its own record. The members' names share the group's id as a prefix, so the
//! primary key leads to them.

use std::ops::Range;
use std::time::Duration;

use super::records::{OPEN, code_of, state_of};
use super::{NEVER_EXPIRES, expiry};
use crate::db::{Access, Connection, Database, Schema, Statement, millis, sql, transact};
use crate::message::MessageId;
use crate::transaction::jobs::record::{Ending, FinalCommand, GroupOutcome, GroupRecord, JobName};
use crate::transport::TransportResult;
use crate::transport::sql::{decode_packet, encode_headers};

const GROUPS: &str = Schema::JOB_GROUPS;
const RECORDS: &str = Schema::JOB_RECORDS;

/// How many members' records one transaction deletes.
const PURGE_BATCH_SIZE: u32 = 2000;

/// The condition for some of a group's members. [`members`] binds its parameters.
const MEMBERS: &str = "name >= ? AND name < ?";

fn members(statement: Statement, id: MessageId, numbers: Range<u32>) -> Statement {
    let name = |number| JobName::member(id, number).to_string();
    statement.bind(name(numbers.start)).bind(name(numbers.end))
}

pub(super) async fn insert(
    db: &mut dyn Connection,
    id: MessageId,
    GroupRecord { size, done, .. }: &GroupRecord,
) -> sqlx::Result<()> {
    let insert = sql(format!(
        "INSERT INTO {GROUPS} (name, size, outcome, ended_at, due_at, expires_at, destination, delay, headers, body) \
         VALUES (?, ?, '', 0, 0, {NEVER_EXPIRES}, ?, ?, ?, ?)"
    ));
    let insert = insert.bind(id.to_string()).bind(i64::from(*size));
    let insert = match done {
        Some(FinalCommand { destination, packet, delay }) => insert
            .bind(destination.as_str())
            .bind(*delay)
            .bind(encode_headers(&packet.headers)?)
            .bind(packet.body.clone()),
        None => insert.bind("").bind(0_i64).bind("").bind(bytes::Bytes::new()),
    };
    db.change(insert).await.map(drop)
}

pub(super) async fn read(
    db: &mut dyn Connection,
    id: MessageId,
) -> sqlx::Result<Option<GroupRecord>> {
    let select = sql(format!(
        "SELECT size, outcome, ended_at, destination, delay, headers, body FROM {GROUPS} WHERE name = ?"
    ));
    let rows = db.rows(select.bind(id.to_string()), "ibibibb").await?;
    Ok(rows.first().map(|row| GroupRecord {
        size: row.int(0).try_into().unwrap_or(u32::MAX),
        end: serde_json::from_slice(&row.bytes(1)).ok().map(|outcome| (outcome, row.int(2))),
        done: (!row.bytes(3).is_empty()).then(|| FinalCommand {
            destination: row.text(3),
            delay: Duration::from_millis(row.int(4).unsigned_abs()),
            packet: decode_packet(&row.bytes(5), row.bytes(6)),
        }),
    }))
}

pub(super) async fn open(
    db: &mut dyn Connection,
    after: MessageId,
    most: usize,
) -> sqlx::Result<Vec<MessageId>> {
    let select = sql(format!(
        "SELECT name FROM {GROUPS} @by_due WHERE expires_at = {NEVER_EXPIRES} AND name > ? ORDER BY expires_at, name LIMIT ?"
    ));
    let rows = db.rows(select.bind(after.to_string()).bind(most), "b").await?;
    Ok(rows.iter().filter_map(|row| row.text(0).parse().ok()).collect())
}

pub(super) async fn first_open_member(
    db: &mut dyn Connection,
    id: MessageId,
    from: u32,
) -> sqlx::Result<Option<u32>> {
    let select = sql(format!(
        "SELECT name FROM {RECORDS} @by_id WHERE {MEMBERS} AND state = {OPEN} ORDER BY name LIMIT 1"
    ));
    let rows = db.rows(members(select, id, from..u32::MAX), "b").await?;
    Ok(rows
        .first()
        .map(|row| row.text(0).parse().ok().and_then(|it: JobName| it.member).unwrap_or(from)))
}

/// How to read all members of a group of this size. Only a large one needs the long deadline of a scan.
pub(super) fn access(size: u64) -> Access {
    const LARGE: u64 = 100_000;
    if size < LARGE { Access::Read } else { Access::Scan }
}

pub(super) async fn count_members(
    db: &mut dyn Connection,
    id: MessageId,
) -> sqlx::Result<GroupOutcome> {
    let select =
        sql(format!("SELECT state, count(*) FROM {RECORDS} @by_id WHERE {MEMBERS} GROUP BY state"));
    let rows = db.rows(members(select, id, 0..u32::MAX), "ii").await?;
    Ok(GroupOutcome::new(
        id,
        rows.iter().map(|row| (state_of(row.int(0)), row.int(1).unsigned_abs())),
    ))
}

/// When the message of the last member was, or is, due.
pub(super) async fn last_due(db: &mut dyn Connection, id: MessageId) -> sqlx::Result<i64> {
    let select = sql(format!("SELECT max(due_at) FROM {RECORDS} @by_id WHERE {MEMBERS}"));
    Ok(db.number(members(select, id, 0..u32::MAX)).await?.unwrap_or(0))
}

pub(super) async fn cancel_members(
    db: &mut dyn Connection,
    id: MessageId,
    numbers: Range<u32>,
    now: i64,
) -> sqlx::Result<()> {
    let Ending { state, json, .. } = Ending::cancelled();
    let update = sql(format!(
        "UPDATE {RECORDS} @by_id SET state = ?, outcome = ?, ended_at = ? WHERE {MEMBERS} AND state = {OPEN}"
    ));
    db.change(members(update.bind(code_of(state)).bind(&*json).bind(now), id, numbers))
        .await
        .map(drop)
}

/// Returns false if the group had ended.
pub(super) async fn end(
    db: &mut dyn Connection,
    outcome: &GroupOutcome,
    last_due: i64,
    retention: Duration,
    now: i64,
) -> sqlx::Result<bool> {
    let name = outcome.id.to_string();
    let json = serde_json::to_string(outcome).map_err(|error| sqlx::Error::Encode(error.into()))?;
    let end = sql(format!(
        "UPDATE {GROUPS} SET outcome = ?, ended_at = ?, due_at = ?, headers = '', body = '' WHERE name = ? AND outcome = ''"
    ));
    if db.change(end.bind(json).bind(now).bind(last_due).bind(name.as_str())).await? == 0 {
        return Ok(false);
    }
    let expire = sql(format!("UPDATE {GROUPS} SET expires_at = {} WHERE name = ?", expiry("?")));
    db.change(expire.bind(millis(retention)).bind(name)).await.map(|_| true)
}

/// Deletes the groups that have expired, each after the records of its members.
pub(super) async fn purge(database: &Database) -> TransportResult<()> {
    let oldest = || {
        sql(format!(
            "SELECT name, size FROM {GROUPS} @by_due WHERE expires_at <= @now ORDER BY expires_at LIMIT 1"
        ))
    };
    while let Some(group) = transact!(database, Access::Read, |db| db.rows(oldest(), "bi"))?.pop() {
        let (name, size) = (group.text(0), group.int(1).try_into().unwrap_or(0_u32));
        let (id, dialect) = (name.parse().unwrap_or(MessageId::NIL), database.source.dialect);
        for from in (0..size).step_by(PURGE_BATCH_SIZE as usize) {
            let delete =
                || sql(format!("{} WHERE {MEMBERS} AND state >= 0", dialect.delete_from(RECORDS)));
            let numbers = from..from.saturating_add(PURGE_BATCH_SIZE);
            transact!(database, Access::Write, |db| db.change(members(
                delete(),
                id,
                numbers.clone()
            )))?;
        }
        let delete = || sql(format!("DELETE FROM {GROUPS} WHERE name = ?")).bind(name.as_str());
        transact!(database, Access::Write, |db| db.change(delete()))?;
    }
    Ok(())
}
