//! Which failed messages a command is about.

use std::collections::HashSet;
use std::sync::Arc;

use crate::App;
use crate::console::output::Exit;
use crate::message::text::quoted;
use crate::transport::Position;
use crate::worker::store::{Record, Records};

#[derive(Debug, clap::Args)]
pub(super) struct Filter {
    /// Only messages with this name on the wire, or of this type
    #[arg(long, value_name = "NAME")]
    pub(super) class_filter: Option<String>,
    /// Only messages that were sent to this transport, or that lie in it
    #[arg(long)]
    transport: Option<String>,
}

/// The matching records, a page at a time.
pub(super) struct Selection<'a> {
    records: Records,
    ids: &'a [String],
    /// The names under which the filter's type may be stored.
    names: Option<Vec<&'a str>>,
    transport: Option<&'a str>,
}

impl<'a> Selection<'a> {
    pub(super) fn new(app: &App, filter: &'a Filter, ids: &'a [String]) -> Result<Self, Exit> {
        filter.transport.as_deref().map(|name| crate::console::transport(app, name)).transpose()?;
        let names = filter.class_filter.as_deref().map(|typed| {
            let named = app.hub.on_wire.get(typed).map(|ty| ty.key.id);
            let alike = app
                .hub
                .on_wire
                .iter()
                .filter(|(_, ty)| Some(ty.key.id) == named || ty.key.path() == typed);
            alike.map(|(name, _)| *name).chain([typed]).collect()
        });
        Ok(Self {
            records: Records::new(&app.hub),
            ids,
            names,
            transport: filter.transport.as_deref(),
        })
    }

    /// A page may be empty.
    pub(super) async fn next_page(&mut self) -> Result<Option<Vec<Record>>, Exit> {
        let Some(mut page) = self.records.next_page().await? else { return Ok(None) };
        page.retain(|record| {
            (self.ids.is_empty() || self.ids.iter().any(|id| id.eq_ignore_ascii_case(&record.id())))
                && self.names.as_ref().is_none_or(|names| names.contains(&record.name()))
                && self
                    .transport
                    .is_none_or(|name| name == record.origin() || *name == *record.queue.name)
        });
        Ok(Some(page))
    }

    /// Goes through all that match, and fails if an id is not among them.
    pub(super) async fn for_each(
        mut self,
        mut visit: impl FnMut(Record) -> Result<(), Exit>,
    ) -> Result<(), Exit> {
        let mut missing: Vec<&String> = self.ids.iter().collect();
        while let Some(page) = self.next_page().await? {
            for record in page {
                missing.retain(|id| !id.eq_ignore_ascii_case(&record.id()));
                visit(record)?;
            }
        }
        if missing.is_empty() {
            return Ok(());
        }
        Err(Exit::Failed(format!(
            "no failed message has the id {}; `failed show` lists them",
            quoted(missing)
        )))
    }
}

/// What matched when a command began. A message that fails again meanwhile is not taken twice.
#[derive(Default)]
pub(super) struct Snapshot(HashSet<(Arc<str>, Position)>);

impl Snapshot {
    pub(super) fn add(&mut self, record: &Record) {
        self.0.insert((Arc::clone(&record.queue.name), record.position.clone()));
    }

    pub(super) fn take(&mut self, record: &Record) -> bool {
        self.0.remove(&(Arc::clone(&record.queue.name), record.position.clone()))
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
