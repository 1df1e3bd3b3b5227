//! Collects and checks the app's upcasters, which convert old versions of messages as they are
//! read.

use super::catalog::Catalog;
use crate::app::error::Faults;
use crate::codec::upcast::Upcasters;
use crate::message::text::short_type;
use crate::registry::spec::UpcasterSpec;

/// Builds the app's upcasters. A faulty upcaster fails the build if the app has an event store,
/// which depends on it. Queues can do without it, so otherwise it is only a warning.
pub(super) fn assemble(catalog: &Catalog, has_event_store: bool, faults: &mut Faults) -> Upcasters {
    let all = catalog.upcasters.iter().map(|(_, upcaster)| *upcaster);
    let upcasters = Upcasters::new(all, catalog.wires.clone());
    for &(site, upcaster) in &catalog.upcasters {
        let UpcasterSpec { function, name, version, .. } = *upcaster;
        for why in problems(catalog, &upcasters, upcaster) {
            let text =
                format!("the upcaster `{function}` takes `{name}` in version {version}, {why}");
            if has_event_store { faults.add(site, text) } else { faults.warn(site, text) }
        }
    }
    upcasters
}

/// Describes what is wrong with `upcaster`: a duplicate, an input that is not outdated, or a cycle.
fn problems(
    catalog: &Catalog,
    upcasters: &Upcasters,
    upcaster: &'static UpcasterSpec,
) -> Vec<String> {
    let UpcasterSpec { function, name, version, .. } = *upcaster;
    let duplicate = upcasters.find(name, version).filter(|first| first.function != function);
    let mut problems: Vec<String> = duplicate
        .iter()
        .map(|first| format!("and so does `{}`; keep one", first.function))
        .collect();
    let mut chain = std::iter::successors(Some(upcaster), |last| {
        upcasters.find(last.output().0, last.output().1)
    });
    let mut wires = catalog.included_messages().filter_map(|message| message.ty.wire());
    if let Some(current) = wires.find(|wire| wire.name == name && wire.version <= version) {
        problems.push(format!(
            "which is not older than `{}`; give that `#[as_message(version = {})]`",
            short_type(current.key.path()),
            version.saturating_add(1)
        ));
    } else if chain.nth(catalog.upcasters.len()).is_some() {
        problems.push(
            "and its results never stop being upcast; let it return a later version".to_owned(),
        );
    }
    problems
}
