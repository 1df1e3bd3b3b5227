//! Finds a message's ordering key and its fairness key, for its packet's headers.

use crate::message::descriptor::Field;
use crate::message::{BusError, Envelope, ErrorKind, FairnessKey, OrderingKey};

const MAX_KEY_BYTES: usize = 1024;

/// The key from the `OrderingKey` stamp, or else from the field that `#[as_message]` names.
pub(crate) fn ordering_key(envelope: &Envelope) -> Result<Option<String>, BusError> {
    const WHAT: &str = "ordering key";
    let key = match envelope.parts.stamps.get::<OrderingKey>() {
        Some(stamp) => Some(stamp.as_str().to_owned()),
        None => read_field(envelope, envelope.parts.ty.ordering_key(), WHAT)?,
    };
    key.map(|key| check_size(envelope, key, WHAT)).transpose()
}

/// The key from the field that `#[as_message]` names, or else from the `FairnessKey` stamp, which
/// may only have been inherited.
pub(crate) fn fairness_key(envelope: &Envelope) -> Result<Option<String>, BusError> {
    const WHAT: &str = "fairness key";
    let stamp = || Some(envelope.parts.stamps.get::<FairnessKey>()?.as_str().to_owned());
    let key = read_field(envelope, envelope.parts.ty.fairness_key(), WHAT)?.or_else(stamp);
    key.map(|key| check_size(envelope, key, WHAT)).transpose()
}

/// Fails if `key` is too long for a header. `what` names the kind of key.
pub(crate) fn check_size(envelope: &Envelope, key: String, what: &str) -> Result<String, BusError> {
    if key.len() <= MAX_KEY_BYTES {
        return Ok(key);
    }
    let text = format!(
        "the {what} of `{}` takes {} bytes, and the limit is {MAX_KEY_BYTES}; use an id",
        envelope.name(),
        key.len()
    );
    Err(BusError::new(ErrorKind::Codec, text))
}

/// A field gives the same key as a stamp that is made from its value.
fn read_field(
    envelope: &Envelope,
    field: Option<Field>,
    what: &str,
) -> Result<Option<String>, BusError> {
    let Some(field) = field else { return Ok(None) };
    let json = field(envelope.parts.payload.as_any()).map_err(|error| {
        let text = format!("cannot make the {what} of `{}`", envelope.name());
        BusError::caused(ErrorKind::Codec, text, error)
    })?;
    Ok(json.and_then(|json| serde_json::from_str(&json).unwrap_or(Some(json))))
}
