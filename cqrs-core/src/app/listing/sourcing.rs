//! The part of the debug listing that describes projections and upcasters.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::HandlerView;
use crate::app::assemble::catalog::Catalog;
use crate::message::MessageType;
use crate::registry::Target;

#[derive(Clone, Debug, Serialize)]
pub(super) struct ProjectionView {
    pub(super) name: &'static str,
    pub(super) functions: Vec<FunctionView>,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct FunctionView {
    /// The event that the function takes, or `None` for the reset function.
    pub(super) event: Option<&'static str>,
    #[serde(flatten)]
    pub(super) handler: HandlerView,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct UpcasterView {
    pub(super) name: &'static str,
    pub(super) file: &'static str,
    pub(super) line: u32,
    /// The name and the version of the upcaster's input.
    pub(super) from: (&'static str, u32),
    /// The name and the version of its output.
    pub(super) to: (&'static str, u32),
}

impl ProjectionView {
    pub(super) fn all(catalog: &Catalog) -> Vec<Self> {
        let mut by_name: BTreeMap<&str, Vec<FunctionView>> = BTreeMap::new();
        for spec in &catalog.projections {
            let (Some(name), Target::Message(ty)) = (spec.options.projection, spec.target) else {
                continue;
            };
            by_name.entry(name).or_default().push(FunctionView {
                event: ty.wire().map(|wire| wire.name),
                handler: HandlerView::new(spec, catalog),
            });
        }
        by_name.into_iter().map(|(name, functions)| Self { name, functions }).collect()
    }
}

impl UpcasterView {
    pub(super) fn all(catalog: &Catalog) -> Vec<Self> {
        let views = catalog.upcasters.iter().map(|(site, upcaster)| Self {
            name: upcaster.function,
            file: site.file,
            line: site.line,
            from: (upcaster.name, upcaster.version),
            to: upcaster.output(),
        });
        let mut all: Vec<_> = views.collect();
        all.sort_by_key(|view| view.from);
        all
    }
}

/// The names of the projections that take `ty`.
pub(super) fn projections_of(ty: &MessageType, catalog: &Catalog) -> Vec<&'static str> {
    let functions = catalog
        .projections
        .iter()
        .filter(|spec| matches!(spec.target, Target::Message(own) if own.key.id == ty.key.id));
    functions
        .filter_map(|spec| spec.options.projection)
        .collect::<BTreeSet<&str>>()
        .into_iter()
        .collect()
}
