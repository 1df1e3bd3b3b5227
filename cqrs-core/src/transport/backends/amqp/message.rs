//! Converts packets to AMQP's properties and body, and back.

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use super::delays;
use super::fields::{short_string, table, text};
use crate::codec::{Headers, Packet, header};
use crate::transport::AmqpStamp;
use crate::transport::backends::text::lossless;
use crate::transport::stamps::stamp;

/// All headers share one frame, which has 128 KiB by default.
pub(super) const MAX_HEADERS_SIZE: usize = 100 << 10;

/// The bytes that a field table spends on each header's two lengths and its type.
const HEADER_OVERHEAD: usize = 6;

/// The delivery mode of a message that survives a restart of the server.
pub(super) const PERSISTENT: u8 = 2;

/// Whether the server adds this header or acts on it. A copy that kept such a header could be
/// dropped, or routed twice.
fn is_routing(name: &str) -> bool {
    ["x-first-death-", "x-last-death-", delays::PREFIX].iter().any(|start| name.starts_with(start))
        || ["x-death", "x-delivery-count", "x-acquired-count", "CC", "BCC"].contains(&name)
}

fn as_text(value: &AMQPValue) -> String {
    match value {
        AMQPValue::LongString(bytes) => lossless(bytes.as_bytes()),
        AMQPValue::ByteArray(bytes) => lossless(bytes.as_slice()),
        // serde writes any other value as an object whose only key is the value's type.
        other => match serde_json::to_value(other) {
            Ok(serde_json::Value::Object(typed)) => {
                typed.values().map(ToString::to_string).collect()
            }
            _ => String::new(),
        },
    }
}

pub(super) fn read(properties: &BasicProperties, body: Vec<u8>) -> Packet {
    let all = properties.headers().iter().flatten().filter(|(name, _)| !is_routing(name.as_str()));
    let mut headers: Headers =
        all.map(|(name, value)| (name.to_string(), as_text(value))).collect();
    if let Some(content_type) = properties.content_type() {
        headers.entry(header::CONTENT_TYPE.to_owned()).or_insert_with(|| content_type.to_string());
    }
    Packet::new(headers, body)
}

/// Fails if a header's name or the routing key is too long, or if the headers do not fit in a
/// frame.
pub(super) fn check(packet: &Packet) -> Result<(), String> {
    let own: AmqpStamp = stamp(packet).unwrap_or_default();
    let names = packet.headers.keys().chain(own.headers.keys()).chain(&own.routing_key);
    names.into_iter().try_for_each(|name| short_string(name).map(drop))?;
    match size_of_headers(packet) {
        size if size > MAX_HEADERS_SIZE && packet.header(header::HISTORY).is_none() => {
            Err(format!(
                "its headers and stamps take {size} bytes, and AMQP has room for {MAX_HEADERS_SIZE}; move the data into the message"
            ))
        }
        _ => Ok(()),
    }
}

pub(super) fn size_of_headers(packet: &Packet) -> usize {
    // The headers in an `AmqpStamp` are written a second time, as headers of their own.
    let own: AmqpStamp = stamp(packet).unwrap_or_default();
    packet
        .headers
        .iter()
        .chain(&own.headers)
        .map(|(name, value)| name.len() + value.len() + HEADER_OVERHEAD)
        .sum()
}

/// The priority that [`write()`] gives the message.
pub(super) fn priority(packet: &Packet, original: Option<&BasicProperties>) -> Option<u8> {
    stamp(packet).and_then(|own: AmqpStamp| own.priority).or_else(|| *original?.priority())
}

/// Returns the properties without their headers, and the headers. A header that is unchanged from
/// `original` keeps its AMQP type.
pub(super) fn write(
    packet: &Packet,
    original: Option<&BasicProperties>,
) -> (BasicProperties, FieldTable) {
    let mut properties =
        original.map(copy_properties).unwrap_or_default().with_delivery_mode(PERSISTENT);
    let own: AmqpStamp = stamp(packet).unwrap_or_default();
    if let Some(priority) = own.priority {
        properties = properties.with_priority(priority);
    }
    let is_ours = |name: &str| name.starts_with(header::PREFIX) || name == header::CONTENT_TYPE;
    let added = own.headers.iter().filter(|(name, _)| !is_ours(name));
    let before = original.and_then(|original| original.headers().as_ref());

    let mut headers = FieldTable::default();
    for (name, value) in added.chain(&packet.headers).filter(|(name, _)| !is_routing(name)) {
        if name == header::CONTENT_TYPE
            && let Ok(content_type) = short_string(value)
        {
            properties = properties.with_content_type(content_type);
            continue;
        }
        let unchanged = before
            .and_then(|table| table.inner().get(name.as_str()))
            .filter(|old| as_text(old) == *value);
        headers.insert(
            ShortString::truncated(name),
            unchanged.cloned().unwrap_or_else(|| text(value)),
        );
    }
    (properties, headers)
}

/// The properties for a copy of a message that is to stay as it is.
pub(super) fn without_routing(original: &BasicProperties) -> BasicProperties {
    let all = original.headers().iter().flatten().filter(|(name, _)| !is_routing(name.as_str()));
    let headers = table(all.map(|(name, value)| (name.as_str(), value.clone())));
    let copy = copy_properties(original).with_delivery_mode(PERSISTENT).with_headers(headers);
    match original.content_type() {
        Some(content_type) => copy.with_content_type(content_type.clone()),
        None => copy,
    }
}

/// The properties that a copy keeps. Leaves out `expiration`, which would drop a failed message,
/// and `user_id`, which belongs to the first sender.
fn copy_properties(original: &BasicProperties) -> BasicProperties {
    type Text = (
        fn(&BasicProperties) -> &Option<ShortString>,
        fn(BasicProperties, ShortString) -> BasicProperties,
    );
    const TEXTS: [Text; 6] = [
        (BasicProperties::app_id, BasicProperties::with_app_id),
        (BasicProperties::content_encoding, BasicProperties::with_content_encoding),
        (BasicProperties::correlation_id, BasicProperties::with_correlation_id),
        (BasicProperties::kind, BasicProperties::with_type),
        (BasicProperties::message_id, BasicProperties::with_message_id),
        (BasicProperties::reply_to, BasicProperties::with_reply_to),
    ];
    let mut copy = BasicProperties::default();
    for (get, set) in TEXTS {
        if let Some(value) = get(original) {
            copy = set(copy, value.clone());
        }
    }
    if let Some(priority) = *original.priority() {
        copy = copy.with_priority(priority);
    }
    if let Some(timestamp) = *original.timestamp() {
        copy = copy.with_timestamp(timestamp);
    }
    copy
}
