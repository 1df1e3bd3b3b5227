//! The `projections status` and `projections rebuild` commands.

use std::collections::BTreeMap;

use super::output::{Exit, Format, print, print_json, print_table, progress};
use crate::message::text::{clip, printable};
use crate::sourcing::{Sourcing, projection};
use crate::{App, ProjectionStatus};

/// Longer errors are clipped in the table.
const MAX_ERROR_SIZE: usize = 500;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Action {
    /// Show how far each projection has come, and why one is failing
    Status {
        /// How to print it
        #[arg(long, value_enum, default_value_t)]
        format: Format,
    },
    /// Empty a projection with its reset function, and replay all events
    #[command(
        after_help = "Workers may go on running. If this is interrupted, they finish the replay."
    )]
    Rebuild {
        /// The projection
        name: String,
    },
}

pub(super) async fn run(app: &App, action: Action) -> Result<(), Exit> {
    match action {
        Action::Status { format } => status(app, format).await,
        Action::Rebuild { name } => {
            Sourcing::of(&app.inner)
                .and_then(|sourcing| projection::named(sourcing, &name))
                .map_err(|error| Exit::Usage(error.to_string()))?;
            let bar = progress(0);
            let show = |position: u64, goal: u64| {
                bar.set_length(goal);
                bar.set_position(position);
            };
            projection::rebuild(&app.inner, &name, show).await?;
            drop(bar);
            print(&format!("Rebuilt `{name}`.\n"))
        }
    }
}

async fn status(app: &App, format: Format) -> Result<(), Exit> {
    let all = if crate::sourcing::Sourcing::of(&app.inner).is_ok() {
        app.event_store().projections().await?
    } else {
        Vec::new()
    };
    let row = |status: &ProjectionStatus| {
        let state = match (status.error(), status.behind()) {
            (Some(error), _) => {
                format!(
                    "failed {} times: {}",
                    status.failures(),
                    printable(&clip(error, MAX_ERROR_SIZE))
                )
            }
            (None, 0) => "caught up".to_owned(),
            (None, _) => "behind".to_owned(),
        };
        vec![
            status.name().to_owned(),
            status.position().to_string(),
            status.behind().to_string(),
            state,
        ]
    };
    let heading: Vec<String> =
        ["PROJECTION", "POSITION", "BEHIND", "STATE"].map(String::from).into();
    match format {
        Format::Json => print_json(&BTreeMap::from([("projections", all)])),
        Format::Text if all.is_empty() => print("The app has no projections.\n"),
        Format::Text => print_table(
            &[heading].into_iter().chain(all.iter().map(row)).collect::<Vec<Vec<String>>>(),
        ),
    }
}
