//! The `jobs show` and `jobs cancel` commands, for a job or a group.

use super::output::{Exit, Format, print, print_json};
use crate::App;
use crate::admin::jobs::{self, Found};
use crate::jobs::{GroupStatus, JobStatus};
use crate::message::MessageId;
use crate::message::text::{clip, printable};

/// A longer result or progress is clipped in the text.
const MAX_VALUE_SIZE: usize = 2000;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Action {
    /// Show a job's state, progress and result, or the counts of a group
    Show {
        /// The id of the job or the group
        id: MessageId,
        /// How to print it
        #[arg(long, value_enum, default_value_t)]
        format: Format,
    },
    /// Cancel a job, or all members of a group that have not ended
    Cancel {
        /// The id of the job or the group
        id: MessageId,
    },
}

pub(super) async fn run(app: &App, action: Action) -> Result<(), Exit> {
    match action {
        Action::Show { id, format } => match (jobs::find(app, id).await?, format) {
            (Found::Job(status) | Found::Instance(status), Format::Json) => print_json(&status),
            (Found::Group(status), Format::Json) => print_json(&status),
            (Found::Job(status) | Found::Instance(status), Format::Text) => {
                print_fields(id, "job", job_fields(&status))
            }
            (Found::Group(status), Format::Text) => {
                print_fields(id, "group", group_fields(&status))
            }
        },
        Action::Cancel { id } => cancel(app, id).await,
    }
}

async fn cancel(app: &App, id: MessageId) -> Result<(), Exit> {
    let (what, is_cancelled) = jobs::cancel(app, id).await?;
    match is_cancelled {
        true => print(&format!("Cancelled {what} {id}.\n")),
        false => Err(Exit::Failed(format!("{what} {id} has ended already; `jobs show` says how"))),
    }
}

type Fields = Vec<(&'static str, Option<String>)>;

fn job_fields(status: &JobStatus) -> Fields {
    let time = |time| humantime::format_rfc3339_seconds(time).to_string();
    vec![
        ("command", Some(status.name().to_owned())),
        ("state", Some(status.state().to_string())),
        ("queued", Some(time(status.created_at()))),
        ("ended", status.ended_at().map(time)),
        ("progress", status.progress.as_ref().map(ToString::to_string)),
        ("result", status.result.as_ref().map(ToString::to_string)),
        ("reason", status.error().map(str::to_owned)),
    ]
}

fn group_fields(status: &GroupStatus) -> Fields {
    let counts = [
        ("members", status.total()),
        ("pending", status.pending()),
        ("succeeded", status.succeeded()),
        ("failed", status.failed()),
        ("cancelled", status.cancelled()),
        ("expired", status.expired()),
    ];
    let state = ("state", Some(if status.has_ended() { "ended" } else { "open" }.to_owned()));
    [state].into_iter().chain(counts.map(|(name, count)| (name, Some(count.to_string())))).collect()
}

fn print_fields(id: MessageId, what: &str, fields: Fields) -> Result<(), Exit> {
    let line = |(name, value): (&str, Option<String>)| {
        Some(format!("{name:<10} {}\n", printable(&clip(&value?, MAX_VALUE_SIZE))))
    };
    print(&format!("{what:<10} {id}\n{}", fields.into_iter().filter_map(line).collect::<String>()))
}
