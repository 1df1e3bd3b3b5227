//! Hides the values of `#[redact]` fields in the JSON and the decoding errors that logs, the
//! console and the dashboard show. The stored message is not changed.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::BoxError;

/// The JSON that replaces a hidden value.
pub(crate) const HIDDEN: &str = "\"[redacted]\"";

/// The wildcard key, which hides the whole message.
pub(crate) const ALL: &str = "*";

/// Arrays and objects at this depth are hidden whole, which bounds the recursion.
const MAX_DEPTH: usize = 32;

/// Returns `json` with the values of `keys` hidden, at any depth. If the fields cannot be
/// identified reliably, the whole message is hidden.
pub(crate) fn json(json: &str, keys: &[&str]) -> String {
    if keys.is_empty() {
        return json.to_owned();
    }
    // serde can also read a struct or an enum variant from an array, where fields have no names.
    let is_listed_variant = || {
        serde_json::from_str::<BTreeMap<String, Vec<&RawValue>>>(json)
            .is_ok_and(|all| all.len() == 1)
    };
    if keys.contains(&ALL) || !json.trim_start().starts_with('{') || is_listed_variant() {
        return HIDDEN.to_owned();
    }
    let keys: Vec<String> = keys.iter().map(|key| normalize_key(key)).collect();
    redact_value(json.trim(), &keys, 0).unwrap_or_else(|| HIDDEN.to_owned())
}

/// Normalizes a field's name, so that it matches under any of serde's `rename_all` rules.
fn normalize_key(key: &str) -> String {
    key.replace(['_', '-'], "").to_lowercase()
}

/// Hides the normalized `keys` in one JSON value, recursively. Returns `None` for invalid JSON.
///
/// This works on raw text, because a `serde_json::Value` would round large numbers.
fn redact_value(json: &str, keys: &[String], depth: usize) -> Option<String> {
    let inner = |value: &RawValue| redact_value(value.get(), keys, depth + 1);
    match json.bytes().next() {
        Some(b'{' | b'[') if depth >= MAX_DEPTH => Some(HIDDEN.to_owned()),
        Some(b'{') => {
            let fields: BTreeMap<String, &RawValue> = serde_json::from_str(json).ok()?;
            let each = fields.iter().map(|(key, value)| {
                let value = if keys.contains(&normalize_key(key)) {
                    HIDDEN.to_owned()
                } else {
                    inner(value)?
                };
                Some(format!("{}:{value}", serde_json::to_string(key).ok()?))
            });
            Some(format!("{{{}}}", each.collect::<Option<Vec<String>>>()?.join(",")))
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
            let each = items.into_iter().map(inner);
            Some(format!("[{}]", each.collect::<Option<Vec<String>>>()?.join(",")))
        }
        _ => Some(json.to_owned()),
    }
}

/// Removes field values from a decoding error, if the message has any redacted `keys`.
///
/// serde quotes the offending value without naming its field, so any quoted value may be a secret.
pub(crate) fn decode_error(error: BoxError, keys: &[&str]) -> BoxError {
    let text = error.to_string();
    let is_prefix = |start: &&str| text.starts_with(start);
    if keys.is_empty() || ["missing field", "duplicate field", "EOF while"].iter().any(is_prefix) {
        return error;
    }
    let is_from_serde = [
        "invalid type: ",
        "invalid value: ",
        "invalid length ",
        "unknown variant `",
        "unknown field `",
    ]
    .iter()
    .any(is_prefix);
    match text.rsplit_once(", expected ").filter(|_| is_from_serde) {
        Some((_, expected)) => format!("a value does not fit, expected {expected}").into(),
        None => {
            "it does not fit its type; the reason is hidden, since it has fields with `#[redact]`"
                .into()
        }
    }
}
