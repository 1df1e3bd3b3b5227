//! The `stats` command: counts the messages in each transport.

use std::collections::BTreeMap;
use std::time::Duration;

use super::output::{Exit, Format, format_duration, print_json, print_stderr, print_table};
use crate::App;
use crate::admin::backlog::{self, Backlog, Count};
use crate::admin::pause;
use crate::transport::Endpoint;

pub(super) const AFTER_HELP: &str = "\
READY messages wait for a worker, DELAYED ones for their time or their next attempt, and those
IN FLIGHT are held by a worker. OLDEST is how long the first ready message has waited: if it grows,
add workers. All that waits in a failure transport counts as FAILED. With a database, OUTBOX messages
have committed, and have yet to be relayed. The column PAUSED appears if a transport is.";

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The transports to count [default: all]
    #[arg(value_name = "TRANSPORT")]
    transports: Vec<String>,
    /// How to print the counts
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

pub(super) async fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    let mut chosen: Vec<&Endpoint> = arguments
        .transports
        .iter()
        .map(|name| super::transport(app, name))
        .collect::<Result<_, _>>()?;
    if chosen.is_empty() {
        chosen.extend(backlog::transports(&app.inner));
    }
    let mut rows: Vec<Vec<String>> = vec![
        ["TRANSPORT", "READY", "DELAYED", "IN FLIGHT", "FAILED", "OLDEST"].map(String::from).into(),
    ];
    rows[0].extend(app.inner.database.as_ref().map(|_| "OUTBOX".to_owned()));
    let mut lines = BTreeMap::<&str, Count>::new();
    let (mut errors, mut notes) = (Vec::new(), Vec::new());
    if let Err(error) = pause::read_signals(&app.inner).await {
        tracing::warn!(target: crate::LOG, %error, "cannot tell which transports are paused");
    }
    let has_paused = chosen.iter().flat_map(|it| &it.queue).any(|queue| queue.is_paused());
    rows[0].extend(has_paused.then(|| "PAUSED".to_owned()));
    for transport in chosen {
        let line = backlog::count(&app.inner, transport).await;
        match &line {
            Count::Known(Backlog {
                ready,
                delayed,
                in_flight,
                failed,
                oldest_seconds,
                outbox,
                paused,
                ..
            }) => {
                let oldest = oldest_seconds.and_then(|it| Duration::try_from_secs_f64(it).ok());
                rows.push(
                    [transport.name.to_string()]
                        .into_iter()
                        .chain([ready, delayed, in_flight, failed].map(u64::to_string))
                        .chain([oldest.map_or("-".into(), format_duration)])
                        .chain(outbox.map(|count| count.to_string()))
                        .chain(has_paused.then(|| if *paused { "yes" } else { "no" }.to_owned()))
                        .collect(),
                );
            }
            Count::Unreachable { error } => errors.push(error.clone()),
        }
        let store = transport.queue.as_ref().and_then(|it| it.settings.failure_transport.as_ref());
        notes.extend(store.filter(|_| !transport.holds_failures).map(|store| {
            format!("The failures of `{}` are counted under `{store}`.", transport.name)
        }));
        lines.insert(&transport.name, line);
    }
    match arguments.format {
        Format::Text => {
            print_table(&rows)?;
            notes.iter().for_each(|note| print_stderr(note));
        }
        Format::Json => print_json(&BTreeMap::from([("transports", lines)]))?,
    }
    if errors.is_empty() { Ok(()) } else { Err(Exit::Failed(errors.join("\n"))) }
}
