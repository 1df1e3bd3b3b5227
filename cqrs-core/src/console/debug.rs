//! The `debug` command: prints the app's registry of buses, messages and handlers.

use std::time::Duration;

use super::output::{Exit, print, print_json, print_stderr};
use crate::{App, ScheduleStatus};

/// How long to wait for the shared state that holds the schedules' progress.
const SCHEDULES_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// Only this bus: `command`, `query`, `event`, or one that the app has named
    bus: Option<String>,
    /// How to print the listing
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum Format {
    /// For people
    #[default]
    #[value(alias = "txt")]
    Text,
    /// For tools
    Json,
    /// A graph of what sends and handles what
    Mermaid,
}

pub(super) async fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    arguments.bus.as_deref().map(|name| super::bus(app, name)).transpose()?;
    let one = arguments.bus.as_deref().and_then(|name| app.registry().only_bus(name));
    let registry =
        one.unwrap_or_else(|| app.registry().clone()).with_runs(schedule_statuses(app).await);
    match arguments.format {
        Format::Text => print(&registry.to_string()),
        Format::Json => print_json(&registry),
        Format::Mermaid => print(&registry.to_mermaid()),
    }
}

/// The last and next run of each schedule. Empty if the back end is unreachable, since the rest of
/// the listing is still useful.
async fn schedule_statuses(app: &App) -> Vec<ScheduleStatus> {
    let why = match tokio::time::timeout(SCHEDULES_TIMEOUT, app.schedules()).await {
        Ok(Ok(schedule_statuses)) => return schedule_statuses,
        Ok(Err(error)) => error.to_string(),
        Err(_) => format!("no answer within {SCHEDULES_TIMEOUT:?}"),
    };
    print_stderr(&format!("The runs of the schedules are left out: {why}"));
    Vec::new()
}
