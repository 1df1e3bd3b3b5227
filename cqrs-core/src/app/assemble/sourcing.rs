//! Checks the app's aggregates and projections, and wires them to the event store.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::watch;

use super::catalog::Catalog;
use crate::app::error::Faults;
use crate::app::registration::HandlerSpec;
use crate::bus::Handler;
use crate::codec::upcast::Upcasters;
use crate::message::text::printable;
use crate::registry::{Need, Needs, Site, Target};
use crate::sourcing::Sourcing;
use crate::sourcing::backend::{EventStoreBackend, is_valid_name};
use crate::sourcing::projection::Projection;

/// Groups the functions into projections. `functions` has the handler of each of
/// `catalog.projections`, in that order.
pub(super) fn assemble(
    backend: Arc<dyn EventStoreBackend>,
    upcasters: Upcasters,
    catalog: &Catalog,
    functions: Vec<Arc<Handler>>,
    aggregates: BTreeMap<&'static str, &'static str>,
    faults: &mut Faults,
) -> Sourcing {
    let mut projections = BTreeMap::new();
    for (spec, handler) in catalog.projections.iter().zip(functions) {
        let Some(name) = spec.options.projection else { continue };
        let empty = Projection { name, functions: Vec::new(), reset: None };
        add_function(projections.entry(name).or_insert(empty), spec, handler, faults);
    }
    for spec in &catalog.projections {
        if spec.options.projection.is_some_and(|name| projections[name].functions.is_empty()) {
            faults.add(
                spec.site,
                format!(
                    "`{}` resets a projection that has no other function; check its `name`",
                    spec.name
                ),
            );
        }
    }
    Sourcing {
        backend,
        upcasters,
        stamps: catalog.stored_stamps.clone(),
        projections: projections.into_values().map(Arc::new).collect(),
        aggregates,
        commit_signal: watch::Sender::new(()),
    }
}

/// Adds an event function or the reset function to `projection`.
fn add_function(
    projection: &mut Projection,
    spec: &HandlerSpec,
    handler: Arc<Handler>,
    faults: &mut Faults,
) {
    if !is_valid_name(projection.name) {
        faults.add(
            spec.site,
            format!("the projection of `{}` needs a name of at most 255 bytes", spec.name),
        );
    }
    if let Some(sent) = spec
        .needs
        .sends()
        .find(|ty| ty.kind != crate::MessageKind::Query)
        .filter(|_| spec.needs.aggregates().next().is_none())
    {
        faults.add(
            spec.site,
            format!(
                "`{}` cannot send `{}`, since a rebuild would send it again; use a subscriber",
                spec.name,
                sent.name()
            ),
        );
    }
    match spec.target {
        Target::Message(ty) if let Some(wire) = ty.wire() => {
            projection.functions.push((wire, handler))
        }
        _ => {
            if let Some(other) = projection.reset.replace(handler) {
                faults.add(
                    spec.site,
                    format!(
                        "`{}` and `{}` both reset the projection `{}`; keep one",
                        other.name, spec.name, projection.name
                    ),
                );
            }
        }
    }
}

/// Reports invalid aggregate names, and two aggregates with one name, which would share their
/// streams. Returns each aggregate's name with that of its event.
pub(super) fn check_aggregates<'a>(
    dependents: impl Iterator<Item = (Site, &'a Needs)>,
    faults: &mut Faults,
) -> BTreeMap<&'static str, &'static str> {
    let mut names = BTreeMap::new();
    for (site, needs) in dependents {
        for (key, name, event) in needs.aggregates() {
            let (first, _) = *names.entry(name).or_insert((key, event));
            if first.id != key.id {
                faults.add(site, format!("`{}` and `{}` both have the `NAME` \"{}\", and would share their streams; change one", first.path(), key.path(), printable(name)));
            } else if !is_valid_name(name) {
                faults.add(
                    site,
                    format!("the `NAME` of `{}` must have 1 to 255 bytes, and no NUL", key.path()),
                );
            }
        }
    }
    names.into_iter().map(|(name, (_, event))| (name, event)).collect()
}

pub(super) fn needs_store(needs: &Needs) -> bool {
    needs.all.iter().any(|need| matches!(need, Need::EventStore))
}
