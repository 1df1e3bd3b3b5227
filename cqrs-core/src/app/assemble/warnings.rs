//! The warnings that can only be found once the whole app is wired.

use super::catalog::Catalog;
use crate::app::Fault;
use crate::app::error::Faults;
use crate::bus::AppInner;
use crate::registry::Site;
use crate::transport::LOCAL_FILE;
use crate::worker::default_transports::is_doubtful;

/// Warns of queued subscribers that a worker can tell apart only by their position in the source.
pub(super) fn unnamed_subscribers(app: &AppInner, catalog: &Catalog, faults: &mut Faults) {
    for spec in catalog.handlers.iter().filter(|spec| catalog.stored_names.contains_key(&spec.name))
    {
        let mut entries = app.buses.iter().flat_map(|bus| bus.entries.values());
        let is_queued = spec.options.transport.is_some()
            || spec.options.from_transport.is_some()
            || entries.any(|entry| {
                !entry.route.is_empty() && entry.handlers.iter().any(|one| *one.name == spec.name)
            });
        if is_queued {
            faults.warn(spec.site, format!(
                "the subscriber `{}` shares its name with another for the same event, so after a deploy a retry runs it again; give it one with `Subscription::name`",
                spec.name
            ));
        }
    }
}

/// Warns of queues that a default worker consumes, although they may belong to another program.
pub(super) fn doubtful_queues(app: &AppInner, build: Site, faults: &mut Faults) {
    let queues = app.transports.iter().filter(|one| one.is_consumed).flat_map(|one| &one.queue);
    for queue in queues.filter(|queue| is_doubtful(app, queue)) {
        faults.warn(build, format!(
            "transport `{}` gets only messages that this program does not handle, and its DSN names a group or a queue, so a worker takes them from there. If that is the receiver's, leave it out of the DSN; if it is this program's, give a subscriber `from_transport`",
            queue.name
        ));
    }
}

/// Returns the warnings that the listing shows in advance, but that are logged only when their case
/// first occurs.
pub(super) fn deferred(app: &AppInner, catalog: &Catalog, build: Site) -> Vec<Fault> {
    let queues = || app.transports.iter().filter(|one| one.is_consumed).flat_map(|one| &one.queue);
    let stamps = catalog.local_stamps.iter().filter(|_| queues().next().is_some());
    let mut warnings: Vec<_> =
        stamps.map(|(site, stamp)| Fault::new(*site, stamp.loss_warning())).collect();

    let host = app
        .shared_state
        .as_ref()
        .and_then(|shared_state| app.transport(shared_state.transport.as_deref()?));
    let is_in_file = host.is_some_and(|it| {
        it.capabilities.lacks_shared_state && it.shared_state().is_some_and(|it| it.does_io)
    });
    let is_used = !catalog.schedules.is_empty()
        || queues().any(|queue| queue.settings.rate_limit.is_some())
        || catalog
            .included_messages()
            .filter_map(|message| message.ty.wire())
            .any(|wire| wire.unique.is_some());
    if is_in_file && is_used {
        warnings.push(Fault::new(build, format!(
            "deduplication keys, rate limits and schedules are kept in `{LOCAL_FILE}` in the working directory, which spans only this machine; to span more, give the app a database, or a transport on SQL or Redis"
        )));
    }
    warnings
}
