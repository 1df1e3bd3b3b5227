//! The `workflows` commands: list instances, show one, and cancel, retry or terminate it.

use std::time::Duration;

use super::output::{Exit, Format, format_duration, print, print_json, print_stderr, print_table};
use crate::App;
use crate::admin::workflows::{self, InstanceView};
use crate::message::MessageId;
use crate::message::text::{clip, printable};
use crate::transaction::jobs::workflows::{InstanceFilter, Known};
use crate::transport::units;
use crate::workflows::definition::Workflows;
use crate::workflows::history::timeline;
use crate::workflows::{Instance, WorkflowState, WorkflowStatus};

/// A longer input or result is clipped in the text, and a longer reason in a list.
const MAX_VALUE_SIZE: usize = 2000;
const MAX_LISTED_REASON_SIZE: usize = 100;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Action {
    /// List instances, newest first
    List(List),
    /// Show an instance's timeline, and what it waits for
    Show {
        #[command(flatten)]
        which: Which,
        /// How to print it
        #[arg(long, value_enum, default_value_t)]
        format: Format,
    },
    /// Cancel an instance: its steps settle, and its compensations run
    Cancel(Which),
    /// Try a parked instance again, or run the compensations that have failed
    Retry(Which),
    /// End an instance at once, without its compensations
    Terminate {
        #[command(flatten)]
        which: Which,
        /// Why, for its timeline and its job
        #[arg(long, default_value = "", hide_default_value = true)]
        reason: String,
    },
}

#[derive(Debug, clap::Args)]
pub(super) struct List {
    /// Only the instances of this workflow
    #[arg(long)]
    name: Option<String>,
    /// Only those in these states: running, compensating, parked, compensation_failed, succeeded, failed, cancelled, terminated
    #[arg(long, value_parser = workflows::parse_state, value_delimiter = ',')]
    state: Vec<WorkflowState>,
    /// Only those that were started at least this long ago, such as 2h
    #[arg(long, value_name = "TIME", value_parser = |text: &str| units::duration(text, units::SECONDS))]
    older_than: Option<Duration>,
    /// How many to list at most
    #[arg(long, value_name = "COUNT", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    max: u32,
    /// How to print them
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Debug, clap::Args)]
pub(super) struct Which {
    /// The instance's id, or the name of its workflow
    #[arg(value_name = "ID_OR_NAME")]
    first: String,
    /// After a name, the instance's key
    #[arg(allow_negative_numbers = true)]
    key: Option<String>,
}

impl Which {
    /// The name need not be one that this program has, since an instance may outlast its code.
    fn find(&self, app: &App) -> Result<Instance, Exit> {
        let id = match &self.key {
            Some(key) => app.inner.jobs_for("a workflow")?.instance_id(&self.first, key),
            None => self.first.trim().parse::<MessageId>().map_err(|_| {
                Exit::Usage("give an instance's id, or a workflow's name and then the key; `workflows list` shows both".to_owned())
            })?,
        };
        Ok(Instance::with_id(&app.inner, id))
    }
}

pub(super) async fn run(app: &App, action: Action) -> Result<(), Exit> {
    let (instance, is_done, done, refused) = match &action {
        Action::List(arguments) => return list(app, arguments).await,
        Action::Show { which, format } => return show(app, &which.find(app)?, *format).await,
        Action::Cancel(which) => {
            let instance = which.find(app)?;
            (
                instance.clone(),
                instance.cancel().await?,
                "is to be cancelled",
                "cannot be cancelled",
            )
        }
        Action::Retry(which) => {
            let instance = which.find(app)?;
            (
                instance.clone(),
                instance.retry().await?,
                "is to be tried again",
                "has nothing to retry",
            )
        }
        Action::Terminate { which, reason } => {
            let instance = which.find(app)?;
            (
                instance.clone(),
                instance.terminate(reason).await?,
                "is terminated",
                "has ended already",
            )
        }
    };
    let (record, _) = instance.load(Known::All).await?;
    if !is_done {
        return Err(Exit::Failed(format!(
            "instance {} {refused}: its state is `{}`",
            record.id, record.state
        )));
    }
    if matches!(action, Action::Cancel(_)) && record.state == WorkflowState::Parked {
        print_stderr(
            "It is parked, so it compensates only once code that fits is deployed. `workflows terminate` ends it now.",
        );
    }
    print(&format!("Instance {} {done}.\n", record.id))
}

async fn list(app: &App, List { name, state, older_than, max, format }: &List) -> Result<(), Exit> {
    let now = app.inner.jobs_for("a workflow")?.now();
    let created_before =
        older_than.map(|age| now.saturating_sub(age.as_millis().try_into().unwrap_or(i64::MAX)));
    let filter = InstanceFilter { workflow: name.clone(), states: state.clone(), created_before };
    let (found, has_more) = workflows::list(&app.inner, filter, *max as usize).await?;
    if let Some(name) = name.as_ref().filter(|_| found.is_empty()) {
        Workflows::named(&app.inner, name).map_err(|error| Exit::Usage(error.to_string()))?;
    }
    if *format == Format::Json {
        return print_json(
            &found.into_iter().map(|record| WorkflowStatus::new(record, None)).collect::<Vec<_>>(),
        );
    }
    if found.is_empty() {
        return print("No instance matches.\n");
    }
    let heading = ["ID", "WORKFLOW", "KEY", "STATE", "AGE", "REASON"].map(String::from).into();
    let rows = found.iter().map(|it| {
        let age = format_duration(crate::clock::time_left(now, it.created_at));
        let texts = [
            it.workflow.as_str(),
            &it.key,
            it.state.as_str(),
            &age,
            &clip(&it.reason, MAX_LISTED_REASON_SIZE),
        ];
        [it.id.to_string()].into_iter().chain(texts.map(printable)).collect()
    });
    print_table(&[heading].into_iter().chain(rows).collect::<Vec<_>>())?;
    if has_more {
        print_stderr("There are more; raise `--max`, or narrow the list.");
    }
    Ok(())
}

async fn show(app: &App, instance: &Instance, format: Format) -> Result<(), Exit> {
    let view = workflows::show(&app.inner, instance).await?;
    if format == Format::Json {
        return print_json(&view);
    }
    let InstanceView { status, timeline } = view;
    let time = |time| humantime::format_rfc3339_seconds(time).to_string();
    let (started, ended) = (time(status.created_at()), status.ended_at().map(time));
    let fields = [
        ("instance", Some(status.id().to_string())),
        ("workflow", Some(status.name().to_owned())),
        ("key", Some(status.key().to_owned()).filter(|key| !key.is_empty())),
        (
            "state",
            Some(format!(
                "{}{}",
                status.state(),
                if status.is_cancelling { ", and asked to cancel" } else { "" }
            )),
        ),
        ("reason", status.reason().map(str::to_owned)),
        ("started", Some(started)),
        ("ended", ended),
        (
            "dropped",
            Some(status.dropped_events())
                .filter(|count| *count > 0)
                .map(|count| format!("{count} unread events")),
        ),
    ];
    let waits = status.waiting_for().iter().map(|what| ("waits for", Some(what.clone())));
    let line = |(name, value): (&str, Option<String>)| {
        Some(format!("{name:<10} {}\n", printable(&value?)))
    };
    let mut text: String = fields.into_iter().chain(waits).filter_map(line).collect();
    text.push('\n');
    for timeline::Moment { at, what, data } in &timeline {
        let data = data
            .as_ref()
            .map(|json| format!("  {}", clip(json.get(), MAX_VALUE_SIZE)))
            .unwrap_or_default();
        text += &format!("{at}  {}\n", printable(&format!("{what}{data}")));
    }
    print(&text)
}
