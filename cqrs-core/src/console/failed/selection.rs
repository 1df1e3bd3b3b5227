//! The flags that select failed messages, shared by the three `failed` commands.

use std::time::Duration;

use crate::App;
use crate::admin::messages::filter::Criteria;
use crate::admin::messages::store::StoredMessage;
use crate::console::output::{Exit, print_stderr};
use crate::message::text::{printable, quoted};
use crate::transport::units;

#[derive(Debug, clap::Args)]
pub(super) struct Filter {
    /// Only messages with this name on the wire, or of this type
    #[arg(long, value_name = "NAME")]
    pub(super) class_filter: Option<String>,
    /// Only messages with all these words in their payload, stamps, errors, handlers, name or id
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, value_parser = words)]
    pub(super) search: Option<String>,
    /// Only messages with this cause, as `failed show --by-cause` names it
    #[arg(long, value_name = "KEY")]
    cause: Option<String>,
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

/// An empty search, as from a variable that is not set, would select every message.
fn words(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() { Err("it needs a word to search for") } else { Ok(text.to_owned()) }
}

/// The errors that have kept a command from some of its messages. It goes on with the others.
#[must_use]
pub(super) struct Shortfall(pub(super) Vec<String>);

impl Shortfall {
    pub(super) fn into_result(self) -> Result<(), Exit> {
        if self.0.is_empty() { Ok(()) } else { Err(Exit::Failed(self.0.join("\n"))) }
    }
}

impl Filter {
    /// Visits every matching message, newest first. Fails if one of `ids` was not found.
    pub(super) async fn for_each(
        &self,
        app: &App,
        ids: &[String],
        mut visit: impl FnMut(StoredMessage) -> Result<(), Exit>,
    ) -> Result<Shortfall, Exit> {
        self.transport.as_deref().map(|name| crate::console::transport(app, name)).transpose()?;
        let app = &app.inner;
        let criteria = Criteria::new(app, self.class_filter.as_deref(), self.transport.as_deref())
            .with_ids(ids)
            .with_search(self.search.as_deref())
            .with_cause(self.cause.as_deref())
            .with_min_age(self.older_than);
        let mut reader = criteria.reader(app, criteria.failure_stores(app));
        let mut missing: Vec<&String> = ids.iter().collect();
        while let Some(message) = reader.next().await {
            if criteria.accepts(app, &message) {
                missing.retain(|id| !id.eq_ignore_ascii_case(&message.id()));
                visit(message)?;
            }
        }
        let mut errors = Vec::new();
        for unread in reader.unread() {
            match unread.matters && (ids.is_empty() || !missing.is_empty()) {
                true => errors.push(unread.error),
                false => print_stderr(&format!("warning: {}", printable(&unread.error))),
            }
        }
        // A failure transport has two stores, which fail alike.
        errors.dedup();
        if missing.is_empty() {
            return Ok(Shortfall(errors));
        }
        let ids = quoted(missing);
        errors.push(match errors.is_empty() {
            true => format!("no failed message has the id {ids}; `failed show` lists them"),
            false => format!("no failed message in the other stores has the id {ids}"),
        });
        Err(Exit::Failed(errors.join("\n")))
    }
}
