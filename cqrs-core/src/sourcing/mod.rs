//! Aggregates that are stored as their events, and the projections that are built from those.

mod aggregate;
pub(crate) mod backend;
mod error;
pub(crate) mod projection;
mod repository;
mod snapshot;
mod store;
mod stored;
mod upcast;

use std::any::Any;
use std::sync::Arc;

use tokio::sync::watch;

pub use aggregate::{Aggregate, Root};
pub use error::{SaveError, VersionConflict};
pub use projection::ProjectionStatus;
pub use repository::Repository;
pub use snapshot::Snapshots;
pub use store::{EventStore, StoredEvents};
pub use stored::{RawEvent, Storable, Stored};

pub(crate) use repository::append_unheard;

use self::backend::Journal;
use self::projection::Projection;
use crate::bus::AppInner;
use crate::codec::upcast::Upcasters;
use crate::message::{BusError, ErrorKind};

/// An app's event store, and all that reads it.
pub(crate) struct Sourcing {
    pub(crate) journal: Arc<dyn Journal>,
    pub(crate) upcasters: Upcasters,
    pub(crate) projections: Vec<Arc<Projection>>,
    /// Changes when this process has committed events or a checkpoint.
    pub(crate) news: watch::Sender<()>,
}

impl Sourcing {
    pub(crate) fn of(app: &AppInner) -> Result<&Self, BusError> {
        let own = app.sourcing.as_deref().and_then(<dyn Any + Send + Sync>::downcast_ref);
        own.ok_or_else(|| BusError::new(ErrorKind::Misuse, "the app has no event store, since nothing takes a `Repository` or an `EventStore`, and it has no projection"))
    }
}
