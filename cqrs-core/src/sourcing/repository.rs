//! [`Repository`], which loads and saves aggregates inside a handler's unit of work.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::backend::{EventRef, REPLAY_PAGE_SIZE, Record, Stream};
use super::scopes::{ProjectionUnit, StagedEvents};
use super::{Aggregate, RawEvent, Root, SaveError, Sourcing, Storable, VersionConflict, snapshot};
use crate::bus::{AppRef, Events, Inject, Injector};
use crate::codec::upcast::Upcasters;
use crate::message::descriptor::TypeKey;
use crate::message::{BoxError, BusError, CausationChain, ErrorKind, Event, Failure, MessageId};
use crate::registry::{Need, Needs};

/// The parameter through which a handler loads and saves an [`Aggregate`].
///
/// It works in the transaction of the unit of work, and sees that unit's own saves. An id is any
/// value that displays as 1 to 255 bytes of text, such as a string, a number or a UUID.
///
/// [`Aggregate`] has an example.
pub struct Repository<A: Aggregate> {
    events: Events,
    aggregate: PhantomData<fn() -> A>,
}

impl<A: Aggregate> Inject for Repository<A> {
    fn needs(needs: &mut Needs) {
        needs.all.extend([
            Need::PerMessage("Repository"),
            Need::EventStore,
            Need::Aggregate(TypeKey::of::<A>(), A::NAME, A::Event::__WIRE.name),
            Need::Sends(A::Event::__derived()),
        ]);
    }

    fn inject(injector: &Injector) -> Result<Self, BoxError> {
        Sourcing::of(&injector.app)?;
        let events = Events::inject(injector)?;
        if let Some(transaction) = events.scope().savepoint() {
            transaction.include_messages();
        }
        Ok(Self { events, aggregate: PhantomData })
    }
}

impl<A: Aggregate> Repository<A> {
    /// Loads the aggregate. Returns `None` if its stream has no events.
    ///
    /// # Errors
    ///
    /// Fails if the id is invalid, if the store cannot be read, or if a stored event is missing or
    /// cannot be decoded.
    pub async fn load(&self, id: impl Display + Send) -> Result<Option<Root<A>>, BusError> {
        Ok(Some(self.load_or_default(id).await?).filter(|root| root.saved_version > 0))
    }

    /// Like [`load`](Self::load), but returns a new aggregate at version 0 in place of `None`.
    pub async fn load_or_default(&self, id: impl Display + Send) -> Result<Root<A>, BusError> {
        self.replay(Stream::new(A::NAME, id)?, u64::MAX).await
    }

    /// Loads the aggregate as it was at `version`. Returns `None` if its stream has not reached
    /// that version.
    pub async fn load_at(
        &self,
        id: impl Display + Send,
        version: u64,
    ) -> Result<Option<Root<A>>, BusError> {
        Ok(Some(self.replay(Stream::new(A::NAME, id)?, version).await?)
            .filter(|root| root.saved_version == version))
    }

    /// Rebuilds an aggregate up to the version `last`, starting from its snapshot if that is
    /// usable.
    async fn replay(&self, stream: Stream, last: u64) -> Result<Root<A>, BusError> {
        let Sourcing { backend, upcasters, .. } = Sourcing::of(self.events.scope().app())?;
        let scope = self.events.innermost()?.scope().clone();
        let mut root = Root::new(stream);
        let cached = match A::SNAPSHOTS.is_enabled() {
            true => backend.snapshot(&scope, &root.stream).await?,
            false => None,
        };
        root.snapshot_checksum = cached.as_ref().map_or(0, |cached| cached.checksum);
        if let Some(cached) = cached.filter(|cached| (1..=last).contains(&cached.version))
            && let [record] = &backend.read(&scope, &root.stream, cached.version - 1, 1).await?[..]
            && let Some(state) = snapshot::restore(&cached, record.id, upcasters)
        {
            root.state = state;
            root.saved_version = record.version;
            root.snapshot_version = record.version;
        }
        let stream = root.stream.clone();
        let wire = A::Event::__WIRE;
        let is_final = upcasters.find(wire.name, wire.version).is_none();
        loop {
            let before = root.saved_version;
            let mut outcome = Ok(());
            let limit = (last - before).min(REPLAY_PAGE_SIZE as u64) as usize;
            let mut visit = |stored: EventRef<'_>| {
                if outcome.is_ok() {
                    outcome = apply(&mut root, &stored, is_final, upcasters);
                }
            };
            backend.replay(&scope, &stream, before, limit, &mut visit).await?;
            outcome?;
            if root.saved_version - before < REPLAY_PAGE_SIZE as u64 {
                return Ok(root);
            }
        }
    }

    /// Appends the events that have been applied to `root`, and raises them for subscribers.
    ///
    /// The before-save subscribers run first.
    ///
    /// # Errors
    ///
    /// Fails with [`SaveError::VersionConflict`] if the stream has changed since the load.
    /// [`SaveError`] lists the other causes. After any error, `root` still has its unsaved events.
    pub async fn save(&self, root: &mut Root<A>) -> Result<(), SaveError> {
        if root.unsaved.is_empty() {
            return Ok(());
        }
        let sourcing = Sourcing::of(self.events.scope().app())?;
        let staged = self.write(&root.stream, root.saved_version, &root.unsaved).await?;
        let due = staged
            .causations
            .last()
            .and_then(|last| snapshot::take(root, last.id(), &sourcing.upcasters));
        if let Some(snapshot) = &due {
            sourcing
                .backend
                .save_snapshot(&staged.scope, &root.stream, snapshot, root.snapshot_checksum)
                .await?;
        }
        staged.scope.release()?;
        root.saved_version = root.version();
        if let Some(snapshot) = due {
            (root.snapshot_version, root.snapshot_checksum) = (snapshot.version, snapshot.checksum);
        }
        root.unsaved.clear();
        Ok(())
    }

    /// Appends events like [`save`](Self::save), without loading the aggregate. Returns the
    /// stream's new version.
    ///
    /// # Errors
    ///
    /// Fails like `save`. The version conflict occurs if the stream is not at the version
    /// `expected`.
    pub async fn append(
        &self,
        id: impl Display + Send,
        expected: u64,
        events: impl IntoIterator<Item = A::Event> + Send,
    ) -> Result<u64, SaveError> {
        let events: Vec<Arc<dyn Event>> =
            events.into_iter().map(|event| Arc::new(event) as _).collect();
        self.write(&Stream::new(A::NAME, id)?, expected, &events).await?.scope.release()?;
        Ok(expected + events.len() as u64)
    }

    /// Raises and appends `events` in a scope of their own. They are rolled back unless the caller
    /// releases that scope.
    async fn write(
        &self,
        stream: &Stream,
        expected: u64,
        events: &[Arc<dyn Event>],
    ) -> Result<StagedEvents, SaveError> {
        let sourcing = Sourcing::of(self.events.scope().app())?;
        let encoded: Vec<RawEvent> = events
            .iter()
            .map(|event| RawEvent::encode(&**event, A::Event::__WIRE))
            .collect::<Result<_, _>>()?;
        let staged =
            self.events.stage(events, A::Event::__derived()).await.map_err(Failure::typed)?;
        let scope = &*staged.scope;
        let with_ids = encoded
            .into_iter()
            .zip(&staged.causations)
            .map(|(event, causation)| (event, ids(causation)));
        let records =
            Record::sequence(stream, expected, with_ids, &sourcing.stamps.encode(&staged.stamps)?);
        if !sourcing.backend.append(scope, stream, expected, &records).await? {
            staged.scope.note_conflict();
            return Err(SaveError::VersionConflict(VersionConflict {
                aggregate: A::NAME,
                stream_id: stream.id.to_string(),
                expected,
            }));
        }
        sourcing.signal_commit(scope)?;
        Ok(staged)
    }
}

/// Applies the next stored event to `root`.
///
/// `is_final` means that no upcaster takes the event type's current name and version, so that an
/// event which is stored in that form can skip the upcasters.
fn apply<A: Aggregate>(
    root: &mut Root<A>,
    stored: &EventRef<'_>,
    is_final: bool,
    upcasters: &Upcasters,
) -> Result<(), BusError> {
    if stored.version != root.saved_version + 1 {
        let location = stored.record(&root.stream).location();
        let text = format!("the event before {location} is missing; restore it");
        return Err(BusError::new(ErrorKind::Database, text));
    }
    root.saved_version = stored.version;
    if is_final && let Some(event) = stored.decode_if_current::<A::Event>() {
        root.state.apply(&event);
        return Ok(());
    }
    for part in upcasters.apply(stored.record(&root.stream))? {
        root.state.apply(&part.typed::<A::Event>()?.event);
    }
    Ok(())
}

/// The message id, the correlation id and the causation id.
fn ids(causation: &CausationChain) -> (MessageId, MessageId, Option<MessageId>) {
    (causation.id(), causation.correlation_id(), causation.causation_id())
}

/// Writes events to a new stream without notifying any subscriber. Test scenarios use it to set up
/// an aggregate's history.
pub(crate) async fn append_without_publishing<A: Aggregate>(
    app: &AppRef,
    id: &str,
    events: Vec<A::Event>,
) -> Result<(), BoxError> {
    let sourcing = Sourcing::of(app)?;
    let stream = Stream::new(A::NAME, id)?;
    let with_ids = |event: &A::Event| {
        Ok((
            RawEvent::encode(event, A::Event::__WIRE)?,
            ids(&CausationChain::new(TypeKey::of::<A::Event>(), None)),
        ))
    };
    let records = Record::sequence(
        &stream,
        0,
        events.iter().map(with_ids).collect::<Result<Vec<_>, BusError>>()?,
        &bytes::Bytes::new(),
    );
    let unit = ProjectionUnit::new(app, A::Event::__derived(), &CancellationToken::new());
    if !sourcing.backend.append(&unit.scope, &stream, 0, &records).await? {
        return Err(format!("the stream `{}/{id}` has events already", A::NAME).into());
    }
    Ok(unit.commit().await?)
}

impl<A: Aggregate> Clone for Repository<A> {
    fn clone(&self) -> Self {
        Self { events: self.events.clone(), aggregate: PhantomData }
    }
}

impl<A: Aggregate> fmt::Debug for Repository<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Repository").field(&A::NAME).finish()
    }
}
