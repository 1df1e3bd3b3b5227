//! From a packet to the parts of an envelope.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::value::RawValue;

use super::{Limits, Packet, header};
use crate::message::stamp::StampType;
use crate::message::{BoxError, BusError, ErrorKind, MessageId, MessageType, Payload, Stamps};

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
    let id: MessageId = known.unwrap_or_else(MessageId::generate);
    if known.is_none() {
        packet.set_header(header::ID, id);
    }
    Ids { id, correlation: correlation.unwrap_or(id), causation }
}

/// Decodes the body as `ty`, and each stamp that `stamp_named` knows.
pub(crate) fn decode(
    packet: &Packet,
    ty: &'static MessageType,
    stamp_named: impl Fn(&str) -> Option<&'static StampType>,
    limits: Limits,
) -> Result<(Payload, Stamps), BusError> {
    let parts = || -> Result<(Payload, Stamps), BoxError> {
        limits.check(packet)?;
        let payload: Payload = body(ty, &packet.body)?;

        let mut stamps: Stamps = Stamps::new();
        for (name, list) in &packet.headers {
            if let Some(stamp) = name.strip_prefix(header::STAMP_PREFIX).and_then(&stamp_named) {
                add_stamps(&mut stamps, stamp, list)
                    .map_err(|error| format!("its stamp `{}`: {error}", stamp.name))?;
            }
        }
        Ok((payload, stamps))
    };
    without_panic(parts).map_err(|cause| {
        BusError::caused(ErrorKind::Codec, format!("cannot decode `{}`", ty.name()), cause)
    })
}

/// Decodes a message that came without headers.
pub(crate) fn decode_body(
    ty: &'static MessageType,
    json: &[u8],
    limits: Limits,
) -> Result<Payload, BoxError> {
    limits.check_parts(|| [json].into_iter())?;
    without_panic(|| body(ty, json))
}

fn body(ty: &'static MessageType, json: &[u8]) -> Result<Payload, BoxError> {
    let wire = ty.wire().ok_or("it lacks `#[as_message]`")?;
    Ok(ty.payload((wire.serde.decode)(json)?))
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
