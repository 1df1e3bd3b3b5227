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
/// The message has a fairness key, and gets its rank once it is due. See [`ranks`](super::ranks).
pub(crate) const UNRANKED: u8 = 5;
/// The message waits for the limits of its fairness key. See [`limits`](super::limits).
pub(crate) const HELD: u8 = 6;
/// The row is not a message, but a fairness key's next turn. See [`limits`](super::limits).
pub(crate) const TURN: u8 = 7;
/// The event waits to enter the log of its topic. See [`topic`](super::topic).
pub(crate) const PUBLISHED: u8 = 8;

/// The states of the messages that are in the queue, as a list for `IN`.
pub(super) fn queued() -> String {
    format!("({PENDING}, {LEASED}, {BLOCKED}, {UNRANKED}, {HELD})")
}
