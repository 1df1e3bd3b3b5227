//! Finds a message's ordering key, for its packet's header.

use crate::message::{BusError, Envelope, ErrorKind, OrderingKey};

const MAX_KEY_BYTES: usize = 1024;

pub(crate) fn key_of(envelope: &Envelope) -> Result<Option<String>, BusError> {
    match read_key(envelope)? {
        Some(key) if key.len() > MAX_KEY_BYTES => {
            let text = format!(
                "the ordering key of `{}` takes {} bytes, and the limit is {MAX_KEY_BYTES}; use an id",
                envelope.name(),
                key.len()
            );
            Err(BusError::new(ErrorKind::Codec, text))
        }
        key => Ok(key),
    }
}

/// The key from the `OrderingKey` stamp, or else from the field that `#[as_message]` names. Both
/// give the same key for the same value.
fn read_key(envelope: &Envelope) -> Result<Option<String>, BusError> {
    if let Some(stamp) = envelope.parts.stamps.get::<OrderingKey>() {
        return Ok(Some(stamp.as_str().to_owned()));
    }
    let Some(field) = envelope.parts.ty.ordering_key() else { return Ok(None) };
    let json = field(envelope.parts.payload.as_any()).map_err(|error| {
        let text = format!("cannot make the ordering key of `{}`", envelope.name());
        BusError::caused(ErrorKind::Codec, text, error)
    })?;
    Ok(json.and_then(|json| serde_json::from_str(&json).unwrap_or(Some(json))))
}
