//! The names of the headers. They are stored data: `docs/formats.md` describes each.

/// The message's name. This header and the next are spelt as Symfony Messenger spells them.
pub(crate) const TYPE: &str = "type";
pub(crate) const CONTENT_TYPE: &str = "Content-Type";

/// All of ours begin so.
pub(crate) const PREFIX: &str = "X-Cqrs-";

pub(crate) const ID: &str = "X-Cqrs-Id";
pub(crate) const CORRELATION_ID: &str = "X-Cqrs-Correlation-Id";
pub(crate) const CAUSATION_ID: &str = "X-Cqrs-Causation-Id";
pub(crate) const BUS: &str = "X-Cqrs-Bus";

/// The `version` in the sender's `#[as_message]`.
pub(crate) const VERSION: &str = "X-Cqrs-Version";

/// Holds [`PINNED`] on an event that was sent only for the subscribers that name this transport.
pub(crate) const AUDIENCE: &str = "X-Cqrs-Audience";
pub(crate) const PINNED: &str = "pinned";

/// How many of the sender's subscribers name this transport, if any do.
pub(crate) const SUBSCRIBERS: &str = "X-Cqrs-Subscribers";

/// Where several groups or queues each get a copy: for which of them the last two headers are meant, as JSON.
pub(crate) const INTENDED: &str = "X-Cqrs-Intended";

/// On a message that came through an outbox, which may have sent it twice.
pub(crate) const RELAYED: &str = "X-Cqrs-Relayed";

/// Followed by a stamp's name. Symfony's own prefix would make PHP look for a class of that name.
pub(crate) const STAMP_PREFIX: &str = "X-Cqrs-Stamp-";

/// The deduplication key that the message has taken, as JSON.
pub(crate) const DEDUPLICATE: &str = "X-Cqrs-Deduplicate";

/// The key within which the message keeps its place.
pub(crate) const ORDERING_KEY: &str = "X-Cqrs-Ordering-Key";

/// The keys of the fields to hide, as JSON, for a program that lacks the message's type.
pub(crate) const REDACT: &str = "X-Cqrs-Redact";

/// The milliseconds for which the sender delayed the message, which do not count as waiting.
pub(crate) const DELAY: &str = "X-Cqrs-Delay";

/// What failed attempts have left behind, as JSON.
pub(crate) const HISTORY: &str = "X-Cqrs-History";

/// Of an AMQP transport's several queues, the one that held the message.
pub(crate) const QUEUE: &str = "X-Cqrs-Queue";

/// Stored headers that could not be parsed, percent-encoded.
pub(crate) const UNREADABLE: &str = "X-Cqrs-Unreadable-Headers";

// The rest are a back end's own notes. It takes them off again before it hands a message out.

/// How many leases had run out when a broker had to store the message anew.
pub(crate) const CRASHES: &str = "X-Cqrs-Crashes";

/// Holds `base64` where a back end that takes only text had to encode the body.
pub(crate) const ENCODING: &str = "X-Cqrs-Encoding";

/// When a delayed message is due, where the server may hand it out before that, in milliseconds since 1970.
pub(crate) const DUE: &str = "X-Cqrs-Due";

/// On Redis, the only group for which a retried entry is meant.
pub(crate) const GROUP: &str = "X-Cqrs-Group";
