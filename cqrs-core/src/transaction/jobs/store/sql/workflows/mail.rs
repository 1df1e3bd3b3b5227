//! The statements on `cqrs_workflow_mail`.
//!
//! A row is named by its instance and its id. Once read, it stays without its body until it expires, so
//! that a repeat is recognised.

use std::time::Duration;

use super::instances;
use crate::db::{
    Access, Connection, Database, Row, Schema, batches, millis, purge_where, records, sql, transact,
};
use crate::message::MessageId;
use crate::transaction::jobs::workflows::Mail;
use crate::transport::TransportResult;

const MAIL: &str = Schema::WORKFLOW_MAIL;

// The values of `state`.
pub(super) const UNREAD: i64 = 0;
const READ: i64 = 1;

const PURGE_BATCH_SIZE: usize = 500;

fn row_name(instance: MessageId, id: MessageId) -> String {
    format!("{instance}/{id}")
}

fn mail(row: &Row) -> Option<Mail> {
    let name = row.text(0);
    let (instance, id) = name.split_once('/')?;
    Some(Mail {
        instance: instance.parse().ok()?,
        id: id.parse().ok()?,
        workflow: row.text(1),
        kind: row.text(2),
        stored_at: row.int(3),
        body: row.text(4).into(),
    })
}

pub(super) async fn insert(
    db: &mut dyn Connection,
    all: &[&Mail],
    now: i64,
    retention: Duration,
) -> sqlx::Result<()> {
    let insert = format!(
        "@insert INTO {MAIL} (name, instance, workflow, kind, body, stored_at, expires_at, state) \
         SELECT c0, c1, c2, c3, c4, c5, @now + c6, {UNREAD} FROM {} WHERE true@if_new",
        db.dialect().records("tttttii")
    );
    let mut all = all.to_vec();
    // Two transactions have to lock their rows in the same order.
    all.sort_by_key(|mail| (mail.instance, mail.id));
    for batch in batches(&all, |mail| 2 * mail.body.len()) {
        let rows = batch.iter().map(|Mail { workflow, instance, id, kind, body, .. }| {
            (row_name(*instance, *id), instance, workflow, kind, &**body, now, millis(retention))
        });
        db.change(sql(&insert).bind(records(rows)?)).await?;
    }
    Ok(())
}

pub(super) async fn unread(
    db: &mut dyn Connection,
    instance: MessageId,
    kind: Option<&str>,
    most: usize,
) -> sqlx::Result<Vec<Mail>> {
    let (condition, order) = if kind.is_some() { ("=", "") } else { (">", "kind, ") };
    let select = sql(format!(
        "SELECT name, workflow, kind, stored_at, body FROM {MAIL} WHERE instance = ? AND state = {UNREAD} AND kind {condition} ? \
         ORDER BY {order}stored_at, name LIMIT ?"
    ));
    let select = select.bind(instance.to_string()).bind(kind.unwrap_or_default()).bind(most);
    Ok(db.rows(select, "bbbib").await?.iter().filter_map(mail).collect())
}

pub(super) async fn mark_read(
    db: &mut dyn Connection,
    instance: MessageId,
    ids: &[MessageId],
) -> sqlx::Result<()> {
    let changes = format!("state = {READ}, body = ''");
    let update = db.dialect().update_named(MAIL, "t", &changes, "true");
    for batch in batches(ids, |_| 0) {
        let names = batch.iter().map(|id| [row_name(instance, *id)]);
        db.change(sql(&update).bind(records(names)?)).await?;
    }
    Ok(())
}

/// Deletes the mail that has expired, unless a live instance has yet to read it. Returns the workflow of
/// each event that was deleted unread.
pub(super) async fn purge(
    database: &Database,
    retention: Duration,
) -> TransportResult<Vec<String>> {
    let expired = |lock: &str| {
        sql(format!(
            "SELECT name, workflow, kind, stored_at FROM {MAIL} @by_due WHERE expires_at <= @now AND state = {UNREAD} \
             ORDER BY expires_at LIMIT {PURGE_BATCH_SIZE} {lock}"
        ))
    };
    let mut unclaimed = Vec::new();
    purge_where(database, MAIL, &format!("state = {READ}")).await?;
    while !transact!(database, Access::Read, |db| db.rows(expired(""), "b"))?.is_empty() {
        let (count, dropped) = transact!(database, Access::Write, |db| async {
            let rows = db.rows(expired("@skip"), "bbbi").await?;
            let all: Vec<Mail> = rows.iter().filter_map(mail).collect();
            let ids: Vec<MessageId> = all.iter().map(|mail| mail.instance).collect();
            let mut is_live = instances::read(db, &ids).await?.into_iter();
            let (kept, dropped): (Vec<Mail>, Vec<Mail>) = all
                .into_iter()
                .partition(|_| is_live.next().flatten().is_some_and(|it| it.ended_at.is_none()));
            let name = |mail: &Mail| row_name(mail.instance, mail.id);
            let extend = db.dialect().update_named(MAIL, "ti", "expires_at = @now + c1", "true");
            let extended = records(kept.iter().map(|mail| (name(mail), millis(retention))))?;
            db.change(sql(extend).bind(extended)).await?;
            let names: Vec<String> = dropped.iter().map(name).collect();
            db.delete_by_name(MAIL, &names, "stored_at >= 0").await?;
            Ok((kept.len() + dropped.len(), dropped))
        })?;
        unclaimed.extend(dropped.into_iter().filter(Mail::is_event).map(|mail| mail.workflow));
        if count < PURGE_BATCH_SIZE {
            break;
        }
    }
    Ok(unclaimed)
}
