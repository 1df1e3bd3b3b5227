//! Rewrites the payloads of one stream, as to erase personal data.

use std::fmt::Display;

use super::backend::{PAGE_SIZE, Record, Stream};
use super::{Aggregate, EventStore, RawEvent, Sourcing, Storable, Stored};
use crate::bus::{Origin, commit};
use crate::message::{BusError, DispatchError, ErrorKind, Event, Failure};

impl EventStore {
    /// Shows `rewrite` each event of one stream, and stores what it returns in that event's place. `None`
    /// leaves an event as it is stored. Returns how many were replaced.
    ///
    /// Versions, positions, ids, times and stamps stay, and the stream's snapshot is dropped. Neither
    /// subscribers nor projections hear of it. All of it is one transaction, which inside a handler is
    /// that of its unit of work. It waits for the projections' running batches, and holds up their next ones.
    ///
    /// # Errors
    ///
    /// Fails, and changes nothing, if an event cannot be decoded or stored, or in a query or a projection.
    /// An event that upcasters split cannot be replaced, and one that they drop is not shown:
    /// [`rewrite_stream_json`](Self::rewrite_stream_json) reaches both.
    #[doc(alias("erase", "forget", "gdpr"))]
    pub async fn rewrite_stream<A: Aggregate>(
        &self,
        id: impl Display + Send,
        mut rewrite: impl FnMut(Stored<A::Event>) -> Option<A::Event> + Send,
    ) -> Result<u64, BusError> {
        let sourcing = Sourcing::of(&self.0)?;
        self.rewrite::<A>(Stream::new(A::NAME, id)?, &mut |record| {
            let parts = sourcing.open(record.clone())?;
            let mut replacement = None;
            for part in &parts {
                replacement = rewrite(part.typed()?).or(replacement);
            }
            if replacement.is_some() && parts.len() > 1 {
                let text = format!(
                    "cannot replace a part of {}, which upcasters split; use `rewrite_stream_json`",
                    record.location()
                );
                return Err(BusError::new(ErrorKind::Misuse, text));
            }
            replacement.map(|event| RawEvent::encode(&event, A::Event::__WIRE)).transpose()
        })
        .await
    }

    /// Like [`rewrite_stream`](Self::rewrite_stream), for the events as they are stored, before any
    /// upcaster. `rewrite` returns an event's new JSON, and the event keeps its name and its schema version.
    ///
    /// # Errors
    ///
    /// Fails, and changes nothing, if the aggregate could not be loaded from the new JSON.
    pub async fn rewrite_stream_json<A: Aggregate>(
        &self,
        id: impl Display + Send,
        mut rewrite: impl FnMut(Stored<RawEvent>) -> Option<String> + Send,
    ) -> Result<u64, BusError> {
        let sourcing = Sourcing::of(&self.0)?;
        self.rewrite::<A>(Stream::new(A::NAME, id)?, &mut |record| {
            let record = sourcing.with_stamps(record.clone())?;
            let stored = Stored { event: record.event.clone(), record: record.clone().into() };
            let Some(json) = rewrite(stored) else { return Ok(None) };
            let event = RawEvent { json: json.into(), ..record.event };
            let changed = Record { event: event.clone(), ..record };
            event.check_is_storable().map_err(|why| changed.undecodable(why))?;
            for part in sourcing.upcasters.apply(changed)? {
                part.typed::<A::Event>()?;
            }
            Ok(Some(event))
        })
        .await
    }

    async fn rewrite<A: Aggregate>(
        &self,
        stream: Stream,
        replace: &mut (dyn FnMut(&Record) -> Result<Option<RawEvent>, BusError> + Send),
    ) -> Result<u64, BusError> {
        let backend = &Sourcing::of(&self.0)?.backend;
        let (origin, parent) = Origin::current(&self.0);
        if origin.role.is_read_only() {
            let text = "a query, a projection or a workflow's function cannot rewrite a stream; do it in a command";
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        let (_, scope) = origin.open_group(&self.0, A::Event::__derived(), parent.as_ref())?;
        let (mut version, mut count) = (0, 0);
        // The id may itself be personal, so a stream that does not exist leaves no trace.
        if !backend.read(&scope, &stream, 0, 1).await?.is_empty() {
            backend.begin_rewrite(&scope, &stream).await?;
            loop {
                let page = backend.read(&scope, &stream, version, PAGE_SIZE).await?;
                let Some(last) = page.last() else { break };
                version = last.version;
                for record in &page {
                    let Some(event) = replace(record)? else { continue };
                    backend.replace(&scope, &stream, record.version, event).await?;
                    count += 1;
                }
            }
        }
        commit::close(scope).await.map_err(as_bus_error)?;
        Ok(count)
    }
}

fn as_bus_error(failure: Failure) -> BusError {
    match failure {
        DispatchError::Bus(error) => error,
        other => BusError::caused(ErrorKind::Database, "cannot rewrite the stream", other),
    }
}
