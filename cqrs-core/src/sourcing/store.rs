//! [`EventStore`], which reads the event store from outside a unit of work.

use std::collections::VecDeque;
use std::fmt::{self, Display};
use std::time::Duration;

use tokio::time::timeout;

use super::backend::{PAGE_SIZE, Record, Stream};
use super::projection::{self, ProjectionStatus};
use super::{Aggregate, RawEvent, Sourcing, Stored};
use crate::backoff::Backoff;
use crate::bus::{AppRef, Inject, Injector};
use crate::message::text::printable;
use crate::message::{BoxError, BusError, ErrorKind};
use crate::registry::{Need, Needs};

/// How often [`EventStore::wait_for`] polls for the progress of a worker in another process.
const POLL_BACKOFF: Backoff = Backoff::new(Duration::from_millis(4), Duration::from_millis(100));

/// Reads committed events, rewrites streams, and inspects, awaits and rebuilds projections.
///
/// Get it from [`App::event_store`](crate::App::event_store), or take it as a parameter. It reads
/// outside any unit of work, so it does not see a running handler's own saves.
///
/// [`Aggregate`] has an example.
#[derive(Clone)]
pub struct EventStore(pub(crate) AppRef);

impl EventStore {
    /// Reads the events of one stream that come after `version`.
    ///
    /// # Errors
    ///
    /// Fails if `id` is empty, is longer than 255 bytes or contains NUL.
    pub fn read_stream<A: Aggregate>(
        &self,
        id: impl Display,
        version: u64,
    ) -> Result<StoredEvents<A::Event>, BusError> {
        Ok(StoredEvents::new(&self.0, Some(Stream::new(A::NAME, id)?), version, Stored::typed))
    }

    /// Reads all events that come after `position`.
    ///
    /// An event that commits late gets a later position, so a reader that resumes from the last
    /// position that it saw misses none.
    pub fn read_all(&self, position: u64) -> StoredEvents<RawEvent> {
        StoredEvents::new(&self.0, None, position, |stored| Ok(stored.clone()))
    }

    /// Returns the progress of each of the app's projections.
    pub async fn projections(&self) -> Result<Vec<ProjectionStatus>, BusError> {
        let sourcing = Sourcing::of(&self.0)?;
        let overview = sourcing.backend.overview().await?;
        Ok(sourcing
            .projections
            .iter()
            .map(|projection| ProjectionStatus::new(projection.name, &overview))
            .collect())
    }

    /// Waits until a projection has applied every event that was committed before this call, such
    /// as the caller's own write. A worker must be running the projection.
    ///
    /// # Errors
    ///
    /// Fails with [`ErrorKind::TimedOut`] after `limit`. Also fails if the app has no such
    /// projection, or if the store cannot be read.
    pub async fn wait_for(&self, projection: &str, limit: Duration) -> Result<(), BusError> {
        let sourcing = Sourcing::of(&self.0)?;
        let name = projection::named(sourcing, projection)?.name;
        let mut commit_signal = sourcing.commit_signal.subscribe();
        let mut status = ProjectionStatus::new(name, &sourcing.backend.overview().await?);
        let target = status.head();
        let waiting = async {
            for pause in POLL_BACKOFF.delays() {
                if status.position() >= target {
                    break;
                }
                let _ = timeout(pause, commit_signal.changed()).await;
                status = ProjectionStatus::new(name, &sourcing.backend.overview().await?);
            }
            Ok(())
        };
        timeout(limit, waiting).await.unwrap_or_else(|_| {
            let why = status.error().map_or("check that a worker runs it".to_owned(), printable);
            let text = format!(
                "after {limit:?}, the projection `{name}` is at position {} of {target}; {why}",
                status.position()
            );
            Err(BusError::new(ErrorKind::TimedOut, text))
        })
    }

    /// Calls a projection's reset function, and replays all events. Workers may keep running
    /// meanwhile.
    ///
    /// # Errors
    ///
    /// Fails if the app has no such projection, if its reset function is missing or fails, if one
    /// event keeps failing, or if the store cannot be used.
    pub async fn rebuild(&self, projection: &str) -> Result<(), BusError> {
        projection::rebuild(&self.0, projection, |_, _| {}).await
    }
}

impl Inject for EventStore {
    fn needs(needs: &mut Needs) {
        needs.all.push(Need::EventStore);
    }

    fn inject(injector: &Injector) -> Result<Self, BoxError> {
        Ok(Self(injector.app.clone()))
    }
}

impl fmt::Debug for EventStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventStore").finish_non_exhaustive()
    }
}

type Convert<E> = fn(&Stored<RawEvent>) -> Result<Stored<E>, BusError>;

/// A cursor over stored events, in order and after upcasting. It reads one page at a time.
#[must_use = "it reads nothing until `next` is awaited"]
pub struct StoredEvents<E> {
    app: AppRef,
    stream: Option<Stream>,
    /// The version or the position of the last record that was read.
    after: u64,
    page: VecDeque<Record>,
    /// The events that the upcasters have made of the current record, and that are yet to be
    /// returned.
    parts: VecDeque<Stored<RawEvent>>,
    convert: Convert<E>,
}

impl<E> StoredEvents<E> {
    fn new(app: &AppRef, stream: Option<Stream>, after: u64, convert: Convert<E>) -> Self {
        Self {
            app: app.clone(),
            stream,
            after,
            page: VecDeque::new(),
            parts: VecDeque::new(),
            convert,
        }
    }

    /// Returns the next event, or `None` if there is none for now.
    ///
    /// # Errors
    ///
    /// Fails if the store cannot be read or the event cannot be decoded. The cursor then stays at
    /// that event.
    pub async fn next(&mut self) -> Result<Option<Stored<E>>, BusError> {
        let sourcing @ Sourcing { backend, .. } = Sourcing::of(&self.app)?;
        loop {
            if let Some(part) = self.parts.front() {
                let event = (self.convert)(part)?;
                self.parts.pop_front();
                return Ok(Some(event));
            }
            if let Some(record) = self.page.front() {
                self.parts = sourcing.open(record.clone())?.into();
                self.page.pop_front();
                continue;
            }
            self.page =
                backend.read_committed(self.stream.clone(), self.after, PAGE_SIZE).await?.into();
            let Some(last) = self.page.back() else { return Ok(None) };
            self.after = if self.stream.is_some() { last.version } else { last.position };
        }
    }
}

impl<E> fmt::Debug for StoredEvents<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredEvents").finish_non_exhaustive()
    }
}
