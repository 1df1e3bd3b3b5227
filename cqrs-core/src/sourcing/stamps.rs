//! The stamps with `#[stamp(store)]`, as they are kept with an event.
//!
//! They are one JSON object, which has a list for the name of each type of stamp.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::value::RawValue;

use super::RawEvent;
use crate::codec;
use crate::message::stamp::StampType;
use crate::message::{BoxError, BusError, ErrorKind, Stamps};

/// The types of stamps that an app stores.
#[derive(Clone, Default)]
pub(crate) struct StoredStampTypes(pub(crate) Vec<&'static StampType>);

impl StoredStampTypes {
    /// The JSON of those of `stamps` that are stored. It is empty if there are none.
    pub(super) fn encode(&self, stamps: &Stamps) -> Result<Bytes, BusError> {
        let encode = || -> Result<Bytes, BoxError> {
            let mut lists = BTreeMap::<&str, Vec<Box<RawValue>>>::new();
            for (ty, stamp) in stamps.iter() {
                let Some(serde) = ty.serde.filter(|_| ty.is_stored) else { continue };
                if self.0.iter().all(|known| known.key.id != ty.key.id) {
                    let name = ty.name;
                    return Err(format!(
                        "the app leaves `{name}` out; add its module to `only_modules`"
                    )
                    .into());
                }
                let json = RawValue::from_string(String::from_utf8((serde.encode)(stamp)?)?)?;
                lists.entry(ty.name).or_default().push(json);
            }
            if lists.is_empty() {
                return Ok(Bytes::new());
            }
            // In ASCII, since the database's encoding may lack a character.
            let json = crate::message::text::ascii_json(serde_json::to_string(&lists)?);
            // A stamp that cannot be read back would stop every projection at its event.
            self.decode(json.as_bytes())?;
            Ok(json.into())
        };
        encode().map_err(|why| {
            BusError::caused(ErrorKind::Codec, "cannot store an event's stamps", why)
        })
    }

    /// Passes over the stamps of other types, which another program may have stored.
    pub(super) fn decode(&self, json: &[u8]) -> Result<Stamps, BoxError> {
        let mut stamps = Stamps::new();
        if json.is_empty() {
            return Ok(stamps);
        }
        if let Some(why) = RawEvent::LIMITS.exceeded_by(json) {
            return Err(format!("its stamps: {why}").into());
        }
        let lists: BTreeMap<String, &RawValue> =
            serde_json::from_slice(json).map_err(|error| format!("its stamps: {error}"))?;
        for ty in &self.0 {
            let Some(list) = lists.get(ty.name) else { continue };
            codec::without_panic(|| Ok(codec::add_stamps(&mut stamps, ty, list.get())?)).map_err(
                |error| {
                    format!(
                        "its stamp `{}`: {error}; that type has to read all that it has stored",
                        ty.name
                    )
                },
            )?;
        }
        Ok(stamps)
    }
}
