//! Turns a routed message into one packet for each of its queues.

use std::sync::Arc;

use super::routing::Route;
use super::{IntendedReaders, deduplication, tracking};
use crate::LOG;
use crate::bus::wiring::{AppInner, Entry};
use crate::codec::{self, Packet, header, keys};
use crate::message::{BusError, Envelope, ErrorKind, OfTick};
use crate::telemetry::spans;
use crate::transaction::OutboundMessage;
use crate::transport::{Endpoint, Outgoing, Queue};

impl Route<'_> {
    pub(crate) fn encode(
        &self,
        app: &AppInner,
        entry: &Entry,
        envelope: &Envelope,
    ) -> Result<Vec<OutboundMessage>, BusError> {
        let mut messages = Vec::new();
        for (index, transport) in self.all().enumerate() {
            let Some(queue) = &transport.queue else { continue };
            let mut packet = serialize(app, entry, envelope, queue)?;
            if index >= self.own.len() {
                packet.set_header(header::AUDIENCE, header::PINNED);
            }
            // On a topic, each service has subscribers of its own.
            if let (pinned @ 1.., None) = (entry.pinned_to(&queue.name), transport.topic()) {
                packet.set_header(header::SUBSCRIBERS, pinned);
                IntendedReaders::write(queue, entry, &mut packet);
            }
            if !self.delay.is_zero() {
                packet.set_header(header::DELAY, self.delay.as_millis());
            }
            if let Some(key) = keys::ordering_key(envelope)? {
                packet.set_header(header::ORDERING_KEY, key);
            }
            if let Some(key) = keys::fairness_key(envelope)? {
                packet.set_header(header::FAIRNESS_KEY, key);
                warn_if_unfair(transport, envelope);
            }
            spans::create(envelope, &queue.name, &transport.redacted_dsn, &mut packet);
            let key = deduplication::key_of(app, envelope, &mut packet)?;
            let tracking = tracking::track(app, envelope, &mut packet)?;
            queue.settings.symfony.prepare(&queue.name, envelope.kind(), &mut packet);
            let tick = envelope.parts.stamps.get::<OfTick>().cloned();
            let outgoing = Outgoing { tick, ..Outgoing::new(packet, self.delay) };
            // Checked before the commit, or the message could enter an outbox that it can never leave.
            queue.backend.check(&outgoing).map_err(|error| {
                let text = format!("transport `{}` cannot take `{}`", queue.name, envelope.name());
                BusError::caused(ErrorKind::Codec, text, error)
            })?;
            messages.push(OutboundMessage {
                queue: Arc::clone(queue),
                outgoing,
                ty: envelope.parts.ty,
                causation: Arc::clone(&envelope.parts.causation),
                key,
                until: self.until,
                tracking,
            });
        }
        Ok(messages)
    }
}

/// Warns once for each transport on which a stamp's key has no effect. `build()` has warned of the
/// keys in attributes.
fn warn_if_unfair(transport: &Endpoint, envelope: &Envelope) {
    if envelope.parts.ty.fairness_key().is_none()
        && let Some(warning) = transport.fairness_warning(envelope.name())
    {
        transport
            .capabilities
            .unfair_warning
            .call_once(|| tracing::warn!(target: LOG, "{warning}"));
    }
}

/// Serializes the message and its stamps, and warns once for each type that would not arrive whole.
fn serialize(
    app: &AppInner,
    entry: &Entry,
    envelope: &Envelope,
    queue: &Queue,
) -> Result<Packet, BusError> {
    // A type that only another program reads may be written in a form that suits that program alone. The
    // services on a topic share their types.
    let on_unreadable = |why: String| {
        if app.is_for_tests() || entry.is_handled_from(&queue.name) || entry.ty.topic().is_some() {
            return Err(why);
        }
        if app.warned_types.lock().insert(envelope.parts.ty.key.id) {
            tracing::warn!(target: LOG, name = envelope.name(), transport = &*queue.name, "a message is sent, but unless its reader has a type of its own for it, {why}");
        }
        Ok(())
    };
    let serializer = queue.settings.serializer.as_deref();
    let packet = codec::encode(envelope, queue.settings.limits, serializer, &on_unreadable)?;
    for (stamp, _) in envelope.parts.stamps.iter().filter(|(ty, _)| ty.is_lost_in_queues()) {
        if app.warned_types.lock().insert(stamp.key.id) {
            tracing::warn!(target: LOG, "{}", stamp.loss_warning());
        }
    }
    Ok(packet)
}
