//! Event sourcing: aggregates that are stored as their events, and projections that are built from
//! those events.
//!
//! - A handler loads and saves an [`Aggregate`] through a [`Repository`], inside its unit of work.
//! - [`EventStore`] reads committed events from outside a unit of work.
//! - `projection` applies committed events to read models, in a worker.
//! - `backend` stores the events, in the app's database or in memory.

mod aggregate;
pub(crate) mod backend;
#[cfg(feature = "console")]
mod check;
mod error;
pub(crate) mod projection;
mod repository;
mod rewrite;
mod scopes;
mod snapshot;
mod stamps;
mod store;
mod stored;
mod upcast;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::watch;

pub use aggregate::{Aggregate, Root};
pub use error::{SaveError, VersionConflict};
pub use projection::ProjectionStatus;
pub use repository::Repository;
pub use snapshot::Snapshots;
pub use store::{EventStore, StoredEvents};
pub use stored::{RawEvent, Storable, Stored};

pub(crate) use repository::append_without_publishing;
pub(crate) use stamps::StoredStampTypes;

use self::backend::{EventStoreBackend, Record};
use self::projection::Projection;
use crate::bus::{AppInner, Scope};
use crate::codec::upcast::Upcasters;
use crate::message::{BusError, ErrorKind};
use crate::transaction::Participant;

/// An app's event store, with the upcasters and the projections that read it.
pub(crate) struct Sourcing {
    pub(crate) backend: Arc<dyn EventStoreBackend>,
    pub(crate) upcasters: Upcasters,
    pub(crate) stamps: StoredStampTypes,
    pub(crate) projections: Vec<Arc<Projection>>,
    /// The aggregates that the app has a `Repository` of: each one's name, and that of its event.
    pub(crate) aggregates: BTreeMap<&'static str, &'static str>,
    /// Notified when this process has committed events or a checkpoint.
    pub(crate) commit_signal: watch::Sender<()>,
}

/// Wakes this process's projections and waiters when a unit of work has committed.
struct CommitSignal(watch::Sender<()>);

impl Participant for CommitSignal {
    fn after_commit(&self) {
        self.0.send_replace(());
    }
}

impl Sourcing {
    /// Decodes a record's stamps, and upcasts its event.
    fn open(&self, record: Record) -> Result<Vec<Stored<RawEvent>>, BusError> {
        self.upcasters.apply(self.with_stamps(record)?)
    }

    fn with_stamps(&self, record: Record) -> Result<Record, BusError> {
        let stamps =
            self.stamps.decode(&record.stamps_json).map_err(|it| record.undecodable(it))?;
        Ok(Record { stamps, ..record })
    }

    /// Notifies [`commit_signal`](Self::commit_signal) after a successful commit of `scope`.
    fn signal_commit(&self, scope: &Scope) -> Result<(), BusError> {
        scope.enlist(Arc::new(CommitSignal(self.commit_signal.clone())))
    }

    /// Returns the app's event store. Fails if the app has none.
    pub(crate) fn of(app: &AppInner) -> Result<&Self, BusError> {
        app.extensions.get().ok_or_else(|| BusError::new(ErrorKind::Misuse, "the app has no event store, since nothing takes a `Repository` or an `EventStore`, and it has no projection"))
    }
}
