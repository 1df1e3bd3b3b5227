//! Pauses and resumes transports. The state that workers share keeps which are paused, and each worker
//! reads that together with the stop signal.

use crate::bus::AppInner;
use crate::message::text::{printable, suggest};
use crate::message::{BusError, ErrorKind};
use crate::transport::{Queue, Signals};

fn stored_name(app: &AppInner, queue: &Queue) -> String {
    [app.namespace.as_deref().unwrap_or_default(), &queue.identity()].concat()
}

pub(crate) async fn set(app: &AppInner, transport: &str, is_paused: bool) -> Result<(), BusError> {
    let queues = || app.transports.iter().filter_map(|one| one.queue.as_deref());
    let queue = queues().find(|queue| *queue.name == *transport);
    let Some((queue, shared_state)) = queue.zip(app.shared_state.as_ref()) else {
        let hint = suggest(transport, queues().map(|queue| &*queue.name));
        let text = format!(
            "the app has no transport with a queue that is called `{}`; {hint}",
            printable(transport)
        );
        return Err(BusError::new(ErrorKind::Routing, text));
    };
    let stored = shared_state.set_paused(stored_name(app, queue), is_paused).await;
    stored.map_err(|error| shared_state.failed("did not take the signal", error))?;
    queue.set_paused(is_paused);
    Ok(())
}

/// Reads what operators have told the workers, and tells each of the app's queues whether it is paused.
pub(crate) async fn read_signals(app: &AppInner) -> Result<Signals, BusError> {
    let Some(shared_state) = &app.shared_state else { return Ok(Signals::default()) };
    let queues = app.transports.iter().filter_map(|one| one.queue.as_deref());
    let readers: Vec<_> = queues.map(|queue| (queue, queue.pause_reader())).collect();
    let signals = shared_state
        .signals()
        .await
        .map_err(|error| shared_state.failed("cannot be read", error))?;
    for (queue, adopt) in readers {
        adopt(!signals.paused.is_empty() && signals.paused.contains(&stored_name(app, queue)));
    }
    Ok(signals)
}
