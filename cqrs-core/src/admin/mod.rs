//! The operations that the console and the dashboard share.
//!
//! [`backlog`] counts the messages in each transport, [`pause`] pauses one, and [`subscriptions`] lists and
//! removes those to a topic. The other modules work on failure stores
//! (dead-letter queues): [`failure_store`] reads them, [`filter`] selects messages, [`view`]
//! prepares a message for display, and [`replay`] retries or removes messages.

pub(crate) mod backlog;
pub(crate) mod failure_store;
pub(crate) mod filter;
pub(crate) mod pause;
pub(crate) mod replay;
pub(crate) mod subscriptions;
pub(crate) mod view;
