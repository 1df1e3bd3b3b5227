//! Remembers which handler has committed which message, where its acknowledgement cannot.

use std::time::Duration;

use crate::bus::storage::InboxKey;
use crate::db::{Connection, sql};
use crate::transport::digest::digest;

fn name_of(ticket: &InboxKey) -> String {
    digest(&[&ticket.id.to_string(), &ticket.transport, &ticket.handler])
}

/// False if the ticket is there already. It waits for another transaction that is entering it.
pub(super) async fn enter(
    db: &mut dyn Connection,
    ticket: &InboxKey,
    retention: Duration,
) -> sqlx::Result<bool> {
    let insert = sql(
        "@insert INTO cqrs_inbox (name, message_id, transport, handler, expires_at) VALUES (?, ?, ?, ?, @now + ?)@if_new",
    );
    let insert = insert
        .bind(name_of(ticket))
        .bind(ticket.id.to_string())
        .bind(&*ticket.transport)
        .bind(&*ticket.handler)
        .bind(retention);
    Ok(db.change(insert).await? == 1)
}

pub(super) async fn withdraw(db: &mut dyn Connection, ticket: &InboxKey) -> sqlx::Result<()> {
    db.change(sql("DELETE FROM cqrs_inbox WHERE name = ?").bind(name_of(ticket))).await.map(drop)
}
