//! Converts between an envelope and a [`Packet`], the headers and bytes that a transport stores.
//!
//! The bus calls [`encode()`] before it sends a message. A worker undoes the transport's
//! [`Serializer`], runs any [`upcast`]ers, and then calls [`decode()`]. Both directions enforce the
//! transport's [`Limits`]. A message's failed attempts travel with it, in its [`History`].

mod decode;
mod encode;
pub(crate) mod header;
mod history;
pub(crate) mod keys;
mod limits;
#[cfg(feature = "messagepack")]
mod messagepack;
mod serializer;
pub(crate) mod upcast;

use std::collections::BTreeMap;

use bytes::Bytes;

pub(crate) use decode::{
    Ids, add_stamps, decode, decode_body, decode_stamps, message_name, read_or_assign_ids,
    undo_serializer, version, without_panic,
};
pub(crate) use encode::encode;
#[cfg(feature = "_text")]
pub(crate) use history::fit;
pub(crate) use history::{History, RecordedError};
pub(crate) use limits::Limits;
#[cfg(feature = "messagepack")]
pub use serializer::MessagePack;
pub use serializer::{Format, Json, Serializer};

/// The headers of a message. Headers that this crate does not know are passed on unchanged.
pub type Headers = BTreeMap<String, String>;

/// A serialized message, as a transport stores it.
///
/// Other queues call this a raw message or a transport message: headers and an opaque body.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[doc(alias("RawMessage", "TransportMessage"))]
#[non_exhaustive]
pub struct Packet {
    /// The message's name, ids, stamps and retry history.
    pub headers: Headers,
    /// The serialized message.
    pub body: Bytes,
}

impl Packet {
    /// Creates a packet from its headers and body.
    pub fn new(headers: Headers, body: impl Into<Bytes>) -> Self {
        Self { headers, body: body.into() }
    }

    /// Returns the message's ordering key. Messages with the same key must be delivered in order.
    pub fn ordering_key(&self) -> Option<&str> {
        self.header(header::ORDERING_KEY)
    }

    pub(crate) fn fairness_key(&self) -> Option<&str> {
        self.header(header::FAIRNESS_KEY)
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub(crate) fn set_header(&mut self, name: &str, value: impl ToString) {
        self.headers.insert(name.to_owned(), value.to_string());
    }

    /// The number of bytes in the body and in the headers' names and values.
    pub(crate) fn size(&self) -> usize {
        let headers: usize =
            self.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        self.body.len() + headers
    }
}

/// `body` as JSON, if `packet` says that it is MessagePack, and this program can read that.
pub(crate) fn messagepack_as_json(packet: &Packet, body: &[u8]) -> Option<String> {
    let _body = serializer::is_messagepack(packet).then_some(body)?;
    #[cfg(feature = "messagepack")]
    return messagepack::to_json(_body);
    #[cfg(not(feature = "messagepack"))]
    None
}
