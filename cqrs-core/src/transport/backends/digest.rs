//! Hashes that give any text a name of fixed length. The results are stored data.

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::message::MessageId;

/// SHA-256 over each part's length, as eight big-endian bytes, and then the part.
pub(crate) fn hash(parts: &[&str]) -> [u8; 32] {
    let hash = parts.iter().fold(Sha256::new(), |hash, part| {
        hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    });
    hash.finalize().into()
}

/// The [`hash`] in lower-case hexadecimal, so that no collation treats two digests as equal.
pub(crate) fn digest(parts: &[&str]) -> String {
    format!("{:x}", Bytes::copy_from_slice(&hash(parts)))
}

/// An id that is the same wherever it is made from these parts.
pub(crate) fn derived_id(parts: &[&str]) -> MessageId {
    MessageId::from_hash(hash(parts))
}
