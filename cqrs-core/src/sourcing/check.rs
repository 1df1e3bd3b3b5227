//! Finds the stored events that this program could not read.

use super::Sourcing;
use super::backend::Record;
use crate::message::BusError;

const PAGE_SIZE: usize = 1000;

impl Sourcing {
    /// Decodes each event of the app's aggregates, and each other one whose name it knows. `report` gets the name and
    /// the version of one that fails, with the error. Returns how many were decoded.
    pub(crate) async fn check_events(
        &self,
        mut report: impl FnMut(String, BusError),
    ) -> Result<u64, BusError> {
        let (mut after, mut count) = (0, 0);
        loop {
            let page = self.backend.scan(after, PAGE_SIZE).await?;
            let Some((last, _)) = page.last() else { return Ok(count) };
            after = *last;
            for (_, record) in page.into_iter().filter(|(_, record)| self.may_read(record)) {
                count += 1;
                let kind = format!(
                    "`{}` in version {}",
                    record.event.name(),
                    record.event.schema_version()
                );
                self.decode(record).unwrap_or_else(|error| report(kind, error));
            }
        }
    }

    /// Another service may keep its events in the same table.
    fn may_read(&self, Record { aggregate, event, .. }: &Record) -> bool {
        self.aggregates.contains_key(&**aggregate)
            || self.upcasters.by_name.contains_key(event.name())
            || self.upcasters.known.iter().any(|wire| event.is_named_as(wire))
    }

    fn decode(&self, record: Record) -> Result<(), BusError> {
        for stored in self.upcasters.apply(record)? {
            self.upcasters.check_is_known(&stored)?;
            let types =
                self.upcasters.known.iter().filter(|wire| {
                    stored.is_named_as(wire) && wire.version == stored.schema_version()
                });
            // Modules that the app leaves out may have a type of the same name.
            let outcomes: Vec<_> = types.map(|wire| stored.decode_as(wire).map(drop)).collect();
            if let Some(Err(error)) = outcomes.into_iter().reduce(Result::or) {
                return Err(stored.record.undecodable(error));
            }
        }
        Ok(())
    }
}
