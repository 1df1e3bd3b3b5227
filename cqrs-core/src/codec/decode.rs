//! From a packet to the parts of an envelope.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::value::RawValue;

use super::serializer::{apply_serializer, is_messagepack};
use super::{Limits, Packet, Serializer, header};
use crate::message::stamp::StampType;
use crate::message::{
    BoxError, BusError, ErrorKind, MessageId, MessageType, Payload, Stamps, lenient, redact,
};

/// The ids in a packet's headers.
pub(crate) struct Ids {
    pub(crate) id: MessageId,
    pub(crate) correlation: MessageId,
    pub(crate) causation: Option<MessageId>,
}

/// Reads the ids. A packet from another system has none, and is given one that its retries keep.
pub(crate) fn identify(packet: &mut Packet) -> Ids {
    let read = |name: &str| packet.header(name)?.parse::<MessageId>().ok();
    let (known, correlation, causation) =
        (read(header::ID), read(header::CORRELATION_ID), read(header::CAUSATION_ID));
    let id = known.unwrap_or_else(MessageId::generate);
    if known.is_none() {
        packet.set_header(header::ID, id);
    }
    Ids { id, correlation: correlation.unwrap_or(id), causation }
}

/// Undoes what a serializer has done.
pub(crate) fn unwrap(packet: &Packet, serializer: &dyn Serializer) -> Result<Packet, BusError> {
    apply_serializer(packet, |packet| serializer.decode(packet)).map_err(|cause| {
        BusError::caused(
            ErrorKind::Codec,
            "the transport's serializer cannot read the message",
            cause,
        )
    })
}

/// The message's name on the wire.
pub(crate) fn name(packet: &Packet) -> Result<&str, BusError> {
    // Symfony's envelope, as it is and as Base64.
    let is_php = || [&b"O:36:"[..], b"TzozNjpc"].iter().any(|start| packet.body.starts_with(start));
    packet.header(header::TYPE).ok_or_else(|| {
        let text = if is_php() {
            "the message is in PHP's native serialization; in Symfony, set \
             `framework.messenger.serializer.default_serializer` to `messenger.transport.symfony_serializer`"
        } else {
            "the message has no `type` header to say what it is; give its transport a serializer that adds one"
        };
        BusError::new(ErrorKind::Codec, text)
    })
}

/// The version of its type that the sender had. A message from another system or an early release has none.
pub(crate) fn version(packet: &Packet) -> Result<Option<u32>, BusError> {
    let unreadable = |_| {
        let text = format!("the header `{}` is not a number; correct its sender", header::VERSION);
        BusError::new(ErrorKind::Codec, text)
    };
    packet.header(header::VERSION).map(|text| text.parse().map_err(unreadable)).transpose()
}

/// The error for a variant or a field that this program lacks, and a newer one may have.
#[derive(Debug)]
struct UnknownName(String);

impl std::fmt::Display for UnknownName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UnknownName {}

/// Passes serde's error through `rephrase`, and marks it if it is about an [`UnknownName`].
fn classify_error(error: BoxError, rephrase: impl FnOnce(BoxError) -> BoxError) -> BoxError {
    match lenient::is_about_unknown_name(&error.to_string()) {
        true => Box::new(UnknownName(rephrase(error).to_string())),
        false => rephrase(error),
    }
}

/// Decodes the body as `ty`, and each stamp that `stamp_named` knows.
///
/// What a newer program may be able to decode is `ErrorKind::NoHandler`, and the rest `ErrorKind::Codec`.
pub(crate) fn decode(
    packet: &Packet,
    ty: &'static MessageType,
    stamp_named: impl Fn(&str) -> Option<&'static StampType>,
    limits: Limits,
) -> Result<(Payload, Stamps), BusError> {
    let known = ty.wire().map_or(u32::MAX, |wire| wire.version);
    if let Some(newer) = version(packet)?.filter(|version| *version > known) {
        let text = format!(
            "this program knows `{}` up to version {known}, and the message has version {newer}; deploy one that knows that",
            ty.name()
        );
        return Err(BusError::new(ErrorKind::NoHandler, text));
    }
    let checked = limits.check(packet).map_err(BoxError::from);
    checked.and_then(|()| payload_and_stamps(packet, ty, stamp_named)).map_err(|cause| {
        let what = format!("cannot decode `{}`", ty.name());
        match cause.is::<UnknownName>() {
            true => BusError::caused(
                ErrorKind::NoHandler,
                what,
                format!("{cause}; if it is new, deploy a program that knows it"),
            ),
            false => BusError::caused(ErrorKind::Codec, what, cause),
        }
    })
}

/// Decodes a packet that is within its limits.
pub(super) fn payload_and_stamps(
    packet: &Packet,
    ty: &'static MessageType,
    stamp_named: impl Fn(&str) -> Option<&'static StampType>,
) -> Result<(Payload, Stamps), BoxError> {
    let payload = decode_payload(ty, &packet.body, is_messagepack(packet))?;
    let mut stamps = Stamps::new();
    for (name, list) in &packet.headers {
        if let Some(stamp) = name.strip_prefix(header::STAMP_PREFIX).and_then(&stamp_named) {
            without_panic(|| Ok(add_stamps(&mut stamps, stamp, list)?)).map_err(|error| {
                classify_error(error, |error| format!("its stamp `{}`: {error}", stamp.name).into())
            })?;
        }
    }
    Ok((payload, stamps))
}

/// Decodes a message that came without headers.
pub(crate) fn decode_body(
    ty: &'static MessageType,
    json: &[u8],
    limits: Limits,
) -> Result<Payload, BoxError> {
    limits.check_size(json.len()).and_then(|()| limits.check_depth(json))?;
    decode_payload(ty, json, false)
}

fn decode_payload(
    ty: &'static MessageType,
    bytes: &[u8],
    is_packed: bool,
) -> Result<Payload, BoxError> {
    let wire = ty.wire().ok_or("it lacks `#[as_message]`")?;
    let decoded = without_panic(|| match is_packed {
        false => Ok((wire.serde.decode)(bytes)?),
        true => (wire.serde.unpack)(bytes),
    });
    let hide_values = |error| redact::decode_error(error, wire.secrets);
    Ok(ty.payload(decoded.map_err(|error| classify_error(error, hide_values))?))
}

/// A user's `Deserialize` may panic on data from outside.
pub(crate) fn without_panic<T>(
    decode: impl FnOnce() -> Result<T, BoxError>,
) -> Result<T, BoxError> {
    catch_unwind(AssertUnwindSafe(decode))
        .unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()))
}

fn add_stamps(stamps: &mut Stamps, ty: &'static StampType, list: &str) -> serde_json::Result<()> {
    let Some(serde) = ty.serde else { return Ok(()) };
    for json in serde_json::from_str::<Vec<&RawValue>>(list)? {
        stamps.add_decoded(ty, (serde.decode)(json.get().as_bytes())?);
    }
    Ok(())
}
