//! The contract between the toolkit and a back end: queues of headers and bytes.
//!
//! Programs that only use the built-in transports need little from here: a [`Serializer`], or a stamp
//! for one broker. With the feature `conformance`, the module of that name checks an implementation.

#[cfg(feature = "_text")]
mod address;
#[cfg(feature = "amqp")]
mod amqp;
#[cfg(feature = "beanstalkd")]
mod beanstalkd;
mod board;
#[cfg(feature = "_text")]
mod broker;
mod choice;
#[cfg(feature = "conformance")]
pub mod conformance;
mod contract;
pub(crate) mod custom;
#[cfg(any(feature = "_sql", feature = "sqs"))]
pub(crate) mod digest;
mod dsn;
mod error;
mod handle;
pub(crate) mod io;
#[cfg(feature = "_text")]
mod link;
mod local_board;
mod memory;
mod open;
mod options;
mod queue;
mod reader;
#[cfg(feature = "redis")]
mod redis;
mod retry;
mod schemes;
mod settings;
#[cfg(feature = "_sql")]
pub(crate) mod sql;
#[cfg(feature = "sqs")]
mod sqs;
mod stamps;
#[cfg(feature = "_text")]
mod text;
#[cfg(feature = "_tls")]
mod tls;
pub(crate) mod units;

/// Needed to implement [`Transport`].
#[doc(no_inline)]
pub use async_trait::async_trait;
/// A [`Packet`]'s body.
#[doc(no_inline)]
pub use bytes::Bytes;
/// What [`Transport::arrivals`] returns.
#[doc(no_inline)]
pub use futures_util::stream::BoxStream;

pub use contract::{Claim, Counts, Delivery, Lease, Outgoing, Position, Shelf, Transport, Verdict};
pub use custom::TransportConfig;
pub use error::{TransportError, TransportErrorKind};
pub use options::TransportOptions;
pub use stamps::{AmqpStamp, BeanstalkdStamp, SqsStamp};

#[cfg(feature = "messagepack")]
pub use crate::codec::MessagePack;
pub use crate::codec::{Format, Headers, Json, Packet, Serializer};

#[cfg(feature = "dashboard")]
pub(crate) use board::LONGEST_NOTE;
pub(crate) use board::{Allowance, Board, Key, Rate, SharedState};
pub(crate) use choice::Choice;
pub(crate) use custom::Factory;
pub(crate) use error::unknown_outcome_backoff;
pub(crate) use handle::Handle;
pub(crate) use local_board::LOCAL_FILE;
pub(crate) use memory::Memory;
pub(crate) use open::{Endpoint, Pools, Recipe, Surroundings};
pub(crate) use queue::Queue;
pub(crate) use retry::{Backoff, Overrides};
pub(crate) use schemes::is_scheme;
pub(crate) use settings::Settings;

const LOG: &str = "cqrs::transport";
