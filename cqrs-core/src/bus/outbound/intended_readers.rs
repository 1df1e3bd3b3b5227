//! Tells the queue that an event was meant for from other services' queues that get a copy.
//!
//! On Redis and RabbitMQ, other consumer groups and queues receive the event too. The sender's count
//! of subscribers, and its mark that the copy is only for subscribers with a `transport`, do not
//! apply to those readers.

use serde::{Deserialize, Serialize};

use crate::bus::wiring::{AppInner, Entry, Handler};
use crate::codec::{Packet, header};
use crate::message::text::fingerprint;
use crate::transport::Queue;

/// Stored data, in [`header::INTENDED`].
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct IntendedReaders {
    /// The groups or queues that the sender's own transport reads.
    readers: Vec<String>,
    /// Fingerprints of the sender's subscribers' names. A reader with no others is the same program.
    subscribers: Vec<String>,
}

impl IntendedReaders {
    pub(super) fn write(queue: &Queue, entry: &Entry, packet: &mut Packet) {
        let Some(readers) = queue.settings.readers.clone() else { return };
        let subscribers = entry.handlers.iter().map(|one| fingerprint(&*one.name)).collect();
        if let Ok(json) = serde_json::to_string(&Self { readers, subscribers }) {
            packet.set_header(header::INTENDED, json);
        }
    }

    /// The packet's header, if none of the readers that it names is `transport`'s.
    pub(crate) fn for_others(app: &AppInner, transport: &str, packet: &Packet) -> Option<Self> {
        let intended: Self = serde_json::from_str(packet.header(header::INTENDED)?).ok()?;
        let ours = app.transport(transport)?.queue.as_ref()?.settings.readers.as_ref()?;
        ours.iter().all(|reader| !intended.readers.contains(reader)).then_some(intended)
    }

    pub(crate) fn is_known_to_sender(&self, subscriber: &Handler) -> bool {
        self.subscribers.contains(&fingerprint(&*subscriber.name))
    }
}
