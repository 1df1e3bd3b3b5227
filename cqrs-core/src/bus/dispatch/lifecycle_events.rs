//! Publishes the toolkit's own events.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::bus::unit_of_work::scope::Waiting;
use crate::bus::{AfterCommit, AppRef};
use crate::message::descriptor::TypeKey;
use crate::message::{CausationChain, Envelope, Event, Payload, Stamps};

pub(crate) fn waiting<E: Event>(
    app: &AppRef,
    event: E,
    stamps: Stamps,
    causation: impl FnOnce(TypeKey) -> CausationChain,
) -> Waiting {
    let (ty, bus_index) = (E::__derived(), app.home_of(E::__derived()));
    Waiting::event(Envelope {
        ty,
        payload: Payload::Shared(Arc::new(event)),
        stamps,
        causation: Arc::new(causation(ty.key)),
        bus: Arc::clone(&app.buses[bus_index].name),
        bus_index,
        phase: None,
    })
}

/// Publishes an event of the worker whose stop signal is `shutdown`. Failures are only reported.
pub(crate) async fn from_worker<E: Event>(app: &AppRef, event: E, shutdown: &CancellationToken) {
    let after = AfterCommit::new(app.clone());
    after.add([waiting(app, event, Stamps::new(), |subject| {
        CausationChain::in_worker(subject, shutdown.clone())
    })]);
    after.run().await;
}
