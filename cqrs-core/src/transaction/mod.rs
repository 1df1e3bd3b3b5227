//! The app's database: `Tx`, the outbox and the inbox.

mod commit;
mod foreign;
mod inbox;
mod keys;
mod lent;
mod level;
mod options;
mod outbox;
mod pooled;
mod store;
mod tx;
mod unit;

pub use options::DatabaseOptions;
pub use tx::{SqlDatabase, Tx};

pub(crate) use lent::Lent;
pub(crate) use pooled::AppPool;
pub(crate) use store::{Store, sync_warning};
