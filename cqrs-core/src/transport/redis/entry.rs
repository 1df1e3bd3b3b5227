//! A stream's entries as packets.

use std::time::Duration;

use bytes::Bytes;

use crate::codec::{Headers, Packet, header};
use crate::transport::{Position, text};

/// Names and values in turn.
pub(super) type Fields = Vec<Vec<u8>>;

/// With `group`, other groups pass the entry by.
pub(super) fn write(packet: &Packet, delay: Duration, group: Option<&str>) -> Vec<u8> {
    // The delayed ones are members of a set, where twins would be one.
    let uniqid: Option<uuid::Uuid> = (!delay.is_zero()).then(uuid::Uuid::now_v7);
    let Some(group) = group else { return text::wrap(packet, uniqid) };
    let mut marked: Packet = packet.clone();
    marked.set_header(header::GROUP, group);
    text::wrap(&marked, uniqid)
}

/// The packet, and the only group for which it is meant. Another system's entry, which is not just
/// the field `message`, becomes a JSON object of its fields.
pub(super) fn read(fields: Fields) -> (Packet, Option<String>) {
    let mut fields = fields.into_iter().map(Bytes::from);
    let pairs: Vec<(Bytes, Bytes)> =
        std::iter::from_fn(|| fields.next().zip(fields.next())).collect();
    let mut packet: Packet = match pairs.iter().find(|(name, _)| name == "message") {
        Some((_, message)) if pairs.len() == 1 => text::unwrap(message),
        _ => {
            let object: Headers = pairs
                .iter()
                .map(|(name, value)| (text::lossless(name), text::lossless(value)))
                .collect();
            Packet::new(Headers::new(), serde_json::to_vec(&object).expect("all of it is text"))
        }
    };
    let group: Option<String> = packet.headers.remove(header::GROUP);
    (packet, group)
}

/// Its two numbers, if it is an entry's id.
pub(super) fn id(position: &Position) -> Option<(u64, u64)> {
    let (time, number) = position.as_str().split_once('-')?;
    Some((time.parse().ok()?, number.parse().ok()?))
}
