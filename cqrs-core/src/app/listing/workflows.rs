//! The part of the debug listing that describes workflows.

use serde::Serialize;

use super::mentioned;
use crate::app::assemble::catalog::Catalog;
use crate::message::{MessageKind, MessageType};

#[derive(Clone, Debug, Serialize)]
pub(super) struct WorkflowView {
    pub(super) name: &'static str,
    pub(super) function: &'static str,
    pub(super) doc: &'static str,
    pub(super) file: &'static str,
    pub(super) line: u32,
    pub(super) start: InputView,
    pub(super) waits: Vec<InputView>,
    /// The commands that the function's body appears to run, or to note as compensations.
    pub(super) steps: Vec<&'static str>,
}

/// A message that starts a workflow, or that it waits for.
#[derive(Clone, Debug, Serialize)]
pub(super) struct InputView {
    pub(super) name: &'static str,
    #[serde(rename = "type")]
    pub(super) path: &'static str,
    pub(super) kind: MessageKind,
    pub(super) key: Option<&'static str>,
}

impl WorkflowView {
    pub(super) fn all(catalog: &Catalog) -> Vec<Self> {
        let input = |ty: &MessageType, key| InputView {
            name: ty.name(),
            path: ty.key.path(),
            kind: ty.kind,
            key,
        };
        let each = catalog.workflows.iter().map(|(site, spec)| Self {
            name: spec.name,
            function: spec.path,
            doc: spec.doc,
            file: site.file,
            line: site.line,
            start: input(spec.function.start, spec.key.map(|key| key.field)),
            waits: spec.waits.iter().map(|wait| input(wait.event, Some(wait.key.field))).collect(),
            steps: mentioned(spec.mentions, catalog).collect(),
        });
        each.collect()
    }
}
