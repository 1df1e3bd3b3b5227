//! The part of the debug listing that describes schedules.

use serde::Serialize;

use super::{HandlerView, Registry};
use crate::app::assemble::catalog::Catalog;
use crate::message::MessageKind;
use crate::registry::Target;
use crate::registry::spec::Missed;
use crate::schedule::ScheduleStatus;

#[derive(Clone, Debug, Serialize)]
pub(super) struct ScheduleView {
    pub(super) when: &'static str,
    pub(super) in_words: Option<&'static str>,
    pub(super) missed: Missed,
    pub(super) message: &'static str,
    #[serde(skip)]
    pub(super) path: (MessageKind, &'static str),
    #[serde(flatten)]
    pub(super) function: HandlerView,
    /// The last and the next run. Only the console fills this in, because it has to be fetched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) runs: Option<ScheduleStatus>,
}

impl ScheduleView {
    pub(super) fn all(catalog: &Catalog) -> Vec<Self> {
        let each = catalog.schedules.iter().filter_map(|spec| {
            let (timing, ty) = match spec.target {
                Target::Message(ty) => (spec.options.schedule?, ty),
                Target::Trait(_) => return None,
            };
            Some(Self {
                when: timing.shown,
                in_words: timing.words,
                missed: timing.missed,
                message: ty.name(),
                path: (ty.kind, ty.key.path()),
                function: HandlerView { phase: None, ..HandlerView::new(spec, catalog) },
                runs: None,
            })
        });
        each.collect()
    }
}

impl Registry {
    /// Adds the last and the next run to each schedule. `runs` is in the order of the schedules.
    pub(crate) fn with_runs(mut self, runs: Vec<ScheduleStatus>) -> Self {
        self.schedules.iter_mut().zip(runs).for_each(|(view, runs)| view.runs = Some(runs));
        self
    }
}
