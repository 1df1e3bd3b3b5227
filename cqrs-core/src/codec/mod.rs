//! Turns an envelope into headers and bytes, and back.

mod decode;
mod encode;
pub(crate) mod header;
mod history;
mod limits;

use std::collections::BTreeMap;

use bytes::Bytes;

pub(crate) use decode::{Ids, decode, decode_body, identify};
pub(crate) use encode::encode;
pub(crate) use history::History;
pub(crate) use limits::Limits;

/// Text pairs that travel beside a body. Those that we do not know are carried along unchanged.
pub(crate) type Headers = BTreeMap<String, String>;

/// A message as a transport sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Packet {
    pub(crate) headers: Headers,
    pub(crate) body: Bytes,
}

impl Packet {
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
