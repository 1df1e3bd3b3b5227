//! Encodes packets for the back ends that store text, in Symfony Messenger's layout.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::codec::{Headers, Packet, header};

const BASE64: &str = "base64";

/// Returns the headers, and the body as text. A body that `is_safe` refuses, or that is not UTF-8,
/// is encoded as Base64.
pub(crate) fn split(
    packet: &Packet,
    is_safe: fn(&str) -> bool,
) -> (Cow<'_, Headers>, Cow<'_, str>) {
    match str::from_utf8(&packet.body).ok().filter(|text| is_safe(text)) {
        Some(text) => (Cow::Borrowed(&packet.headers), Cow::Borrowed(text)),
        None => {
            let mut headers = packet.headers.clone();
            headers.insert(header::ENCODING.to_owned(), BASE64.to_owned());
            // The prefix keeps an empty body from being empty text, which SQS refuses.
            (Cow::Owned(headers), Cow::Owned(format!("{BASE64}:{}", STANDARD.encode(&packet.body))))
        }
    }
}

/// The inverse of [`split`].
pub(crate) fn join(mut headers: Headers, body: Bytes) -> Packet {
    let is_encoded = headers.get(header::ENCODING).is_some_and(|name| name == BASE64);
    let encoded = body.strip_prefix(b"base64:").filter(|_| is_encoded);
    match encoded.and_then(|text| STANDARD.decode(text).ok()) {
        Some(bytes) => {
            headers.remove(header::ENCODING);
            Packet::new(headers, bytes)
        }
        None => Packet::new(headers, body),
    }
}

/// The bytes as text if they are UTF-8, and otherwise as Base64.
pub(crate) fn lossless(bytes: &[u8]) -> String {
    str::from_utf8(bytes)
        .map_or_else(|_| format!("{BASE64}:{}", STANDARD.encode(bytes)), str::to_owned)
}

/// Reads headers from JSON. PHP writes an empty map as `[]`, and lets a value be any JSON.
pub(crate) fn headers(json: Value) -> Option<Headers> {
    let text =
        |value: Value| if let Value::String(text) = value { text } else { value.to_string() };
    match json {
        Value::Object(all) => {
            Some(all.into_iter().map(|(name, value)| (name, text(value))).collect())
        }
        Value::Array(none) if none.is_empty() => Some(Headers::new()),
        _ => None,
    }
}

/// Encodes a packet as one JSON object. `uniqid` makes identical messages distinct, and sorts them.
pub(crate) fn wrap(packet: &Packet, uniqid: Option<uuid::Uuid>) -> Vec<u8> {
    #[derive(Serialize)]
    struct Wrapped<'a> {
        #[serde(skip_serializing_if = "Option::is_none")]
        uniqid: Option<String>,
        body: &'a str,
        headers: &'a Headers,
    }
    let (headers, body) = split(packet, |_| true);
    let uniqid = uniqid.map(|id| id.simple().to_string());
    serde_json::to_vec(&Wrapped { uniqid, body: &body, headers: &headers })
        .expect("all of it is text")
}

/// The inverse of [`wrap`]. Any other input becomes a body without headers, byte for byte.
pub(crate) fn unwrap(raw: &Bytes) -> Packet {
    #[derive(Deserialize)]
    struct Wrapped {
        body: String,
        headers: Value,
        #[serde(flatten)]
        rest: BTreeMap<String, IgnoredAny>,
    }
    /// The form that nearly all messages have, which is much quicker to parse.
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Plain {
        body: String,
        headers: Headers,
    }
    let json = php_string(raw).unwrap_or(raw);
    if json.starts_with(b"{")
        && let Ok(Plain { body, headers }) = serde_json::from_slice(json)
    {
        return join(headers, body.into());
    }
    let read = |Wrapped { body, headers: json, rest }: Wrapped| {
        // Another system's payload may have these two fields among others.
        let is_wrapper = |all: &Headers| {
            all.contains_key(header::TYPE) || rest.keys().all(|name| name == "uniqid")
        };
        Some(join(headers(json).filter(is_wrapper)?, body.into()))
    };
    serde_json::from_slice(json)
        .ok()
        .and_then(read)
        .unwrap_or_else(|| Packet::new(Headers::new(), raw.clone()))
}

/// The inside of `s:5:"hello";`, which PHP's Redis client makes of a string.
fn php_string(raw: &[u8]) -> Option<&[u8]> {
    let rest = raw.strip_prefix(b"s:")?;
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    rest[digits..].strip_prefix(b":\"")?.strip_suffix(b"\";")
}
