//! How a unit of work becomes durable: its transaction, its messages, the outbox and the inbox.
//!
//! The buses build on this module, and it knows nothing of handlers. A unit of work gives it three
//! things: the [`Savepoint`]s that its handlers have used, the messages that they have sent, and the
//! [`Participant`]s that they have enlisted. [`Commit`] writes those together.

mod commit;
#[cfg(feature = "_sql")]
#[cfg_attr(docsrs, doc(cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))))]
mod database;
mod deduplication;
#[cfg(feature = "_sql")]
#[cfg_attr(docsrs, doc(cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))))]
mod external;
mod inbox;
pub(crate) mod jobs;
mod messages;
#[cfg(not(feature = "_sql"))]
mod no_database;
#[cfg(feature = "_sql")]
mod outbox;
mod participant;
#[cfg(feature = "_sql")]
#[cfg_attr(docsrs, doc(cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))))]
mod tx;

#[cfg(feature = "_sql")]
pub use self::{
    database::DatabaseOptions,
    external::{ExternalTransaction, Statement, Value},
    tx::{ConnectionGuard, SqlDatabase, Tx},
};
#[cfg(all(feature = "_sql", feature = "sea-orm"))]
pub use tx::SeaOrmSavepoint;

pub(crate) use commit::Commit;
#[cfg(feature = "_sql")]
pub(crate) use database::{
    AppDatabase, AppPool, Savepoint, Transaction, TxConnection, sync_warning,
};
pub(crate) use deduplication::DeduplicationHeader;
#[cfg(feature = "_sql")]
pub(crate) use external::Adapter;
pub(crate) use inbox::{Acknowledgement, Inbox, InboxKey};
pub(crate) use messages::OutboundMessage;
#[cfg(not(feature = "_sql"))]
pub(crate) use no_database::{AppDatabase, Savepoint};
pub(crate) use participant::Participant;
