//! Resolves the names given to a [`Worker`] to the transports, projections, schedules and workflows it runs.

use std::sync::Arc;

use super::Worker;
use super::default_transports::has_handler_for;
use crate::message::text::{printable, suggest};
use crate::message::{BusError, ErrorKind};
use crate::schedule::Schedule;
use crate::sourcing::Sourcing;
use crate::sourcing::projection::{self, Projection};
use crate::transport::Queue;
use crate::workflows::definition::{Workflow, Workflows};

impl Worker {
    pub(crate) fn chosen_schedules(&self) -> Result<Vec<Arc<Schedule>>, BusError> {
        let known = || self.all_schedules.iter().map(|schedule| schedule.name());
        if let Some(name) =
            self.schedules.iter().flatten().find(|name| known().all(|known| known != *name))
        {
            let text = format!(
                "the app has no schedule `{}`; {}",
                printable(name),
                suggest(name, known())
            );
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        let is_chosen = |schedule: &&Arc<Schedule>| {
            self.schedules
                .as_ref()
                .is_none_or(|names| names.iter().any(|name| name == schedule.name()))
        };
        Ok(self.all_schedules.iter().filter(is_chosen).cloned().collect())
    }

    pub(crate) fn chosen_projections(&self) -> Result<Vec<Arc<Projection>>, BusError> {
        match &self.projections {
            None => Ok(Sourcing::of(&self.app)
                .map(|sourcing| sourcing.projections.clone())
                .unwrap_or_default()),
            Some(names) => names
                .iter()
                .map(|name| projection::named(Sourcing::of(&self.app)?, name).cloned())
                .collect(),
        }
    }

    pub(crate) fn chosen_workflows(&self) -> Result<Vec<Arc<Workflow>>, BusError> {
        let Some(names) = &self.workflows else { return Ok(Workflows::all_of(&self.app).to_vec()) };
        names.iter().try_for_each(|name| Workflows::named(&self.app, name).map(drop))?;
        let is_chosen = |it: &&Arc<Workflow>| names.iter().any(|name| name == it.spec.name);
        Ok(Workflows::all_of(&self.app).iter().filter(is_chosen).cloned().collect())
    }

    /// Removes and returns the queues for which the app has no handler.
    pub(crate) fn remove_unhandled(&self, queues: &mut Vec<Arc<Queue>>) -> Vec<Arc<Queue>> {
        queues.extract_if(.., |queue| !has_handler_for(&self.app, queue)).collect()
    }

    /// The queues of the named transports, or by default of all but the failure transports.
    pub(crate) fn queues(&self) -> Result<Vec<Arc<Queue>>, BusError> {
        let all = &self.app.transports;
        let refuse = |text: String| BusError::new(ErrorKind::Routing, text);
        let mut queues = Vec::new();
        match &self.transports {
            None => queues.extend(
                all.iter()
                    .filter(|transport| transport.is_consumed)
                    .filter_map(|transport| transport.queue.clone())
                    .filter(|queue| queue.settings.workflow.is_none()),
            ),
            Some(names) => {
                for name in names {
                    let transport = self.app.transport(name).ok_or_else(|| {
                        let hint = suggest(name, all.iter().map(|known| &*known.name));
                        refuse(format!("the app has no transport `{}`; {hint}", printable(name)))
                    })?;
                    let queue = transport.queue.as_ref().ok_or_else(|| {
                        refuse(format!(
                            "transport `{name}` is `sync://`, so nothing waits in it; leave it out"
                        ))
                    })?;
                    if let Some(workflow) = queue.settings.workflow {
                        return Err(refuse(format!(
                            "`{name}` is a workflow's own queue; choose `{workflow}` among the workflows instead"
                        )));
                    }
                    if !queues.iter().any(|known| Arc::ptr_eq(known, queue)) {
                        queues.push(Arc::clone(queue));
                    }
                }
            }
        }
        if queues.is_empty()
            && self.tuning.relay_only.is_empty()
            && !self.limits.until_empty
            && self.chosen_projections()?.is_empty()
            && self.chosen_schedules()?.is_empty()
            && self.chosen_workflows()?.is_empty()
        {
            return Err(refuse("the worker has no transport to take from; route a message to one, as with `#[as_message(transport = \"async\")]`".to_owned()));
        }
        Ok(queues)
    }
}
