//! Snapshots of an aggregate's state, which spare a load from replaying the whole stream.
//!
//! A snapshot is only a cache. If it may be stale or damaged, it is ignored and the events are
//! replayed.

use std::fmt;
use std::hash::Hasher;

use fnv::FnvHasher;
use serde::de::value::Error;
use serde::de::{DeserializeOwned, Error as _, Visitor};
use serde::{Deserializer, Serialize};

use super::backend::{MAX_JSON_BYTES, Snapshot};
use super::{Aggregate, Root, Storable};
use crate::codec::upcast::Upcasters;
use crate::message::{MessageId, finite};
use crate::{LOG, codec};

/// The value of [`Aggregate::SNAPSHOTS`], such as `Snapshots::every(100).version(2)`.
///
/// The aggregate's JSON must hold all of its state. A snapshot is ignored if it is damaged, if the
/// aggregate's fields have changed, or after a change to the events' `version` or the set of
/// upcasters.
pub struct Snapshots<A> {
    every: u64,
    version: u32,
    codec: Option<Codec<A>>,
}

struct Codec<A> {
    encode: fn(&A) -> serde_json::Result<Vec<u8>>,
    decode: fn(&[u8]) -> serde_json::Result<A>,
    /// Returns the names of the aggregate's fields, for the checksum.
    fields: fn() -> String,
}

impl<A> Snapshots<A> {
    /// No snapshots.
    pub const NONE: Self = Self { every: 0, version: 1, codec: None };

    /// Takes a snapshot during a save, once this many events have been added since the last
    /// snapshot.
    pub const fn every(events: u64) -> Self
    where
        A: Serialize + DeserializeOwned,
    {
        let codec = Codec {
            encode: finite::to_json,
            decode: |json| serde_json::from_slice(json),
            fields: || {
                A::deserialize(FieldNames).err().map(|names| names.to_string()).unwrap_or_default()
            },
        };
        Self { every: events, version: 1, codec: Some(codec) }
    }

    /// Sets the version of the snapshots. Raise it to invalidate them when `apply` or an upcaster
    /// gives different results than before. Default: 1.
    #[must_use]
    pub const fn version(mut self, version: u32) -> Self {
        self.version = version;
        self
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.codec.is_some()
    }
}

impl<A> fmt::Debug for Snapshots<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshots")
            .field("every", &self.every)
            .field("version", &self.version)
            .finish()
    }
}

/// Takes a snapshot of `root`, if one is due. `last` is the id of its latest event.
pub(super) fn take<A: Aggregate>(
    root: &Root<A>,
    last: MessageId,
    upcasters: &Upcasters,
) -> Option<Snapshot> {
    let codec = A::SNAPSHOTS
        .codec
        .filter(|_| root.version() - root.snapshot_version >= A::SNAPSHOTS.every)?;
    let state = codec::without_panic(|| match (codec.encode)(&root.state)? {
        json if json.len() > MAX_JSON_BYTES => Err("it takes more than 15 MiB".into()),
        json => Ok(json),
    })
    .inspect_err(
        |error| tracing::warn!(target: LOG, aggregate = A::NAME, %error, "cannot take a snapshot"),
    )
    .ok()?;
    Some(Snapshot {
        version: root.version(),
        checksum: checksum(&codec, &state, last, upcasters),
        state: state.into(),
    })
}

/// Decodes the state in `snapshot`, or returns `None` if the snapshot is stale or damaged. `last`
/// is the id of the stream's event at the snapshot's version.
pub(super) fn restore<A: Aggregate>(
    snapshot: &Snapshot,
    last: MessageId,
    upcasters: &Upcasters,
) -> Option<A> {
    let codec = A::SNAPSHOTS
        .codec
        .filter(|codec| checksum(codec, &snapshot.state, last, upcasters) == snapshot.checksum)?;
    let restored = codec::without_panic(|| {
        let state = (codec.decode)(&snapshot.state)?;
        // Encode the state again and compare the lengths. A new field with a default, at any depth,
        // changes the length, while the order of a set does not.
        Ok(((codec.encode)(&state)?.len() == snapshot.state.len()).then_some(state))
    });
    restored.ok()?
}

/// Computes FNV-1a over the JSON of everything that the state depends on, followed by the state.
///
/// The result is stored, so any change here invalidates all existing snapshots.
fn checksum<A: Aggregate>(
    codec: &Codec<A>,
    state: &[u8],
    last: MessageId,
    upcasters: &Upcasters,
) -> i64 {
    let shape = serde_json::json!([
        A::SNAPSHOTS.version,
        A::Event::__WIRE.version,
        (codec.fields)(),
        upcasters.inputs(),
        last
    ]);
    let mut hasher = FnvHasher::default();
    hasher.write(shape.to_string().as_bytes());
    hasher.write(state);
    hasher.finish().cast_signed()
}

/// A deserializer that always fails, with the names of a struct's fields as its error. That finds
/// even the fields that the struct's JSON leaves out.
struct FieldNames;

impl<'de> Deserializer<'de> for FieldNames {
    type Error = Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        _: V,
    ) -> Result<V::Value, Error> {
        Err(Error::custom(fields.join(",")))
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom(""))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
