//! Checks a message that will be handled later, and works out in which phases it is due.
//!
//! What can be checked is checked now, so that the error reaches the line that sent the message.

use crate::bus::outbound::routing::Route;
use crate::bus::unit_of_work::{Deferred, Parent};
use crate::bus::wiring::{AppInner, Entry};
use crate::message::{BusError, Envelope, ErrorKind, MessageKind, Phase, Reply};

/// Prepares an event or a command for its unit of work.
#[inline(always)]
pub(crate) fn defer(app: &AppInner, envelope: Envelope) -> Result<Deferred, BusError> {
    let entry = app.entry_of(&envelope);
    let is_routed = entry.is_routed(&envelope.parts.stamps);
    if is_routed || entry.handlers.is_empty() {
        let runs_here = check(app, entry, &envelope)?;
        if envelope.kind() != MessageKind::Event {
            return Ok(Deferred {
                is_due_before_commit: !runs_here || entry.starts_workflow,
                ..Deferred::new(envelope)
            });
        }
    }
    Ok(match envelope.kind() {
        MessageKind::Event => raised(entry, envelope, is_routed),
        _ => Deferred::new(envelope),
    })
}

/// Fails if the message has nowhere to go. Otherwise tells whether it is handled in this process.
fn check(app: &AppInner, entry: &Entry, envelope: &Envelope) -> Result<bool, BusError> {
    let route = Route::find(app, entry, &envelope.parts.stamps)?;
    let refuses_unheard = app.policy.refuse_unheard_events && !envelope.parts.ty.is_built_in();
    match envelope.kind() {
        MessageKind::Event
            if refuses_unheard && entry.is_unheard() && route.queue_names().is_empty() =>
        {
            Err(unheard(envelope))
        }
        MessageKind::Command | MessageKind::Query
            if route.runs_here() && entry.handlers.is_empty() =>
        {
            Err(no_handler(envelope))
        }
        _ => Ok(route.runs_here()),
    }
}

/// Adds a message to its sender's unit of work. The reply names the transports that it will go to.
pub(crate) fn defer_to(parent: &Parent, envelope: Envelope) -> Result<Reply, BusError> {
    let app = parent.scope.app();
    let route = Route::find(app, app.entry_of(&envelope), &envelope.parts.stamps)?;
    let reply = envelope.parts.ty.placeholder().with_transports(route.queue_names());
    parent.add([defer(app, envelope)?.into()])?;
    Ok(reply)
}

/// Like [`defer`], for an event that goes into the event store, and so needs no subscriber.
pub(crate) fn raise_stored(app: &AppInner, envelope: Envelope) -> Result<Deferred, BusError> {
    let entry = app.entry_of(&envelope);
    Route::find(app, entry, &envelope.parts.stamps)?;
    let is_routed = entry.is_routed(&envelope.parts.stamps);
    Ok(raised(entry, envelope, is_routed))
}

#[inline(always)]
fn raised(entry: &Entry, mut envelope: Envelope, is_routed: bool) -> Deferred {
    let is_due_before_save = entry.is_due_before_save;
    let is_due_before_commit = entry.is_due_before_commit || is_routed;
    // An event without subscribers still passes through the middleware once.
    let is_due_after_commit = entry.first_after_commit < entry.handlers.len()
        || !(is_due_before_save || is_due_before_commit);
    envelope.parts.phase = Some(Phase::AfterCommit);
    Deferred {
        is_due_before_save,
        is_due_before_commit,
        is_due_after_commit,
        ..Deferred::new(envelope)
    }
}

#[cold]
pub(crate) fn no_handler(envelope: &Envelope) -> BusError {
    let text = format!(
        "the bus `{}` has no handler for `{}`; check `only_modules` and the handler's `bus`, and \
         if the handler is in a crate that the program never names, add `use that_crate as _;`",
        envelope.bus(),
        envelope.name()
    );
    BusError::new(ErrorKind::NoHandler, text)
}

#[cold]
pub(crate) fn unheard(envelope: &Envelope) -> BusError {
    let text = format!(
        "nobody hears `{}` on the bus `{}`, and the app refuses such events; add a subscriber, and \
         if it is in a crate that the program never names, add `use that_crate as _;`",
        envelope.name(),
        envelope.bus()
    );
    BusError::new(ErrorKind::Unheard, text)
}
