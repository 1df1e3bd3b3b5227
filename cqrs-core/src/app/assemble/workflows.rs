//! Checks the app's workflows, and wires each to its handlers and its queue.

use std::sync::Arc;

use super::catalog::Catalog;
use super::handler_names::EXECUTABLE_FINGERPRINT;
use crate::app::error::Faults;
use crate::app::registration::HandlerSpec;
use crate::bus::AppInner;
use crate::message::text::{MAX_NAME_BYTES, fingerprint};
use crate::message::{MessageKind, Phase};
use crate::registry::spec::HandlerOptions;
use crate::registry::{Needs, Site, Target};
use crate::transaction::jobs::workflows::queue_of;
use crate::workflows::definition::{Workflow, WorkflowSpec, Workflows};
use crate::workflows::intake;

pub(super) fn handlers(
    site: Site,
    spec: &Arc<WorkflowSpec>,
) -> impl Iterator<Item = HandlerSpec> + use<> {
    let (name, doc) = (spec.name, spec.doc);
    intake::handlers(spec).into_iter().map(move |(ty, phase, body)| HandlerSpec {
        // A subscriber's name is stored with the events that it has handled.
        name: match (ty.kind, phase) {
            (MessageKind::Event, Phase::AfterCommit) => format!("workflow {name} ({})", ty.name()),
            (MessageKind::Event, _) => format!("workflow {name} ({}, {phase})", ty.name()),
            _ => format!("workflow {name}"),
        },
        doc,
        site,
        target: Target::Message(ty),
        options: HandlerOptions { phase, workflow: Some(name), ..HandlerOptions::default() },
        needs: Needs::default(),
        mentions: &[],
        body,
    })
}

pub(super) fn assemble(app: &AppInner, catalog: &Catalog, faults: &mut Faults) -> Workflows {
    for pair in catalog.workflows.windows(2).filter(|pair| pair[0].1.name == pair[1].1.name) {
        let text = format!(
            "this workflow and the one at {} are both called `{}`, and would take each other's instances; give one another `name`",
            pair[0].0, pair[0].1.name
        );
        faults.add(pair[1].0, text);
    }
    let queues: Vec<_> =
        app.transports.iter().filter_map(|transport| transport.queue.clone()).collect();
    let mut all = Vec::new();
    for (site, spec) in &catalog.workflows {
        if spec.name.len() > MAX_NAME_BYTES {
            faults.add(
                *site,
                format!("a workflow's name may have at most {MAX_NAME_BYTES} bytes; shorten it"),
            );
        }
        if let Err(error) = app.jobs_for(format_args!("the workflow `{}`", spec.name)) {
            faults.add(*site, error.to_string());
        }
        all.extend(queue_of(&queues, spec.name).map(|queue| {
            Arc::new(Workflow {
                spec: Arc::clone(spec),
                queue: Arc::clone(queue),
                upcasters: app.upcasters.clone(),
                code: fingerprint(format!("{} {site}", *EXECUTABLE_FINGERPRINT)),
            })
        }));
    }
    Workflows { all, ..Workflows::default() }
}
