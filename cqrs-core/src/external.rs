//! The outbox and the inbox in a transaction of any driver, such as Diesel or tokio-postgres.
//!
//! Implement [`ExternalTransaction`] for a wrapper around the driver's transaction. Then
//! [`dispatch_through`](crate::CommandBus::dispatch_through) and
//! [`publish_through`](crate::EventBus::publish_through) queue messages in it, and [`Inbox`] records a
//! delivery in it. The app still needs `.database(pool)`, with a sqlx pool on the same database.
//!
//! ```standalone_crate
//! use cqrs_core::external::{ExternalTransaction, Inbox};
//! use cqrs_core::prelude::*;
//!
//! #[as_message(transport = "async")]
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct SendReceipt(i64);
//!
//! /// The caller is a handler, which takes the `Inbox` as a parameter, and commits afterwards.
//! async fn charge(mut own: impl ExternalTransaction, inbox: &Inbox, order: i64) -> anyhow::Result<()> {
//!     if inbox.record(&mut own).await? {
//!         // The driver's own statements go here.
//!         command_bus().dispatch_through(&mut own, SendReceipt(order), ()).await?;
//!     }
//!     Ok(())
//! }
//! # #[command_handler] fn send_receipt(_: SendReceipt) {}
//! ```
//!
//! `docs/existing-code.md` has a whole wrapper for tokio-postgres. With the feature `sea-orm`,
//! `&DatabaseTransaction` needs none.

pub use crate::bus::Inbox;
pub use crate::transaction::{ExternalTransaction, Statement, Value};
