//! The built-in back ends, and the code that they share.
//!
//! `memory`, `sql` and `redis` implement [`Transport`](super::Transport) directly, since they can
//! change a message in one atomic step. `amqp`, `beanstalkd`, `sqs` and Symfony's SQL table cannot,
//! so they implement the smaller trait in `broker`, which does the rest. Each back end with a
//! server has an `open` function that makes it from a DSN.

#[cfg(feature = "amqp")]
pub(crate) mod amqp;
#[cfg(feature = "beanstalkd")]
pub(crate) mod beanstalkd;
#[cfg(feature = "_text")]
pub(crate) mod broker;
#[cfg(feature = "_text")]
pub(crate) mod connection;
pub(crate) mod digest;
pub(crate) mod memory;
#[cfg(feature = "redis")]
pub(crate) mod redis;
#[cfg(feature = "_sql")]
pub(crate) mod sql;
#[cfg(feature = "sqs")]
pub(crate) mod sqs;
#[cfg(feature = "_text")]
pub(crate) mod text;
#[cfg(feature = "_tls")]
pub(crate) mod tls;
#[cfg(any(feature = "amqp", feature = "beanstalkd", feature = "redis", feature = "sqs"))]
pub(crate) mod watchdog;
