//! The encoded messages that wait in a unit of work for its commit.

use std::sync::Arc;

use tokio::time::Instant;

use crate::message::{CausationChain, MessageType};
use crate::transport::{DeduplicationKey, Outgoing, Queue};

/// One message for one transport.
#[derive(Clone)]
pub(crate) struct OutboundMessage {
    pub(crate) queue: Arc<Queue>,
    pub(crate) outgoing: Outgoing,
    pub(crate) ty: &'static MessageType,
    pub(crate) causation: Arc<CausationChain>,
    pub(crate) key: Option<DeduplicationKey>,
    /// The end of a `DelayUntil`, which does not depend on how long the unit takes.
    pub(crate) until: Option<Instant>,
}

impl OutboundMessage {
    /// Whether it is a schedule's message that an earlier attempt may have sent.
    pub(super) fn is_repeated_tick(&self) -> bool {
        self.outgoing.tick.as_ref().is_some_and(|tick| tick.is_repeated)
    }
}

/// One batch for each transport, each in the order in which its messages were sent.
pub(super) fn by_queue(messages: &[OutboundMessage]) -> Vec<(Arc<Queue>, Vec<Outgoing>)> {
    let mut batches: Vec<(Arc<Queue>, Vec<Outgoing>)> = Vec::new();
    for OutboundMessage { queue, outgoing, until, .. } in messages {
        let delay = until.map_or(outgoing.delay, |until| until - Instant::now());
        let outgoing = Outgoing { delay, ..outgoing.clone() };
        match batches.iter_mut().find(|(known, _)| Arc::ptr_eq(known, queue)) {
            Some((_, batch)) => batch.push(outgoing),
            None => batches.push((Arc::clone(queue), vec![outgoing])),
        }
    }
    batches
}
