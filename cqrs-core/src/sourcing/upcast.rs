//! Turns old stored events into today's.

use std::sync::Arc;

use super::backend::Record;
use super::{RawEvent, Stored};
use crate::codec::upcast::Upcasters;
use crate::message::BusError;

impl Upcasters {
    /// The sources of all, in order. A snapshot is void once they change.
    pub(super) fn inputs(&self) -> Vec<(&'static str, u32)> {
        let mut all: Vec<(&str, u32)> = self
            .by_name
            .values()
            .flatten()
            .map(|upcaster| (upcaster.name, upcaster.version))
            .collect();
        all.sort_unstable();
        all
    }

    /// What `record` stands for today: any number of events. The build has ruled out a cycle.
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

    /// Fails for an event that no type stands for. It could be one that was renamed, so it is not skipped.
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
