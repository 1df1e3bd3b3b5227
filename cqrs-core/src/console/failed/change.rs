//! The `failed retry` and `failed remove` commands.
//!
//! Both read the stores twice: first to check and note the matching messages, then to change them.

use serde_json::json;

use super::selection::{Filter, Selection};
use super::show;
use crate::App;
use crate::admin::failure_store::FailedMessage;
use crate::admin::filter::Snapshot;
use crate::admin::replay;
use crate::console::output::{
    Exit, Format, choose, messages, print, print_json, print_stderr, progress,
};

#[derive(Debug, clap::Args)]
struct Common {
    #[command(flatten)]
    filter: Filter,
    /// Go ahead without asking
    #[arg(long)]
    force: bool,
    /// How to print the outcome
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[arg(short, long, hide = true, requires = "force")]
    no_interaction: bool,
}

#[derive(Debug, clap::Args)]
pub(in crate::console) struct Retry {
    /// The messages [default: all]; for each it asks whether to retry, skip or delete it
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Args)]
pub(in crate::console) struct Remove {
    /// The messages
    #[arg(value_name = "ID", required_unless_present_any = ["all", "class_filter", "older_than"])]
    ids: Vec<String>,
    /// All failed messages
    #[arg(long, conflicts_with = "ids")]
    all: bool,
    /// List the messages first
    #[arg(long)]
    show_messages: bool,
    #[command(flatten)]
    common: Common,
}

/// How many messages have been changed so far.
#[derive(Default)]
struct Changed {
    retried: usize,
    removed: usize,
}

/// What to do with each selected message.
#[derive(Clone, Copy)]
enum Change {
    Retry,
    Remove,
    Keep,
    Ask,
}

impl Changed {
    async fn apply(
        &mut self,
        app: &App,
        change: Change,
        page: &[FailedMessage],
    ) -> Result<(), Exit> {
        match change {
            Change::Retry => self.retried += replay::retry(&app.inner, page).await?,
            Change::Remove => self.removed += replay::remove(page).await?,
            Change::Keep => {}
            Change::Ask => {
                for one in page.chunks(1) {
                    print_stderr(show::in_full(app, &one[0]).await?.trim_end());
                    match choose("What should become of it?", &["retry", "skip", "delete"]).await? {
                        "retry" => self.retried += replay::retry(&app.inner, one).await?,
                        "delete" => self.removed += replay::remove(one).await?,
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }
}

impl Retry {
    pub(in crate::console) async fn run(&self, app: &App) -> Result<(), Exit> {
        let Self { ids, common } = self;
        let mut snapshot = Snapshot::default();
        let visit = |record: FailedMessage| {
            snapshot.add(&record);
            // Check every destination first, so that the command does not fail halfway.
            if common.force {
                replay::destination(&app.inner, &record).map(drop).map_err(Exit::from)
            } else {
                Ok(())
            }
        };
        Selection::new(app, &common.filter, ids)?.for_each(visit).await?;

        common
            .apply(app, ids, snapshot, if common.force { Change::Retry } else { Change::Ask })
            .await
    }
}

impl Remove {
    pub(in crate::console) async fn run(&self, app: &App) -> Result<(), Exit> {
        let Self { ids, common, .. } = self;
        let mut snapshot = Snapshot::default();
        let mut listed = Vec::new();
        let is_listed = common.format == Format::Text
            && (self.show_messages || !(ids.is_empty() || common.force));
        let visit = |record: FailedMessage| {
            snapshot.add(&record);
            listed.extend(is_listed.then_some(record));
            Ok(())
        };
        Selection::new(app, &common.filter, ids)?.for_each(visit).await?;
        if !listed.is_empty() {
            show::list(&listed)?;
        }
        let question = format!("Delete {} for good?", messages(snapshot.len()));
        let is_sure = common.force
            || snapshot.len() == 0
            || choose(&question, &["yes", "no"]).await? == "yes";
        common.apply(app, ids, snapshot, if is_sure { Change::Remove } else { Change::Keep }).await
    }
}

impl Common {
    /// Changes the messages in `snapshot`, and prints how many were changed, even after an error.
    async fn apply(
        &self,
        app: &App,
        ids: &[String],
        mut snapshot: Snapshot,
        change: Change,
    ) -> Result<(), Exit> {
        let total = snapshot.len();
        let mut changed = Changed::default();
        let bar = self.force.then(|| progress(total));
        let mut selection = Selection::new(app, &self.filter, ids)?;
        let outcome = async {
            while snapshot.len() > 0
                && let Some(mut page) = selection.next_page().await?
            {
                page.retain(|record| snapshot.take(record));
                changed.apply(app, change, &page).await?;
                if let Some(bar) = &bar {
                    bar.inc(page.len() as u64);
                }
            }
            Ok(())
        };
        let outcome = outcome.await;
        drop(bar);

        let Changed { retried, removed } = changed;
        let left = total - retried - removed;
        let printed = match self.format {
            Format::Json => {
                print_json(&json!({ "retried": retried, "removed": removed, "left": left }))
            }
            Format::Text => {
                print(&format!("{retried} queued again, {removed} removed, {left} left.\n"))
            }
        };
        outcome.and(printed)
    }
}
