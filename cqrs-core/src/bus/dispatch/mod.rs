//! TODO

pub(crate) mod after_commit;
pub(crate) mod by_name;
pub(crate) mod commit;
pub(crate) mod conflict_retry;
pub(crate) mod delivery;
pub(crate) mod detached;
pub(crate) mod external_transaction;
pub(crate) mod lifecycle_events;
pub(crate) mod pipeline;
pub(crate) mod publish;
pub(crate) mod request;
pub(crate) mod sourcing;
pub(crate) mod subscribers;
pub(crate) mod tick;
