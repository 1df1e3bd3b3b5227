//! The values of the column `state` in a table of messages. They are stored data.

/// The message can be claimed from its `due_at` on.
pub(crate) const PENDING: u8 = 0;

/// A worker holds the message until its `leased_until`.
pub(crate) const LEASED: u8 = 1;

/// The message is in the failure store.
pub(crate) const FAILED: u8 = 2;

/// The message waits to become the head of its message group. See [`groups`](super::groups).
pub(crate) const BLOCKED: u8 = 3;

/// The row is not a message, but a wake-up marker for a message group. See
/// [`groups`](super::groups).
pub(crate) const WAKE_UP: u8 = 4;
