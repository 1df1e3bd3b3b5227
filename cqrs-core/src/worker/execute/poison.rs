//! Poison-message isolation: finds the message that crashes its process, and spares the others.
//!
//! A crash costs every message in the worker its lease, so it does not tell which one is at fault.
//! A message that comes back from too many crashes therefore runs in isolation: the dispatcher
//! finishes or releases everything else first. Only a crash in isolation counts as a failed attempt.

use crate::codec::History;
use crate::worker::fetch::leases::LeasedMessage;

/// Whether the message must be the only one in the worker while it runs.
pub(crate) fn needs_isolation(message: &LeasedMessage) -> bool {
    let history = History::from_packet(&message.packet);
    message.crashes == crashes_before_isolation(&history) && !history.condemned
}

/// Whether the message's last delivery ran in isolation and ended in a crash.
pub(super) fn crashed_in_isolation(message: &LeasedMessage, history: &History) -> bool {
    message.crashes > crashes_before_isolation(history)
}

/// A message that has crashed in isolation once is isolated from then on.
fn crashes_before_isolation(history: &History) -> u32 {
    if history.suspect { 0 } else { History::CRASHES_BEFORE_ISOLATION }
}
