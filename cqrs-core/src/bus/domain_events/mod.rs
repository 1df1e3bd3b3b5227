//! The ways in which events enter a unit of work: from a handler, an entity or an event source.

mod defer;
mod events;
mod recorded;
mod sources;

pub use events::Events;
pub use recorded::{RecordedEvents, RecordsEvents};
pub use sources::EventSource;

pub(crate) use defer::{defer, defer_to, no_handler, raise_stored, unheard};
pub(crate) use sources::{EventSources, SourceGuard};
