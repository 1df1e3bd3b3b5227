//! Decides where an app keeps the records of its jobs, and wires its failure handlers.

use std::collections::HashMap;
use std::sync::Arc;

use super::catalog::Catalog;
use crate::app::error::Faults;
use crate::bus::{AppInner, Handler};
use crate::codec::header;
use crate::registry::Target;
use crate::telemetry::metrics;
use crate::transaction::AppDatabase;
#[cfg(feature = "_sql")]
use crate::transaction::jobs::SqlJobStore;
use crate::transaction::jobs::{Jobs, JobsConfig, Retention, SentObserver, Store};
use crate::transport::Endpoint;
use crate::worker::failed::FailureHandlers;

fn is_in_memory(transport: &Endpoint) -> bool {
    transport.queue.is_none() || transport.capabilities.memory.is_some()
}

/// The records are in `database`, or else in memory if all queues are. Otherwise the app has no jobs.
pub(super) fn open(
    app: &AppInner,
    database: Option<Arc<AppDatabase>>,
    retention: Retention,
) -> Option<Arc<Jobs>> {
    let is_reachable = |transport: &&Endpoint| {
        let is_local = |queue| database.as_ref().is_some_and(|it| !it.relays_to(queue));
        is_in_memory(transport) || transport.queue.as_deref().is_some_and(is_local)
    };
    let withdrawers = app
        .transports
        .iter()
        .filter(is_reachable)
        .filter(|it| it.queue.as_ref().is_some_and(|queue| queue.settings.workflow.is_none()))
        .filter_map(|it| it.capabilities.withdrawer.clone());
    let withdrawers = withdrawers.collect();
    let queues: Vec<_> =
        app.transports.iter().filter_map(|transport| transport.queue.clone()).collect();
    let timers = |it: &Endpoint| {
        it.queue.as_ref()?.settings.workflow.zip(it.capabilities.withdrawer.clone())
    };
    let store = match database {
        #[cfg(feature = "_sql")]
        Some(database) => Store::Sql(Arc::new(SqlJobStore::new(database, retention))),
        _ => app
            .transports
            .iter()
            .all(is_in_memory)
            .then(|| Store::in_memory(retention, queues.clone()))?,
    };
    let shared_states = app.transports.iter().filter_map(Endpoint::shared_state);
    Some(Jobs::new(JobsConfig {
        store,
        retention,
        clock: app.clock.clone(),
        namespace: app.namespace.clone(),
        queues,
        withdrawers,
        timers: app.transports.iter().filter_map(timers).collect(),
        shared_states: shared_states.chain(app.shared_state.clone()).collect(),
        on_sent: sent_observer(app),
    }))
}

fn sent_observer(app: &AppInner) -> SentObserver {
    let (types, recorder) = (app.on_wire.clone(), app.recorder.clone());
    Box::new(move |queue, message| {
        let ty = message.packet.header(header::TYPE).and_then(|name| types.get(name));
        metrics::SENT.count(ty.map_or(metrics::UNKNOWN, |ty| ty.name()), &queue.name);
        if let Some((recorder, ty)) = recorder.as_ref().zip(ty) {
            recorder.sent(queue, ty, message);
        }
    })
}

/// `functions` has the handler of each of `catalog.failure_handlers`, in that order.
pub(super) fn failure_handlers(
    catalog: &Catalog,
    functions: Vec<Arc<Handler>>,
    faults: &mut Faults,
) -> FailureHandlers {
    let mut all = HashMap::new();
    for (spec, handler) in catalog.failure_handlers.iter().zip(functions) {
        let Target::Message(ty) = spec.target else { continue };
        if let Some(other) = all.insert(ty.key.id, handler) {
            let text = format!(
                "`{}` and `{}` both handle the failures of `{}`; keep one",
                other.name,
                spec.name,
                ty.name()
            );
            faults.add(spec.site, text);
        }
    }
    FailureHandlers(all)
}
