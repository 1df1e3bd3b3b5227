//! The `failed retry` and `failed remove` commands.
//!
//! Both first note the matching messages, and then change those, oldest first. So a message that fails
//! meanwhile is left alone.

use serde_json::json;

use super::selection::{Filter, Shortfall};
use super::show;
use crate::App;
use crate::admin::messages::replay::{self, Change, Target};
use crate::admin::messages::store::StoredMessage;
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
    #[arg(value_name = "ID", required_unless_present_any = ["all", "class_filter", "older_than", "search", "cause"])]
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

/// What a command has done so far.
struct Tally {
    selected: usize,
    retried: usize,
    removed: usize,
    shortfall: Shortfall,
}

impl Tally {
    fn new(selected: usize, shortfall: Shortfall) -> Self {
        Self { selected, retried: 0, removed: 0, shortfall }
    }

    async fn apply(&mut self, change: Change, targets: Vec<Target>, shows_progress: bool) {
        let bar = shows_progress.then(|| progress(targets.len()));
        let advance = |count: usize| bar.iter().for_each(|bar| bar.inc(count as u64));
        let changed = replay::apply(targets, advance).await;
        match change {
            Change::Retry => self.retried += changed.count,
            Change::Remove => self.removed += changed.count,
        }
        self.shortfall.0.extend(changed.errors.iter().map(ToString::to_string));
    }

    /// Prints how many messages were changed, even after an error.
    fn report(self, format: Format) -> Result<(), Exit> {
        let Self { selected, retried, removed, shortfall } = self;
        let left = selected.saturating_sub(retried + removed);
        let printed = match format {
            Format::Json => {
                print_json(&json!({ "retried": retried, "removed": removed, "left": left }))
            }
            Format::Text => {
                print(&format!("{retried} queued again, {removed} removed, {left} left.\n"))
            }
        };
        shortfall.into_result().and(printed)
    }
}

impl Retry {
    pub(in crate::console) async fn run(&self, app: &App) -> Result<(), Exit> {
        let Self { ids, common } = self;
        if !common.force {
            return self.ask_about_each(app).await;
        }
        let mut targets = Vec::new();
        // This checks every destination first, so that the command does not fail halfway.
        let note = |message: StoredMessage| {
            targets.push(Target::new(&app.inner, &message, Change::Retry)?);
            Ok(())
        };
        let shortfall = common.filter.for_each(app, ids, note).await?;
        let mut tally = Tally::new(targets.len(), shortfall);
        tally.apply(Change::Retry, targets, true).await;
        tally.report(common.format)
    }

    async fn ask_about_each(&self, app: &App) -> Result<(), Exit> {
        let mut places = Vec::new();
        let note = |StoredMessage { store, entry, .. }| {
            places.push((store, entry.position));
            Ok(())
        };
        let shortfall = self.common.filter.for_each(app, &self.ids, note).await?;
        let mut tally = Tally::new(places.len(), shortfall);
        let asking = async {
            for (store, position) in places.iter().rev() {
                let Some(message) = store.get(position).await? else { continue };
                print_stderr(show::in_full(app, &message).trim_end());
                let change = match choose("What should become of it?", &["retry", "skip", "delete"])
                    .await?
                {
                    "retry" => Change::Retry,
                    "delete" => Change::Remove,
                    _ => continue,
                };
                tally.apply(change, vec![Target::new(&app.inner, &message, change)?], false).await;
            }
            Ok::<(), Exit>(())
        };
        let asked = asking.await;
        asked.and(tally.report(self.common.format))
    }
}

impl Remove {
    pub(in crate::console) async fn run(&self, app: &App) -> Result<(), Exit> {
        let Self { ids, common, .. } = self;
        // Whoever has named or searched for messages sees them before agreeing.
        let is_picked = !ids.is_empty() || common.filter.search.is_some();
        let is_listed =
            common.format == Format::Text && (self.show_messages || (is_picked && !common.force));
        let (mut targets, mut listing) = (Vec::new(), show::Listing::new(app, &common.filter));
        let note = |message: StoredMessage| {
            targets.push(Target::new(&app.inner, &message, Change::Remove)?);
            if is_listed {
                listing.add(&message);
            }
            Ok(())
        };
        let shortfall = common.filter.for_each(app, ids, note).await?;
        listing.print()?;
        let mut tally = Tally::new(targets.len(), shortfall);
        let question = format!("Delete {} for good?", messages(targets.len()));
        if common.force || targets.is_empty() || choose(&question, &["yes", "no"]).await? == "yes" {
            tally.apply(Change::Remove, targets, common.force).await;
        }
        tally.report(common.format)
    }
}
