//! Tells the queue for which a sender counted its subscribers from those of other programs.
//!
//! On Redis and RabbitMQ, other groups and queues get a copy of an event too. Neither the count nor
//! the mark that it is only for the subscribers with a `transport` says anything about them.

use serde::{Deserialize, Serialize};

use crate::bus::AppInner;
use crate::bus::handler::adapter::Handler;
use crate::bus::wiring::app_inner::Entry;
use crate::codec::{Packet, header};
use crate::message::text::fingerprint;
use crate::transport::Queue;

/// Stored data, in [`header::INTENDED`].
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Intended {
    /// The groups or queues that the sender's own transport reads.
    readers: Vec<String>,
    /// The fingerprints of the names of the sender's subscribers. A reader that has no others is the same program.
    subscribers: Vec<String>,
}

impl Intended {
    pub(crate) fn write(queue: &Queue, entry: &Entry, packet: &mut Packet) {
        let Some(readers) = queue.settings.readers.clone() else { return };
        let subscribers = entry.handlers.iter().map(|one| fingerprint(&*one.name)).collect();
        let json = serde_json::to_string(&Self { readers, subscribers });
        packet.headers.extend(json.map(|json| (header::INTENDED.to_owned(), json)));
    }

    /// The header, if the packet has come through `transport` and was meant for other readers than its own.
    pub(crate) fn for_others(app: &AppInner, transport: &str, packet: &Packet) -> Option<Self> {
        let intended: Self = serde_json::from_str(packet.header(header::INTENDED)?).ok()?;
        let ours = app.transport(transport)?.queue.as_ref()?.settings.readers.as_ref()?;
        ours.iter().all(|reader| !intended.readers.contains(reader)).then_some(intended)
    }

    pub(crate) fn is_known_to_sender(&self, subscriber: &Handler) -> bool {
        self.subscribers.contains(&fingerprint(&*subscriber.name))
    }
}
