//! Turns an envelope into headers and bytes, and back.

mod decode;
mod encode;
pub(crate) mod header;
mod history;
mod limits;
#[cfg(feature = "messagepack")]
mod messagepack;
mod serializer;
pub(crate) mod upcast;

use std::collections::BTreeMap;

use bytes::Bytes;

pub(crate) use decode::{Ids, decode, decode_body, identify, name, unwrap, version, without_panic};
pub(crate) use encode::encode;
pub(crate) use history::History;
#[cfg(feature = "_text")]
pub(crate) use history::fit;
pub(crate) use limits::Limits;
#[cfg(feature = "messagepack")]
pub use serializer::MessagePack;
pub use serializer::{Format, Json, Serializer};

/// Text pairs that travel beside a body. Those that we do not know are carried along unchanged.
pub type Headers = BTreeMap<String, String>;

/// A message as a transport sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet {
    /// Its name, its ids, its stamps and its history.
    pub headers: Headers,
    /// The message itself.
    pub body: Bytes,
}

impl Packet {
    /// From its parts.
    pub fn new(headers: Headers, body: impl Into<Bytes>) -> Self {
        Self { headers, body: body.into() }
    }

    /// The key within which it has to keep its place.
    pub fn ordering_key(&self) -> Option<&str> {
        self.header(header::ORDERING_KEY)
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub(crate) fn set_header(&mut self, name: &str, value: impl ToString) {
        self.headers.insert(name.to_owned(), value.to_string());
    }

    pub(crate) fn size(&self) -> usize {
        let headers: usize =
            self.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        self.body.len() + headers
    }
}
