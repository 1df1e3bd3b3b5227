//! Counts and logs the messages that a worker acknowledges although no handler has run.

use std::collections::HashSet;

use parking_lot::Mutex;

use crate::message::text::printable;
use crate::telemetry::metrics::{self, SkipReason};
use crate::worker::LOG;
use crate::worker::events::AttemptInfo;

#[derive(Default)]
pub(crate) struct SkipLog {
    /// The events for which a warning has been logged. Each gets only one, since a program may
    /// subscribe to few of the events in its Redis stream.
    warned: Mutex<HashSet<&'static str>>,
}

impl SkipLog {
    /// Records an event that has no subscriber in this program.
    pub(crate) fn unheard(
        &self,
        name: &'static str,
        AttemptInfo { id, transport, .. }: &AttemptInfo,
    ) {
        const TEXT: &str =
            "an event is acknowledged, and no subscriber of this program has heard it";
        let transport = &**transport;
        metrics::count_skipped(name, transport, SkipReason::Unheard, 1);
        if self.warned.lock().insert(name) {
            tracing::warn!(target: LOG, name, %id, transport, "{TEXT}; if it was for another program, give that a queue of its own. Further ones are logged as `info`");
        } else {
            tracing::info!(target: LOG, name, %id, transport, "{TEXT}");
        }
    }

    /// Records a message that its upcaster has dropped. `label` is the current name of the
    /// message's type, if the app knows the type.
    pub(crate) fn upcast_to_nothing(
        label: Option<&'static str>,
        AttemptInfo { name, id, transport, .. }: &AttemptInfo,
    ) {
        let transport = &**transport;
        metrics::count_skipped(label.unwrap_or(metrics::UNKNOWN), transport, SkipReason::Upcast, 1);
        tracing::info!(target: LOG, name = %printable(name), %id, transport, "a message is acknowledged, since its upcaster has returned nothing");
    }
}
