//! Snapshots, which are only ever a cache: one that is in any doubt is passed over.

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
/// The aggregate's JSON must hold all of its state. A snapshot is passed over if it is damaged, if the
/// aggregate's fields have changed, or after a change to the events' `version` or the set of upcasters.
pub struct Snapshots<A> {
    every: u64,
    version: u32,
    codec: Option<Codec<A>>,
}

struct Codec<A> {
    encode: fn(&A) -> serde_json::Result<Vec<u8>>,
    decode: fn(&[u8]) -> serde_json::Result<A>,
    fields: fn() -> String,
}

impl<A> Snapshots<A> {
    /// No snapshots.
    pub const NONE: Self = Self { every: 0, version: 1, codec: None };

    /// A save takes a snapshot once this many events have come since the last.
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

    /// Raise it when `apply` or an upcaster gives other results than before. Default: 1.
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

/// A snapshot of `root`, if one is due. `last` is the id of its latest event.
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

/// The state in `snapshot`. `last` is the id of the event that the stream has at its version.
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
        // A new field with a default, at any depth, changes the length. The order of a set does not.
        Ok(((codec.encode)(&state)?.len() == snapshot.state.len()).then_some(state))
    });
    restored.ok()?
}

/// Stored data: FNV-1a over the JSON of all that the state depends on, and then the state.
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

/// Fails with the names of a struct's fields, even those that its JSON leaves out.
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
