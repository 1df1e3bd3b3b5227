//! The messages in a workflow's queue. Each tells a worker to look at one instance.
//!
//! A wake-up has the instance's id as its ordering key, so one worker at a time has the instance, under
//! that message's lease. A delayed message would block its key, so a timer has none. When it is due, its
//! worker sends a wake-up.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::time_left;
use crate::codec::{Headers, Packet, header};
use crate::message::MessageId;
use crate::transport::Outgoing;

const TYPE: &str = "cqrs.workflow";

/// The body of such a message. It is stored data.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct WakeUp {
    pub(crate) instance: MessageId,
    /// The deadline of the timer that it comes from. That time has come, whatever the worker's clock says.
    #[serde(default)]
    pub(crate) not_before: i64,
    /// Whether it is for a parked instance too.
    #[serde(default)]
    pub(crate) is_retry: bool,
}

impl WakeUp {
    pub(crate) fn of(instance: MessageId) -> Self {
        Self { instance, not_before: 0, is_retry: false }
    }

    pub(crate) fn retry(instance: MessageId) -> Self {
        Self { is_retry: true, ..Self::of(instance) }
    }

    pub(crate) fn read(packet: &Packet) -> Option<Self> {
        serde_json::from_slice(&packet.body).ok()
    }

    fn packet(self, id: MessageId) -> Packet {
        let mut packet = Packet::new(Headers::new(), serde_json::to_vec(&self).unwrap_or_default());
        packet.set_header(header::TYPE, TYPE);
        packet.set_header(header::ID, id);
        packet
    }

    pub(crate) fn message(self) -> Outgoing {
        let mut packet = self.packet(MessageId::generate());
        packet.set_header(header::ORDERING_KEY, self.instance);
        Outgoing::new(packet, Duration::ZERO)
    }

    /// A timer, which can be withdrawn by its `id`.
    pub(crate) fn timer(
        instance: MessageId,
        (id, deadline): (MessageId, i64),
        now: i64,
    ) -> Outgoing {
        let mut packet = Self { not_before: deadline, ..Self::of(instance) }.packet(id);
        packet.set_header(header::TIMER, deadline);
        Outgoing::new(packet, time_left(deadline, now))
    }
}
