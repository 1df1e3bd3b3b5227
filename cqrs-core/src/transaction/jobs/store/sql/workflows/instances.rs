//! The statements on `cqrs_workflow_instances`.

use std::time::Duration;

use super::super::NEVER_EXPIRES;
use super::history;
use super::mail::UNREAD;
use crate::db::{
    Access, Connection, Database, Row, Schema, Statement, batches, millis, records, sql, transact,
};
use crate::message::MessageId;
use crate::transaction::jobs::store::StuckCount;
use crate::transaction::jobs::workflows::{
    Change, Checkpoint, InstanceFilter, InstanceRecord, NewInstance, StateChange, WorkflowState,
};
use crate::transport::TransportResult;

const INSTANCES: &str = Schema::WORKFLOW_INSTANCES;

/// The columns after `name`, and their shape.
const COLUMNS: &str = "workflow, label, run, state, cancelled, reason, parked_by, dropped_events, created_at, ended_at";
const SHAPE: &str = "bbbiibbiii";

const PAGE_SIZE: usize = 500;

fn code_of(state: WorkflowState) -> i64 {
    WorkflowState::ALL.iter().position(|known| *known == state).unwrap_or(0) as i64
}

/// A code that only a later release knows counts as parked.
fn state_of(code: i64) -> WorkflowState {
    let known = usize::try_from(code).ok().and_then(|code| WorkflowState::ALL.get(code));
    known.copied().unwrap_or(WorkflowState::Parked)
}

fn id_in(row: &Row, column: usize) -> MessageId {
    row.text(column).parse().unwrap_or(MessageId::NIL)
}

fn record(row: &Row) -> InstanceRecord {
    let state = state_of(row.int(4));
    InstanceRecord {
        id: id_in(row, 0),
        workflow: row.text(1),
        key: row.text(2),
        run: id_in(row, 3),
        state,
        is_cancelled: row.int(5) != 0,
        reason: row.text(6),
        parked_by: row.text(7),
        dropped_events: row.int(8).unsigned_abs(),
        created_at: row.int(9),
        ended_at: state.has_ended().then(|| row.int(10)),
        has_mail: row.optional(11).is_some(),
    }
}

pub(super) async fn read(
    db: &mut dyn Connection,
    ids: &[MessageId],
) -> sqlx::Result<Vec<Option<InstanceRecord>>> {
    let columns = format!(
        "{COLUMNS}, (SELECT mail.state FROM {} AS mail WHERE {} AND mail.state = {UNREAD} LIMIT 1)",
        Schema::WORKFLOW_MAIL,
        db.dialect().is_same_text("mail.instance", "c0")
    );
    let (names, shape) = (ids.iter().map(ToString::to_string), format!("{SHAPE}i"));
    let rows = db.rows_by_name(INSTANCES, names, (&columns, &shape), "").await?;
    Ok(rows.iter().map(|row| row.as_ref().map(record)).collect())
}

async fn select(db: &mut dyn Connection, query: Statement) -> sqlx::Result<Vec<InstanceRecord>> {
    Ok(db.rows(query, &format!("b{SHAPE}")).await?.iter().map(record).collect())
}

pub(super) async fn list(
    db: &mut dyn Connection,
    InstanceFilter { workflow, states, created_before }: &InstanceFilter,
    most: usize,
) -> sqlx::Result<Vec<InstanceRecord>> {
    let states = if states.is_empty() { &WorkflowState::ALL[..] } else { states };
    let query = sql(format!(
        "SELECT name, {COLUMNS} FROM {INSTANCES} WHERE state IN ? AND (? = 0 OR workflow = ?) AND created_at <= ? \
         ORDER BY created_at DESC, run DESC LIMIT ?"
    ));
    let query = query
        .bind(states.iter().copied().map(code_of).collect::<Vec<_>>())
        .bind(i64::from(workflow.is_some()))
        .bind(workflow.clone().unwrap_or_default())
        .bind(created_before.unwrap_or(i64::MAX));
    select(db, query.bind(most)).await
}

pub(super) async fn in_state(
    db: &mut dyn Connection,
    state: WorkflowState,
    after: MessageId,
) -> sqlx::Result<Vec<InstanceRecord>> {
    let query = sql(format!(
        "SELECT name, {COLUMNS} FROM {INSTANCES} @by_due WHERE state = ? AND expires_at = {NEVER_EXPIRES} AND name > ? \
         ORDER BY state, expires_at, name LIMIT {PAGE_SIZE}"
    ));
    select(db, query.bind(code_of(state)).bind(after.to_string())).await
}

pub(super) async fn stuck_counts(db: &mut dyn Connection) -> sqlx::Result<Vec<StuckCount>> {
    let query = sql(format!(
        "SELECT workflow, state, parked_by, count(*) FROM {INSTANCES} @by_due WHERE state IN ({}, {}) \
         GROUP BY workflow, state, parked_by",
        code_of(WorkflowState::Parked),
        code_of(WorkflowState::CompensationFailed)
    ));
    let count = |row: &Row| StuckCount {
        workflow: row.text(0),
        state: state_of(row.int(1)),
        parked_by: row.text(2),
        count: row.int(3).unsigned_abs(),
    };
    Ok(db.rows(query, "bibi").await?.iter().map(count).collect())
}

/// Inserts those of the instances that do not exist, and returns them. Their ids must be sorted, and differ.
/// An instance that has ended at or before `expired_at` makes way.
pub(super) async fn insert<'a>(
    db: &mut dyn Connection,
    mut starts: Vec<&'a NewInstance>,
    now: i64,
    expired_at: i64,
) -> sqlx::Result<Vec<&'a NewInstance>> {
    let insert = format!(
        "@insert INTO {INSTANCES} (name, {COLUMNS}, length, expires_at) \
         SELECT c0, c1, c2, c3, 0, 0, '', '', 0, c4, 0, 0, {NEVER_EXPIRES} FROM {} WHERE true@if_new",
        db.dialect().records("tttti")
    );
    let mut new = Vec::new();
    while !starts.is_empty() {
        let mut inserted = 0;
        for batch in batches(&starts, |start| start.key.len()) {
            let rows = batch.iter().map(|it| (it.id, it.workflow, &it.key, it.run, now));
            inserted += db.change(sql(&insert).bind(records(rows)?)).await?;
        }
        if inserted == starts.len() as u64 {
            new.append(&mut starts);
            break;
        }
        let names: Vec<String> = starts.iter().map(|start| start.id.to_string()).collect();
        let rows =
            db.rows_by_name(INSTANCES, names.into_iter(), (COLUMNS, SHAPE), "@latest").await?;
        for (start, row) in std::mem::take(&mut starts).into_iter().zip(rows) {
            match row.as_ref().map(record) {
                Some(found) if found.run == start.run => new.push(start),
                Some(found) if found.ended_at.is_none_or(|at| at > expired_at) => {}
                Some(expired) => {
                    delete(db, &expired).await?;
                    starts.push(start);
                }
                // It has just been purged.
                None => starts.push(start),
            }
        }
    }
    Ok(new)
}

async fn delete(db: &mut dyn Connection, expired: &InstanceRecord) -> sqlx::Result<()> {
    let (name, dialect) = (expired.id.to_string(), db.dialect());
    let delete = sql(format!("{} WHERE name = ? AND run = ?", dialect.delete_from(INSTANCES)));
    if db.change(delete.bind(name.as_str()).bind(expired.run.to_string())).await? == 1 {
        history::delete(db, expired.run).await?;
        db.delete_by_name(Schema::JOB_RECORDS, &[name], "state >= 0").await?;
    }
    Ok(())
}

/// The statement that changes the instance's record, unless a cancel or an end has come first.
pub(super) fn change(
    Checkpoint { instance, position, at, .. }: &Checkpoint,
    change: &Change,
    retention: Duration,
) -> Statement {
    let update = |changes: &str| {
        sql(format!(
            "UPDATE {INSTANCES} @by_id SET {changes} WHERE name = ? AND ended_at = 0 AND cancelled <= ?"
        ))
    };
    let update = match change {
        Change::Restart(run, _) => update("run = ?, state = 0, reason = ''").bind(run.to_string()),
        Change::State(StateChange { state, reason, parked_by, is_cancelled, .. }) => {
            let expiry = if state.has_ended() { millis(retention) } else { 0 };
            update(&format!(
                "state = ?, reason = ?, parked_by = ?, cancelled = cancelled | ?, length = ?, ended_at = ?, \
                 expires_at = COALESCE(@now + NULLIF(?, 0), {NEVER_EXPIRES})"
            ))
            .bind(code_of(*state))
            .bind(reason.as_str())
            .bind(parked_by.as_str())
            .bind(i64::from(*is_cancelled))
            .bind(i64::from(*position) + 1)
            .bind(if state.has_ended() { (*at).max(1) } else { 0 })
            .bind(expiry)
        }
    };
    update.bind(instance.to_string()).bind(i64::from(!change.yields_to_cancel()))
}

pub(super) async fn count_dropped(
    db: &mut dyn Connection,
    id: MessageId,
    count: u64,
) -> sqlx::Result<()> {
    let update =
        format!("UPDATE {INSTANCES} @by_id SET dropped_events = dropped_events + ? WHERE name = ?");
    db.change(sql(update).bind(count.cast_signed()).bind(id.to_string())).await.map(drop)
}

/// Returns whether the instance could still be cancelled.
pub(super) async fn cancel(db: &mut dyn Connection, id: MessageId) -> sqlx::Result<bool> {
    let states = WorkflowState::ALL.into_iter().filter(|state| state.is_cancellable()).map(code_of);
    let update =
        format!("UPDATE {INSTANCES} @by_id SET cancelled = 1 WHERE name = ? AND @plus state IN ?");
    Ok(db.change(sql(update).bind(id.to_string()).bind(states.collect::<Vec<_>>())).await? == 1)
}

/// Deletes the instances that have expired, each after its history, and together with its job.
pub(super) async fn purge(database: &Database) -> TransportResult<()> {
    for state in WorkflowState::ALL.into_iter().filter(|state| state.has_ended()) {
        let oldest = |columns: &str, lock: &str| {
            sql(format!(
                "SELECT {columns} FROM {INSTANCES} @by_due WHERE state = ? AND expires_at <= @now \
                 ORDER BY state, expires_at, name LIMIT {PAGE_SIZE} {lock}"
            ))
            .bind(code_of(state))
        };
        loop {
            let runs =
                transact!(database, Access::Read, |db| db.rows(oldest("run, length", ""), "bi"))?;
            if runs.is_empty() {
                break;
            }
            let lengths: Vec<(MessageId, u32)> = runs
                .iter()
                .map(|row| (id_in(row, 0), row.int(1).try_into().unwrap_or(0)))
                .collect();
            history::purge(database, &lengths).await?;
            let deleted = transact!(database, Access::Write, |db| async {
                let rows = db.rows(oldest("name, run", "@skip"), "bb").await?;
                let is_emptied = |row: &&Row| lengths.iter().any(|(run, _)| *run == id_in(row, 1));
                let names: Vec<String> =
                    rows.iter().filter(is_emptied).map(|it| it.text(0)).collect();
                db.delete_by_name(Schema::JOB_RECORDS, &names, "state >= 0").await?;
                db.delete_by_name(INSTANCES, &names, "length >= 0").await
            })?;
            if deleted < PAGE_SIZE as u64 {
                break;
            }
        }
    }
    Ok(())
}
