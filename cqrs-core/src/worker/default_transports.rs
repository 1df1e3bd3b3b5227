//! Decides which transports a worker consumes if it is given none.

use crate::bus::{AppInner, Entry};
use crate::ready_made::Redispatch;
use crate::transport::Queue;

/// Whether the app has a handler for any message that it can expect in `queue`. If not, the queue
/// belongs to another program, whose messages this one must not take.
pub(crate) fn has_handler_for(app: &AppInner, queue: &Queue) -> bool {
    if let Some(topic) = &queue.settings.topic {
        return topic.subscriber.is_some();
    }
    queue.settings.workflow.is_some() || expects_handled(app, queue, queue.settings.names_readers)
}

/// Whether the app consumes `queue` only because its DSN names a Redis group or an AMQP queue,
/// while it handles nothing that it routes there. That group or queue may really belong to the
/// receiver.
pub(crate) fn is_doubtful(app: &AppInner, queue: &Queue) -> bool {
    queue.settings.names_readers
        && has_handler_for(app, queue)
        && !expects_handled(app, queue, false)
}

/// Whether the app handles a message that it expects in `queue`.
///
/// An app expects the messages that it routes there, and those that a subscriber's `transport` or
/// `from_transport` asks for. If it routes nothing there, it expects anything, from other programs
/// or through `Via` stamps. If the queue `is_subscription` to a stream or an exchange, the app also
/// expects the types that it does not route, since other programs may publish those.
fn expects_handled(app: &AppInner, queue: &Queue, is_subscription: bool) -> bool {
    let name = &*queue.name;
    let is_known = |entry: &&Entry| {
        entry.ty.why_unroutable().is_none()
            && app.on_wire.get(entry.ty.name()).is_some_and(|ty| ty.key.id == entry.ty.key.id)
    };
    let entries = app.buses.iter().flat_map(|bus| bus.entries.values()).filter(is_known);
    // Every app handles `Redispatch`, so it counts only if nothing else is routed to the queue.
    let (forwarded, entries): (Vec<&Entry>, Vec<&Entry>) =
        entries.partition(|entry| entry.ty.key.is::<Redispatch>());
    let is_routed_here =
        |entry: &&Entry| entry.route.iter().any(|at| *app.transports[*at].name == *name);
    let has_routes = entries.iter().any(is_routed_here);

    let is_asked_for = |entry: &Entry| {
        let options = entry.handlers.iter().map(|handler| &handler.options);
        options.flat_map(|it| it.transport.iter().chain(&it.from_transport)).any(|it| it == name)
    };
    let is_expected = |entry: &&Entry| {
        !has_routes
            || is_routed_here(entry)
            || is_asked_for(entry)
            || (is_subscription && entry.route.is_empty())
    };
    entries.iter().any(|entry| entry.is_handled_from(name) && is_expected(entry))
        || (!has_routes && forwarded.iter().any(is_routed_here))
}
