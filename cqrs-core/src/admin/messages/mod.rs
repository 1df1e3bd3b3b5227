//! Finds, shows and changes the messages in failure stores (dead-letter queues) and in queues.
//!
//! | module | job |
//! |---|---|
//! | [`store`] | where messages are kept, and one of them |
//! | [`reader`] | reads several stores as one list |
//! | [`filter`], [`search`], [`cause`] | select and group messages |
//! | [`view`] | prepares a message for display, without its secrets |
//! | [`replay`] | retries or removes failed messages |
//! | [`waiting`] | runs or withdraws a waiting message |

pub(crate) mod cause;
pub(crate) mod filter;
pub(crate) mod reader;
pub(crate) mod replay;
pub(crate) mod search;
pub(crate) mod store;
pub(crate) mod view;
pub(crate) mod waiting;
