//! TODO

#[cfg(feature = "amqp")]
pub(crate) mod amqp;
#[cfg(feature = "beanstalkd")]
pub(crate) mod beanstalkd;
#[cfg(feature = "_text")]
pub(crate) mod broker;
#[cfg(feature = "_text")]
pub(crate) mod connection;
#[cfg(any(feature = "_sql", feature = "sqs"))]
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
