//! Prepares a message for operators, and hides the fields marked `#[redact]`.

use bytes::Bytes;
use serde_json::{Value, json};

use super::store::StoredMessage;
use crate::bus::AppInner;
use crate::codec::{self, Headers, header};
use crate::message::redact;
use crate::message::text::clip;
use crate::workflows::history::timeline;

/// Formats seconds since 1970 as an RFC 3339 date.
pub(crate) fn date(seconds: u64) -> String {
    timeline::time(seconds.saturating_mul(1000).try_into().unwrap_or(i64::MAX))
}

/// The fields that this program's type marks as secret, and those that the sender's type marked.
fn secrets(app: &AppInner, message: &StoredMessage) -> Vec<String> {
    let mut all = message.packet().header(header::REDACT).map_or_else(Vec::new, |json| {
        serde_json::from_str(json).unwrap_or_else(|_| vec![redact::ALL.to_owned()])
    });
    let own = app.on_wire.get(message.name()).into_iter().flat_map(|ty| ty.secrets());
    all.extend(own.map(|key| (*key).to_owned()));
    all
}

/// The message's body, with its secrets hidden.
pub(crate) fn body(app: &AppInner, message: &StoredMessage) -> Bytes {
    let (secrets, body) = (secrets(app, message), &message.packet().body);
    if secrets.is_empty() {
        return body.clone();
    }
    // A custom serializer may have put the fields anywhere, so its whole body is hidden.
    let origin_queue = app.transport(message.origin()).and_then(|it| it.queue.as_ref());
    let is_plain = origin_queue.is_some_and(|queue| queue.settings.serializer.is_none());
    let keys: Vec<&str> = secrets.iter().map(String::as_str).collect();
    let json = str::from_utf8(body).ok().filter(|_| is_plain);
    json.map_or_else(|| redact::HIDDEN.to_owned(), |json| redact::json(json, &keys)).into()
}

/// Like [`body`], but MessagePack becomes JSON, which people can read and search.
pub(crate) fn payload(app: &AppInner, message: &StoredMessage) -> Bytes {
    let body = body(app, message);
    codec::messagepack_as_json(message.packet(), &body).map_or(body, Bytes::from)
}

/// The start of the [`payload`], for a list.
pub(crate) fn preview(app: &AppInner, message: &StoredMessage, bytes: usize) -> String {
    let payload = payload(app, message);
    // With room for a character at the cut.
    clip(&String::from_utf8_lossy(&payload[..payload.len().min(bytes + 4)]), bytes)
}

/// The message's headers. If it has secrets, those are hidden that may be derived from one.
pub(crate) fn headers(app: &AppInner, message: &StoredMessage) -> Headers {
    let mut headers = message.packet().headers.clone();
    if !secrets(app, message).is_empty() {
        let mut keyed =
            vec![header::DEDUPLICATE, header::ORDERING_KEY, header::FAIRNESS_KEY, header::REPLACE];
        keyed.extend(message.history.ordering_key.as_ref().map(|_| header::HISTORY));
        for (_, key) in headers.iter_mut().filter(|(name, _)| keyed.contains(&name.as_str())) {
            redact::HIDDEN.clone_into(key);
        }
    }
    headers
}

/// Describes the message as JSON, without its headers and its payload.
pub(crate) fn summary(message: &StoredMessage) -> Value {
    let errors = message.history.errors.iter().map(|error| {
        json!({ "attempt": error.attempt, "at": date(error.at), "handler": error.handler, "causes": error.causes })
    });
    json!({
        "id": message.id(),
        "name": message.name(),
        "transport": message.origin(),
        "stored_in": &*message.store.queue.name,
        "attempts": message.history.attempts,
        "replays": message.history.replays,
        "errors": errors.collect::<Vec<Value>>(),
    })
}

/// The [`summary`] with the headers, and with `payload` as text or else in hexadecimal.
pub(crate) fn in_full(app: &AppInner, message: &StoredMessage, payload: &Bytes) -> Value {
    let mut value = summary(message);
    value["headers"] = json!(headers(app, message));
    match str::from_utf8(payload) {
        Ok(text) => value["payload"] = text.into(),
        Err(_) => value["payload_hex"] = format!("{payload:x}").into(),
    }
    value
}
