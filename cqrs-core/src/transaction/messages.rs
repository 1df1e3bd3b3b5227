//! The encoded messages that wait in a unit of work for its commit.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::jobs::Tracking;
use crate::codec::header;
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
    pub(crate) tracking: Option<Box<Tracking>>,
}

impl OutboundMessage {
    /// How long it is from now until the message is due.
    pub(crate) fn delay(&self) -> Duration {
        self.until.map_or(self.outgoing.delay, |until| until - Instant::now())
    }

    pub(super) fn set_delay(&mut self, delay: Duration) {
        (self.outgoing.delay, self.until) = (delay, None);
        self.outgoing.packet.set_header(header::DELAY, delay.as_millis());
    }

    /// Whether it is a schedule's message that an earlier attempt may have sent.
    pub(super) fn is_repeated_tick(&self) -> bool {
        self.outgoing.tick.as_ref().is_some_and(|tick| tick.is_repeated)
    }
}

/// One batch for each transport, each in the order in which its messages were sent.
pub(super) fn by_queue(messages: &[OutboundMessage]) -> Vec<(Arc<Queue>, Vec<Outgoing>)> {
    let mut batches: Vec<(Arc<Queue>, Vec<Outgoing>)> = Vec::new();
    for message @ OutboundMessage { queue, outgoing, .. } in messages {
        let outgoing = Outgoing { delay: message.delay(), ..outgoing.clone() };
        match batches.iter_mut().find(|(known, _)| Arc::ptr_eq(known, queue)) {
            Some((_, batch)) => batch.push(outgoing),
            None => batches.push((Arc::clone(queue), vec![outgoing])),
        }
    }
    batches
}
