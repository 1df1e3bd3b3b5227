//! Lists the instances of workflows, and shows one with its timeline.

use serde::Serialize;

use crate::bus::AppInner;
use crate::message::BusError;
use crate::message::text::suggest;
use crate::transaction::jobs::workflows::{InstanceFilter, InstanceRecord, Known};
use crate::transaction::jobs::{StuckCount, store_failed};
use crate::workflows::history::{Progress, timeline};
use crate::workflows::{Instance, WorkflowState, WorkflowStatus};

/// Reads a state as people type it.
pub(crate) fn parse_state(text: &str) -> Result<WorkflowState, String> {
    let name = text.trim().to_lowercase().replace(['-', ' '], "_");
    let found = WorkflowState::ALL.into_iter().find(|state| state.as_str() == name);
    found.ok_or_else(|| {
        format!("it is no state; {}", suggest(&name, WorkflowState::ALL.map(WorkflowState::as_str)))
    })
}

/// Up to `most` of the newest instances that match, and whether there are more.
pub(crate) async fn list(
    app: &AppInner,
    filter: InstanceFilter,
    most: usize,
) -> Result<(Vec<InstanceRecord>, bool), BusError> {
    let jobs = app.jobs_for("a workflow")?;
    let found = jobs.with_workflows(|store| async move {
        match store.may_have_instances().await? {
            true => store.list(&filter, most + 1).await,
            false => Ok(Vec::new()),
        }
    });
    let mut found = found.await.map_err(store_failed)?;
    let has_more = found.len() > most;
    found.truncate(most);
    found.retain(|record| jobs.is_current(record));
    Ok((found, has_more))
}

/// Counts the instances that wait for an operator.
pub(crate) async fn stuck(app: &AppInner) -> Result<Vec<StuckCount>, BusError> {
    let counts = app.jobs_for("a workflow")?.with_workflows(|store| async move {
        if store.may_have_instances().await? { store.stuck_counts().await } else { Ok(Vec::new()) }
    });
    counts.await.map_err(store_failed)
}

#[derive(Serialize)]
pub(crate) struct InstanceView {
    #[serde(flatten)]
    pub(crate) status: WorkflowStatus,
    pub(crate) timeline: Vec<timeline::Moment>,
}

pub(crate) async fn show(app: &AppInner, instance: &Instance) -> Result<InstanceView, BusError> {
    let (record, rows) = instance.load(Known::Nothing).await?;
    let status = WorkflowStatus::new(record, Some(&Progress::of(&rows)));
    Ok(InstanceView { status, timeline: timeline::of(app, &rows) })
}
