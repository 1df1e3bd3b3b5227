//! Replays the live instances of workflows with this program's code.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::Report;
use crate::bus::AppRef;
use crate::message::MessageId;
use crate::transaction::jobs::Jobs;
use crate::transaction::jobs::workflows::{InstanceRecord, Known, Mail};
use crate::transport::TransportResult;
use crate::workflows::WorkflowState;
use crate::workflows::definition::{Workflow, Workflows};
use crate::workflows::history::Message;
use crate::workflows::replay::{Execution, Mode};

/// How many instances are read at once, so that their reads share round trips.
const CONCURRENCY: usize = 32;
/// How many of an instance's unread events are decoded.
const MAX_MAIL: usize = 10_000;

pub(super) async fn check(
    app: &AppRef,
    ignored: &[String],
    report: &mut Report,
) -> TransportResult<()> {
    let Some(jobs) = &app.jobs else { return Ok(()) };
    if !jobs.with_workflows(|store| async move { store.may_have_instances().await }).await? {
        return Ok(());
    }
    for state in WorkflowState::ALL.into_iter().filter(|state| !state.has_ended()) {
        let mut after = Some(MessageId::NIL);
        while let Some(last) = after {
            let mut page = jobs
                .with_workflows(|store| async move { store.in_state(state, last).await })
                .await?;
            after = page.last().map(|record| record.id);
            page.retain(|record| !ignored.contains(&record.workflow));
            let each = |record: InstanceRecord| async {
                fault_of(app, jobs, &record).await.map(|fault| (record, fault))
            };
            let mut checked = stream::iter(page).map(each).buffered(CONCURRENCY);
            while let Some((InstanceRecord { id, workflow, key, .. }, fault)) =
                checked.next().await.transpose()?
            {
                report.instances += 1;
                if let Some(why) = fault {
                    report.add(
                        format!("instances of the workflow `{workflow}`"),
                        format!("{id} {key}: {why}"),
                    );
                }
            }
        }
    }
    Ok(())
}

async fn fault_of(
    app: &AppRef,
    jobs: &Arc<Jobs>,
    record: &InstanceRecord,
) -> TransportResult<Option<String>> {
    let Ok(workflow) = Workflows::named(app, &record.workflow) else {
        return Ok(Some("this program has no such workflow; keep it until its instances have ended, or pass `--ignore-workflows`".to_owned()));
    };
    let Some((record, rows)) = jobs.load_instance(record.id, Known::Nothing).await? else {
        return Ok(None);
    };
    let fault = obstacle(
        app,
        workflow,
        &Execution::replay(app, workflow, record.run, &rows, jobs.now(), Mode::Check),
    );
    if fault.is_some() || !record.has_mail {
        return Ok(fault);
    }
    let mail = jobs
        .with_workflows(|store| async move { store.mail(record.id, None, MAX_MAIL).await })
        .await?;
    Ok(mail.iter().filter(|mail| mail.is_event()).find_map(|mail| unreadable(workflow, mail)))
}

/// Why the instance would be parked: now, or when it gets to a step that this program cannot run.
fn obstacle(app: &AppRef, workflow: &Workflow, execution: &Execution) -> Option<String> {
    execution.fault().or_else(|| {
        let entries =
            execution.step_types().into_iter().map(|ty| app.buses[app.bus_for(ty)].entry(ty));
        let lacking = entries
            .filter(|entry| entry.handlers.is_empty() && entry.route.is_empty())
            .map(|entry| entry.ty.name())
            .min()?;
        Some(format!(
            "`{}` has yet to run `{lacking}`, which has neither a handler nor a route",
            workflow.spec.name
        ))
    })
}

fn unreadable(workflow: &Workflow, mail: &Mail) -> Option<String> {
    let Ok(event) = serde_json::from_str::<Message>(&mail.body) else {
        return Some(format!("its {} cannot be read", mail.kind));
    };
    match workflow.awaited(&event.name) {
        Some(ty) => event.decode(ty, &workflow.upcasters).err(),
        None => Some(format!(
            "it has an unread `{}`, which no `Wait` takes; if that was renamed, give the old name as an `alias`",
            event.name
        )),
    }
}
