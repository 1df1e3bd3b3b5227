//! Publishes the toolkit's own events.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::scope::Waiting;
use super::{AfterCommit, AppRef};
use crate::message::descriptor::TypeKey;
use crate::message::{Envelope, Event, Lineage, Payload, Stamps};

pub(super) fn waiting<E: Event>(
    app: &AppRef,
    event: E,
    stamps: Stamps,
    lineage: impl FnOnce(TypeKey) -> Lineage,
) -> Waiting {
    let (ty, bus_index) = (E::__derived(), app.home_of(E::__derived()));
    Waiting::event(Envelope {
        ty,
        payload: Payload::Shared(Arc::new(event)),
        stamps,
        lineage: Arc::new(lineage(ty.key)),
        bus: Arc::clone(&app.buses[bus_index].name),
        bus_index,
        phase: None,
    })
}

/// Publishes an event of the worker whose stop signal is `shutdown`. Failures are only reported.
pub(crate) async fn from_worker<E: Event>(app: &AppRef, event: E, shutdown: &CancellationToken) {
    let after = AfterCommit::new(app.clone());
    after.add([waiting(app, event, Stamps::new(), |subject| {
        Lineage::in_worker(subject, shutdown.clone())
    })]);
    after.run().await;
}
