//! The flags that select failed messages, shared by the three `failed` commands.

use std::time::Duration;

use crate::App;
use crate::admin::failure_store::{FailedMessage, FailureStoreReader};
use crate::admin::filter::Criteria;
use crate::console::output::Exit;
use crate::message::text::quoted;
use crate::transport::units;

#[derive(Debug, clap::Args)]
pub(super) struct Filter {
    /// Only messages with this name on the wire, or of this type
    #[arg(long, value_name = "NAME")]
    pub(super) class_filter: Option<String>,
    /// Only messages that were sent to this transport, or that lie in it
    #[arg(long)]
    transport: Option<String>,
    /// Only messages that last failed longer ago than this, such as 30d
    #[arg(long, value_name = "AGE", value_parser = age)]
    older_than: Option<Duration>,
}

/// A bare `30` may well mean days, and read as seconds would select nearly everything.
fn age(text: &str) -> Result<Duration, String> {
    match text.trim().parse::<f64>() {
        Ok(_) => Err("it needs a unit, as in `30d` or `12h`".to_owned()),
        Err(_) => units::duration(text, units::SECONDS),
    }
}

/// Reads the matching messages, a page at a time.
pub(super) struct Selection<'a> {
    records: FailureStoreReader,
    ids: &'a [String],
    criteria: Criteria,
}

impl<'a> Selection<'a> {
    pub(super) fn new(app: &App, filter: &Filter, ids: &'a [String]) -> Result<Self, Exit> {
        filter.transport.as_deref().map(|name| crate::console::transport(app, name)).transpose()?;
        let criteria =
            Criteria::new(&app.inner, filter.class_filter.as_deref(), filter.transport.as_deref());
        Ok(Self {
            records: FailureStoreReader::new(&app.inner),
            ids,
            criteria: criteria.with_ids(ids).with_min_age(filter.older_than),
        })
    }

    /// Returns `None` after the last page. A page without matches is empty.
    pub(super) async fn next_page(&mut self) -> Result<Option<Vec<FailedMessage>>, Exit> {
        let Some(mut page) = self.records.next_page().await? else { return Ok(None) };
        page.retain(|record| self.criteria.accept(record));
        Ok(Some(page))
    }

    /// Visits every matching message. Fails if one of the requested ids was not found.
    pub(super) async fn for_each(
        mut self,
        mut visit: impl FnMut(FailedMessage) -> Result<(), Exit>,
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
