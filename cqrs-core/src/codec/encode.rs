//! Encodes an envelope as a packet, ready for a transport.
//!
//! Each packet is decoded again at once, so that the sender learns of a message that no worker
//! could read.

use std::collections::BTreeSet;

use super::serializer::apply_serializer;
use super::{Format, Limits, Packet, Serializer, decode, header};
use crate::message::{BoxError, BusError, Envelope, ErrorKind, ForeignStamps, Stamps};

/// Called with the reason when an encoded message cannot be decoded again. Returning `Err` fails
/// the send, and returning `Ok` lets the message go.
type OnUnreadable<'a> = &'a dyn Fn(String) -> Result<(), String>;

/// Encodes the envelope, applies the transport's serializer if there is one, and checks `limits`.
pub(crate) fn encode(
    envelope: &Envelope,
    limits: Limits,
    serializer: Option<&dyn Serializer>,
    on_unreadable: OnUnreadable<'_>,
) -> Result<Packet, BusError> {
    let encoded = match serializer {
        None => to_packet(envelope, limits, Format::Json, on_unreadable),
        Some(serializer) => to_packet(envelope, limits, serializer.format(), on_unreadable)
            .and_then(|plain| {
                let packet = apply_serializer(&plain, |packet| serializer.encode(packet))?;
                Ok(limits.check_size(packet.body.len()).map(|()| packet)?)
            }),
    };
    encoded.map_err(|cause| {
        BusError::caused(ErrorKind::Codec, format!("cannot queue `{}`", envelope.name()), cause)
    })
}

/// Writes the body in `format`, and the message's metadata and stamps as headers.
fn to_packet(
    envelope: &Envelope,
    limits: Limits,
    format: Format,
    on_unreadable: OnUnreadable<'_>,
) -> Result<Packet, BoxError> {
    let wire = envelope.parts.ty.wire().ok_or("it lacks `#[as_message]`")?;
    let (body, content_type) = match format {
        Format::Json => ((wire.serde.encode)(envelope.parts.payload.as_any())?, "application/json"),
        #[cfg(feature = "messagepack")]
        Format::MessagePack => {
            ((wire.serde.pack)(envelope.parts.payload.as_any())?, "application/msgpack")
        }
    };
    let mut packet = Packet { body: body.into(), ..Packet::default() };

    packet.set_header(header::TYPE, wire.name);
    packet.set_header(header::CONTENT_TYPE, content_type);
    packet.set_header(header::VERSION, wire.version);
    packet.set_header(header::ID, envelope.id());
    let correlation = envelope.correlation_id();
    if correlation != envelope.id() {
        packet.set_header(header::CORRELATION_ID, correlation);
    }
    if let Some(cause) = envelope.causation_id() {
        packet.set_header(header::CAUSATION_ID, cause);
    }
    if envelope.bus() != envelope.kind().as_str() {
        packet.set_header(header::BUS, envelope.bus());
    }

    if !wire.secrets.is_empty() {
        packet.set_header(header::REDACT, serde_json::to_string(wire.secrets)?);
    }

    write_stamps(&envelope.parts.stamps, &mut packet)?;

    limits.check(&packet)?;
    // serde can write values that it cannot read back, and only the sender can fix such a message.
    let stamp_named = |name: &str| {
        envelope
            .parts
            .stamps
            .iter()
            .map(|(ty, _)| ty)
            .find(|ty| ty.name == name && ty.serde.is_some())
    };
    if let Err(error) = decode::payload_and_stamps(&packet, envelope.parts.ty, stamp_named) {
        on_unreadable(format!(
            "no worker could read it back ({error}); change its fields or its serde attributes"
        ))?;
    }
    Ok(packet)
}

/// Writes a header for each type of stamp that can be serialized, and for each that is only passed on.
fn write_stamps(stamps: &Stamps, packet: &mut Packet) -> Result<(), BoxError> {
    let mut propagating = BTreeSet::new();
    for (ty, stamp) in stamps.iter() {
        let Some(serde) = ty.serde else { continue };
        let json =
            (serde.encode)(stamp).map_err(|error| format!("its stamp `{}`: {error}", ty.name))?;
        let list =
            packet.headers.entry(format!("{}{}", header::STAMP_PREFIX, ty.name)).or_default();
        // Append to the header's JSON array: drop its closing bracket, or start a new array.
        let opener = if list.pop().is_some() { ',' } else { '[' };
        list.push(opener);
        list.push_str(str::from_utf8(&json)?);
        list.push(']');
        propagating.extend(ty.propagates.then_some(ty.name));
    }
    for (name, list) in stamps.get().into_iter().flat_map(|ForeignStamps(all)| all) {
        let header = packet.headers.entry(format!("{}{name}", header::STAMP_PREFIX));
        header.or_insert_with(|| list.clone());
        propagating.insert(name);
    }
    if !propagating.is_empty() {
        packet.set_header(header::PROPAGATE, serde_json::to_string(&propagating)?);
    }
    Ok(())
}
