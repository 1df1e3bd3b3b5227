//! Applies the app's upcasters to stored events, to convert old versions into current ones as they
//! are read.

use std::sync::Arc;

use super::backend::Record;
use super::{RawEvent, Stored};
use crate::codec::upcast::Upcasters;
use crate::message::BusError;

impl Upcasters {
    /// The name and the version that each upcaster takes, sorted. A change to this list invalidates
    /// all snapshots.
    pub(super) fn inputs(&self) -> Vec<(&'static str, u32)> {
        let mut all: Vec<_> = self
            .by_name
            .values()
            .flatten()
            .map(|upcaster| (upcaster.name, upcaster.version))
            .collect();
        all.sort_unstable();
        all
    }

    /// Upcasts `record` into any number of current events. The build has already ruled out cycles.
    pub(super) fn apply(&self, record: Record) -> Result<Vec<Stored<RawEvent>>, BusError> {
        let record = Arc::new(record);
        let mut current = Vec::new();
        let mut left = vec![record.event.clone()];
        while let Some(event) = left.pop() {
            let Some(upcaster) = self.find(&event.name, event.schema_version) else {
                current.push(Stored { event, record: Arc::clone(&record) });
                continue;
            };
            let json = event.checked().map_err(|error| error.to_string());
            let parts = json.and_then(|json| self.run(upcaster, json, false));
            let parts = parts.map_err(|why| record.undecodable(why))?;
            let (name, schema_version) = upcaster.output();
            left.extend(parts.into_iter().rev().map(|json| RawEvent {
                name: name.into(),
                schema_version,
                json: json.into(),
            }));
        }
        Ok(current)
    }

    /// Fails for an event whose name and version match no type in this program. It may have been
    /// renamed, so it must not be skipped silently.
    pub(super) fn check_is_known(&self, stored: &Stored<RawEvent>) -> Result<(), BusError> {
        if self
            .known
            .iter()
            .any(|wire| stored.is_named_as(wire) && wire.version == stored.schema_version)
        {
            return Ok(());
        }
        Err(stored.record.undecodable(format!("this program has no such event; {}", stored.hint())))
    }
}
