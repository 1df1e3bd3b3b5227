//! The stamps that control where a message goes, when, and in which order.
//!
//! The bus reads them when it routes and encodes an outgoing message.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::stamp::{Stamp, StampType};

/// Keeps a message in its transport for this long before a worker may take it.
///
/// It is an error to delay a message that goes to no transport. `sync://` handles the message at
/// once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay(pub Duration);

impl Stamp for Delay {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Delay");
}

/// Keeps a message in its transport until this time, by the sender's clock. A past time means now.
///
/// It is otherwise like a [`Delay`]. If a message has both, the later time applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DelayUntil(pub SystemTime);

impl Stamp for DelayUntil {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("DelayUntil");
}

/// Ensures that the messages with this key are handled one at a time, in the order in which they
/// were sent.
///
/// A key spans all message types in one transport. A message that is delayed, or waits for a retry,
/// blocks the later ones until it is handled or has failed for good. The stamp is an error on a
/// message that goes to no transport, or to a transport that cannot keep the order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderingKey(String);

impl OrderingKey {
    /// Creates the stamp. It overrides the message's `#[as_message(ordering_key = field)]`.
    pub fn new(key: impl ToString) -> Self {
        Self(key.to_string())
    }

    /// The key.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Stamp for OrderingKey {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("OrderingKey");
}

/// Makes a message take turns with those of other keys, so that one tenant's flood delays no other.
///
/// The messages that follow from this one inherit the stamp. A message whose `#[as_message]` has
/// `fairness_key = field` uses that field instead. Keys take turns on the three databases and in
/// memory. On a standard queue of SQS, the key becomes the message group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FairnessKey(String);

impl FairnessKey {
    /// Creates the stamp, as from a tenant's id.
    pub fn new(key: impl ToString) -> Self {
        Self(key.to_string())
    }

    /// The key.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Stamp for FairnessKey {
    const __DERIVED: &'static StampType =
        &StampType { propagates: true, ..StampType::local::<Self>("FairnessKey") };
}

/// Sends a message to this transport, in place of its routes. Several `Via` stamps add up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Via(String);

impl Via {
    /// Names a transport of the app.
    pub fn new(transport: impl Into<String>) -> Self {
        Self(transport.into())
    }

    /// The transport's name.
    pub fn transport(&self) -> &str {
        &self.0
    }
}

impl Stamp for Via {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Via");
}

/// Drops the message if another with the same key is still in a transport. The dispatch succeeds.
///
/// The key is held until that message has been handled or has failed for good, or until its time to
/// live has passed. Keys are shared by all message types and transports of the app, so give yours a
/// prefix. The stamp is an error on a message that goes to no transport.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Deduplicate {
    pub(crate) key: String,
    pub(crate) ttl: Duration,
    pub(crate) while_waiting: bool,
    pub(crate) per_fairness_key: bool,
}

impl Deduplicate {
    const DEFAULT_TTL: Duration = Duration::from_secs(300);

    /// Holds `key` for at most 300 seconds.
    pub fn new(key: impl ToString) -> Self {
        Self {
            key: key.to_string(),
            ttl: Self::DEFAULT_TTL,
            while_waiting: false,
            per_fairness_key: false,
        }
    }

    /// Sets the longest time for which the key is held, counted from the dispatch.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = ttl;
        self
    }

    /// Frees the key just before the handler starts, so that a change during its run is not missed.
    pub fn while_waiting(mut self) -> Self {
        self.while_waiting = true;
        self
    }

    /// Counts only messages with the same [`FairnessKey`] as duplicates, since two tenants may use
    /// the same ids. It is an error on a message without a fairness key.
    pub fn per_fairness_key(mut self) -> Self {
        self.per_fairness_key = true;
        self
    }
}

impl Stamp for Deduplicate {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Deduplicate");
}

/// Runs a message's handler in this process, whatever its route. Test scenarios use it.
pub(crate) struct RunInline;

impl Stamp for RunInline {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("Here");
}

/// Marks a schedule's message with its tick, so that a back end can drop a second message for the
/// same tick.
#[derive(Clone, Debug)]
pub(crate) struct OfTick {
    pub(crate) schedule: Arc<str>,
    /// The time of the tick, in milliseconds since 1970.
    pub(crate) at: i64,
    /// Whether an earlier attempt may already have sent the message.
    pub(crate) is_repeated: bool,
}

impl Stamp for OfTick {
    const __DERIVED: &'static StampType = &StampType::local::<Self>("OfTick");
}
