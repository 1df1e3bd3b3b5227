//! Prepares a failed message for operators, and hides the fields marked `#[redact]`.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde_json::{Value, json};

use super::failure_store::FailedMessage;
use crate::bus::AppInner;
use crate::codec::{Packet, header};
use crate::message::redact;

/// The last second of the year 9999, beyond which no date can be printed.
const MAX_TIMESTAMP: u64 = 253_402_300_799;

/// Formats seconds since 1970 as an RFC 3339 date.
pub(crate) fn date(seconds: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(MAX_TIMESTAMP));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// The message with its secrets hidden: the fields that this program's type marks, and those that
/// the sender's type marked.
pub(crate) fn redacted_packet(app: &AppInner, record: &FailedMessage, body: Bytes) -> Packet {
    let mut headers = record.headers.clone();
    let senders: Vec<String> = headers.get(header::REDACT).map_or_else(Vec::new, |json| {
        serde_json::from_str(json).unwrap_or_else(|_| vec![redact::ALL.to_owned()])
    });
    let own: &[&str] = app.on_wire.get(record.name()).map_or(&[], |ty| ty.secrets());
    let keys: Vec<&str> = senders.iter().map(String::as_str).chain(own.iter().copied()).collect();
    if keys.is_empty() {
        return Packet::new(headers, body);
    }
    // A deduplication key or an ordering key may be derived from a secret field.
    let mut keyed = vec![header::DEDUPLICATE, header::ORDERING_KEY];
    keyed.extend(record.history.ordering_key.as_ref().map(|_| header::HISTORY));
    for (_, key) in headers.iter_mut().filter(|(name, _)| keyed.contains(&name.as_str())) {
        redact::HIDDEN.clone_into(key);
    }
    // A custom serializer may have put the fields anywhere, so its whole body is hidden.
    let origin_queue =
        app.transport(record.origin()).and_then(|transport| transport.queue.as_ref());
    let is_plain = origin_queue.is_some_and(|queue| queue.settings.serializer.is_none());
    let json = str::from_utf8(&body).ok().filter(|_| is_plain);
    Packet::new(
        headers,
        json.map_or_else(|| redact::HIDDEN.to_owned(), |json| redact::json(json, &keys)),
    )
}

/// Describes the message as JSON. Includes the headers and the payload if `packet` is given.
pub(crate) fn json(record: &FailedMessage, packet: Option<&Packet>) -> Value {
    let errors = record.history.errors.iter().map(|error| {
        json!({ "attempt": error.attempt, "at": date(error.at), "handler": error.handler, "causes": error.causes })
    });
    let mut value = json!({
        "id": record.id(),
        "name": record.name(),
        "transport": record.origin(),
        "stored_in": &*record.queue.name,
        "attempts": record.history.attempts,
        "errors": errors.collect::<Vec<Value>>(),
    });
    if let Some(Packet { headers, body }) = packet {
        value["headers"] = json!(headers);
        match str::from_utf8(body) {
            Ok(text) => value["payload"] = text.into(),
            Err(_) => value["payload_hex"] = format!("{body:x}").into(),
        }
    }
    value
}
