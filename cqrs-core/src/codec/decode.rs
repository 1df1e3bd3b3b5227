//! Decodes a received packet into the parts of an envelope: ids, payload and stamps.
//!
//! The input comes from outside the process, so limits are checked first and panics become errors.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::value::RawValue;

use super::serializer::{apply_serializer, is_messagepack};
use super::{Limits, Packet, Serializer, header};
use crate::message::stamp::StampType;
use crate::message::{
    BoxError, BusError, ErrorKind, FairnessKey, ForeignStamps, IntoStamps, MessageId, MessageType,
    Payload, Stamps, lenient, redact,
};

/// The ids in a packet's headers.
pub(crate) struct Ids {
    pub(crate) id: MessageId,
    pub(crate) correlation: MessageId,
    pub(crate) causation: Option<MessageId>,
}

/// Reads the packet's ids.
///
/// A packet from another system has no id. One is generated and written to its headers, so that all
/// its retries share that id.
pub(crate) fn read_or_assign_ids(packet: &mut Packet) -> Ids {
    let read = |name: &str| packet.header(name)?.parse::<MessageId>().ok();
    let known = read(header::ID);
    let correlation = read(header::CORRELATION_ID);
    let causation = read(header::CAUSATION_ID);
    let id = known.unwrap_or_else(MessageId::generate);
    if known.is_none() {
        packet.set_header(header::ID, id);
    }
    Ids { id, correlation: correlation.unwrap_or(id), causation }
}

/// Runs [`Serializer::decode`], to get the packet back as it was before the serializer changed it.
pub(crate) fn undo_serializer(
    packet: &Packet,
    serializer: &dyn Serializer,
) -> Result<Packet, BusError> {
    apply_serializer(packet, |packet| serializer.decode(packet)).map_err(|cause| {
        BusError::caused(
            ErrorKind::Codec,
            "the transport's serializer cannot read the message",
            cause,
        )
    })
}

/// Returns the message's name on the wire, from the `type` header.
pub(crate) fn message_name(packet: &Packet) -> Result<&str, BusError> {
    // The first bytes of a Symfony envelope in PHP's native serialization, plain and in Base64.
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

/// Returns the version of the message's type in the sender. Messages from other systems, and from
/// early releases of this crate, have no version.
pub(crate) fn version(packet: &Packet) -> Result<Option<u32>, BusError> {
    let unreadable = |_| {
        let text = format!("the header `{}` is not a number; correct its sender", header::VERSION);
        BusError::new(ErrorKind::Codec, text)
    };
    packet.header(header::VERSION).map(|text| text.parse().map_err(unreadable)).transpose()
}

/// The error for an enum variant or a field that this program does not know. A newer program may.
#[derive(Debug)]
struct UnknownName(String);

impl std::fmt::Display for UnknownName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UnknownName {}

/// Rewrites serde's error with `rephrase`. If the original is about an unknown variant or field,
/// the result is wrapped in [`UnknownName`].
fn classify_error(error: BoxError, rephrase: impl FnOnce(BoxError) -> BoxError) -> BoxError {
    match lenient::is_about_unknown_name(&error.to_string()) {
        true => Box::new(UnknownName(rephrase(error).to_string())),
        false => rephrase(error),
    }
}

/// Decodes the body as `ty`, and each stamp that `stamp_named` knows.
///
/// The error is `ErrorKind::NoHandler` if a newer program may be able to decode the message, and
/// `ErrorKind::Codec` otherwise.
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

/// Decodes the body and the stamps. The caller must have checked the packet's limits.
pub(super) fn payload_and_stamps(
    packet: &Packet,
    ty: &'static MessageType,
    stamp_named: impl Fn(&str) -> Option<&'static StampType>,
) -> Result<(Payload, Stamps), BoxError> {
    let payload = decode_payload(ty, &packet.body, is_messagepack(packet))?;
    Ok((payload, decode_stamps(packet, stamp_named)?))
}

/// Decodes each stamp that `stamp_named` knows, and keeps those of the others that propagate.
pub(crate) fn decode_stamps(
    packet: &Packet,
    stamp_named: impl Fn(&str) -> Option<&'static StampType>,
) -> Result<Stamps, BoxError> {
    let mut stamps = packet.fairness_key().map(FairnessKey::new).into_stamps();
    for (name, list) in &packet.headers {
        if let Some(stamp) = name.strip_prefix(header::STAMP_PREFIX).and_then(&stamp_named) {
            without_panic(|| Ok(add_stamps(&mut stamps, stamp, list)?)).map_err(|error| {
                classify_error(error, |error| format!("its stamp `{}`: {error}", stamp.name).into())
            })?;
        }
    }
    let propagating: Option<Vec<String>> =
        packet.header(header::PROPAGATE).and_then(|it| serde_json::from_str(it).ok());
    let foreign = |name: String| {
        let list = packet.header(&format!("{}{name}", header::STAMP_PREFIX))?;
        stamp_named(&name).is_none().then(|| (name, list.to_owned()))
    };
    let foreign: BTreeMap<_, _> = propagating.into_iter().flatten().filter_map(foreign).collect();
    if !foreign.is_empty() {
        stamps.add(ForeignStamps(foreign));
    }
    Ok(stamps)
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

/// Decodes a body: MessagePack if `is_packed`, and JSON otherwise. Errors hide redacted values.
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

/// Turns a panic in `decode` into an error. A user's `Deserialize` may panic on untrusted data.
pub(crate) fn without_panic<T>(
    decode: impl FnOnce() -> Result<T, BoxError>,
) -> Result<T, BoxError> {
    catch_unwind(AssertUnwindSafe(decode))
        .unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()))
}

/// Decodes `list`, a JSON array of stamps of the type `ty`, and adds them to `stamps`.
pub(crate) fn add_stamps(
    stamps: &mut Stamps,
    ty: &'static StampType,
    list: &str,
) -> serde_json::Result<()> {
    let Some(serde) = ty.serde else { return Ok(()) };
    for json in serde_json::from_str::<Vec<&RawValue>>(list)? {
        stamps.add_decoded(ty, (serde.decode)(json.get().as_bytes())?);
    }
    Ok(())
}
