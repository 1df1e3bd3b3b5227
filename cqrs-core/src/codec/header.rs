//! The names of the headers in a [`Packet`](super::Packet).
//!
//! These names are stored in queues, so they must not change. `docs/formats.md` describes each.

/// The message's name. Spelt as in Symfony Messenger.
pub(crate) const TYPE: &str = "type";
/// The format of the body. Spelt as in Symfony Messenger.
pub(crate) const CONTENT_TYPE: &str = "Content-Type";

/// The prefix of every header below.
pub(crate) const PREFIX: &str = "X-Cqrs-";

/// The message's id, which stays the same through retries.
pub(crate) const ID: &str = "X-Cqrs-Id";
/// The id of the first message in the causation chain. Absent on that first message.
pub(crate) const CORRELATION_ID: &str = "X-Cqrs-Correlation-Id";
/// The id of the message that caused this one.
pub(crate) const CAUSATION_ID: &str = "X-Cqrs-Causation-Id";
/// The name of the message's bus, unless that is the default bus.
pub(crate) const BUS: &str = "X-Cqrs-Bus";

/// The `version` in the sender's `#[as_message]`.
pub(crate) const VERSION: &str = "X-Cqrs-Version";

/// Set to [`PINNED`] on an event that is only for the subscribers that name this transport.
pub(crate) const AUDIENCE: &str = "X-Cqrs-Audience";
/// The only value of [`AUDIENCE`].
pub(crate) const PINNED: &str = "pinned";

/// How many of the sender's subscribers name this transport, if any do.
pub(crate) const SUBSCRIBERS: &str = "X-Cqrs-Subscribers";

/// The consumer groups or queues to which [`AUDIENCE`] and [`SUBSCRIBERS`] apply, as JSON. Set
/// where several groups or queues each get a copy of the message.
pub(crate) const INTENDED: &str = "X-Cqrs-Intended";

/// Marks a message that was relayed from an outbox, and so may have been sent twice.
pub(crate) const RELAYED: &str = "X-Cqrs-Relayed";

/// The prefix of a stamp's header, followed by the stamp's name. Symfony's prefix is not used,
/// because PHP would then look for a class of that name.
pub(crate) const STAMP_PREFIX: &str = "X-Cqrs-Stamp-";

/// The names of the stamps that propagate, as JSON, so that a program without their types passes them on.
pub(crate) const PROPAGATE: &str = "X-Cqrs-Propagate";

/// The deduplication key that the message holds, as JSON.
pub(crate) const DEDUPLICATE: &str = "X-Cqrs-Deduplicate";

/// The ordering key. Messages with the same key are handled in order.
pub(crate) const ORDERING_KEY: &str = "X-Cqrs-Ordering-Key";

/// The fairness key. Messages with different keys take turns.
pub(crate) const FAIRNESS_KEY: &str = "X-Cqrs-Fairness-Key";
/// The name of the job's record: the message's id, or its group's id, `/` and its number there.
pub(crate) const JOB: &str = "X-Cqrs-Job";
/// The instance of a workflow whose step the job is, as JSON.
pub(crate) const FOLLOWER: &str = "X-Cqrs-Follower";
/// The deadline of a workflow's timer, in Unix milliseconds.
pub(crate) const TIMER: &str = "X-Cqrs-Timer";
/// The key of the stamp `Replace`.
pub(crate) const REPLACE: &str = "X-Cqrs-Replace";
/// The end of the stamp `Expires`, in Unix milliseconds. It is removed once the message has started.
pub(crate) const EXPIRES: &str = "X-Cqrs-Expires";
/// The names of the `#[redact]` fields, as JSON, so that a program without the message's type can
/// hide them too.
pub(crate) const REDACT: &str = "X-Cqrs-Redact";

/// The sender's delay in milliseconds, which does not count as time spent waiting in the queue.
pub(crate) const DELAY: &str = "X-Cqrs-Delay";

/// The message's retry [`History`](super::History), as JSON.
pub(crate) const HISTORY: &str = "X-Cqrs-History";

/// The queue that held the message, on an AMQP transport with several queues.
pub(crate) const QUEUE: &str = "X-Cqrs-Queue";

/// Stored headers that could not be parsed, percent-encoded.
pub(crate) const UNREADABLE: &str = "X-Cqrs-Unreadable-Headers";

// The remaining headers are internal to a backend, which removes them before it delivers a message.

/// How many of the message's leases had expired when a broker backend had to republish it.
pub(crate) const CRASHES: &str = "X-Cqrs-Crashes";

/// Set to `base64` when a backend that stores only text had to encode the body.
pub(crate) const ENCODING: &str = "X-Cqrs-Encoding";

/// When a delayed message is due, in Unix milliseconds. Set if the server may deliver it early.
pub(crate) const DUE: &str = "X-Cqrs-Due";

/// On Redis, the only consumer group that should handle a retried entry.
pub(crate) const GROUP: &str = "X-Cqrs-Group";
