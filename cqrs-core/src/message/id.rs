//! [`MessageId`], the UUID that identifies a message in headers, logs and the inbox.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use uuid::Uuid;

/// The unique id of a message, which stays the same across transports and retries. It is displayed
/// as a UUID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(Uuid);

impl MessageId {
    pub(crate) const NIL: Self = Self(Uuid::nil());

    /// Creates a UUID v7, which holds the current time.
    pub(crate) fn generate() -> Self {
        Self(Uuid::now_v7())
    }

    /// Derives an id from a time in Unix milliseconds alone, so that every process gets the same
    /// id.
    pub(crate) fn of_moment(millis: u64) -> Self {
        Self(uuid::Builder::from_unix_timestamp_millis(millis, &[0; 10]).into_uuid())
    }

    /// Makes a UUID v8 of the first half of a hash.
    pub(crate) fn from_hash(hash: [u8; 32]) -> Self {
        Self(uuid::Builder::from_custom_bytes(std::array::from_fn(|at| hash[at])).into_uuid())
    }

    /// Derives the id of part `index`, when an upcaster splits this message into `count` parts.
    ///
    /// If there are several parts, none has the id of the whole message. Otherwise an inbox would
    /// treat that part as a duplicate of the whole.
    pub(crate) fn of_part(self, index: usize, count: usize) -> Self {
        /// The 62 random bits at the end of a UUID. Only these change.
        const RANDOM_BITS: u64 = u64::MAX >> 2;
        /// 2^64 divided by the golden ratio. It is odd, so each part gets a different product.
        const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
        /// The index takes the lower half of the random bits, and the count the upper half.
        const INDEX_BITS: u32 = 31;

        let part = (count as u64 - 1) << INDEX_BITS | index as u64;
        let mask = part.wrapping_mul(MULTIPLIER) & RANDOM_BITS;
        Self(Uuid::from_u128(self.0.as_u128() ^ u128::from(mask)))
    }

    /// Returns when the id was created, as the time since the Unix epoch. Returns `None` if another
    /// system created it as a kind of UUID without a timestamp.
    pub(crate) fn made_at(self) -> Option<std::time::Duration> {
        let (seconds, nanoseconds) = self.0.get_timestamp()?.to_unix();
        Some(std::time::Duration::new(seconds, nanoseconds))
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for MessageId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        text.parse().map(Self).map_err(|_| ParseIdError(()))
    }
}

impl Serialize for MessageId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for MessageId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// The error for parsing text that is not a [`MessageId`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseIdError(());

impl fmt::Display for ParseIdError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a message id is a UUID, such as 0193e5a4-7c1e-7b52-9f6d-3a8c41d2b0e7")
    }
}

impl std::error::Error for ParseIdError {}
