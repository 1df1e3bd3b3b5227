//! Transports: the queues that carry messages from senders to workers.
//!
//! A [`Transport`] is a durable queue of [`Packet`]s, which are headers and bytes. It delivers each
//! message at least once: a worker sends a [`Claim`] for a batch, receives each message under a
//! [`Lease`], and settles the lease with a [`Verdict`] (ack, requeue, retry or dead-letter). A DSN
//! chooses the back end that implements the trait.
//!
//! Programs that only use the built-in transports need little from here: a [`Serializer`], or a
//! stamp for one broker. With the feature `conformance`, the module of that name checks an
//! implementation of your own.

// `contract` has the trait, and `conformance` its test suite. `config` parses DSNs and options,
// `runtime` builds transports and runs their calls, `backends` has the built-in implementations,
// `topic` makes a transport of a topic, `inspect` lets operators read a queue, and `shared_state` has what
// workers share besides the queues.
mod backends;
pub(crate) mod config;
#[cfg(feature = "conformance")]
pub mod conformance;
mod contract;
mod error;
pub(crate) mod inspect;
mod key_limits;
pub(crate) mod runtime;
mod shared_state;
mod stamps;
pub(crate) mod topic;
mod withdraw;

/// Needed to implement [`Transport`].
#[doc(no_inline)]
pub use async_trait::async_trait;
/// A [`Packet`]'s body.
#[doc(no_inline)]
pub use bytes::Bytes;
/// What [`Transport::arrivals`] returns.
#[doc(no_inline)]
pub use futures_util::stream::BoxStream;

pub use config::options::TransportOptions;
pub use contract::{Claim, Counts, Delivery, Lease, Outgoing, Position, Shelf, Transport, Verdict};
pub use error::{TransportError, TransportErrorKind};
pub use runtime::factory::TransportConfig;
pub use stamps::{AmqpStamp, BeanstalkdStamp, SqsStamp};

#[cfg(feature = "messagepack")]
pub use crate::codec::MessagePack;
pub use crate::codec::{Format, Headers, Json, Packet, Serializer};

pub(crate) use backends::digest;
pub(crate) use backends::memory::MemoryTransport;
#[cfg(feature = "_sql")]
pub(crate) use backends::sql;
pub(crate) use config::retry::{RetryOverrides, RetryPolicy};
pub(crate) use config::schemes::is_scheme;
pub(crate) use config::settings::Settings;
pub(crate) use config::units;
pub(crate) use error::{TransportResult, unknown_outcome_backoff};
pub(crate) use key_limits::KeyLimits;
pub(crate) use runtime::batcher::{Answer, Batcher};
pub(crate) use runtime::builder::{BuildContext, Pools, Role, TransportBuilder};
pub(crate) use runtime::endpoint::Endpoint;
#[cfg(any(feature = "_sql", feature = "sqs"))]
pub(crate) use runtime::endpoint::Fairness;
pub(crate) use runtime::factory::Factory;
pub(crate) use runtime::handle::TransportHandle;
pub(crate) use runtime::io;
pub(crate) use runtime::queue::Queue;
#[cfg(feature = "dashboard")]
pub(crate) use shared_state::MAX_WORKER_STATUS_LEN;
pub(crate) use shared_state::{
    DeduplicationKey, LOCAL_FILE, PermitLog, Quota, RateLimit, SharedState, Signals,
};
pub(crate) use withdraw::Withdraw;

/// The table with the queues of workflows.
pub(crate) const WORKFLOW_TABLE: &str = "cqrs_workflow_queue";

const LOG: &str = "cqrs::transport";
