//! `stats`: counts what is in each transport.

use std::collections::BTreeMap;

use serde::Serialize;

use super::output::{Exit, Format, print_json, print_table, roughly};
use crate::App;
use crate::transport::{Counts, Endpoint};

pub(super) const AFTER_HELP: &str = "\
READY messages wait for a worker, DELAYED ones for their time or their next attempt, and those
IN FLIGHT are held by a worker. OLDEST is how long the first ready message has waited: if it grows,
add workers. All that waits in a failure transport counts as FAILED. With a database, OUTBOX messages
have committed, and have yet to be relayed.";

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The transports to count [default: all]
    #[arg(value_name = "TRANSPORT")]
    transports: Vec<String>,
    /// How to print the counts
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Line {
    Counted {
        ready: u64,
        delayed: u64,
        in_flight: u64,
        failed: u64,
        oldest_seconds: Option<f64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        outbox: Option<u64>,
    },
    Unreachable {
        error: String,
    },
}

pub(super) async fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    let mut chosen: Vec<&Endpoint> = arguments
        .transports
        .iter()
        .map(|name| super::transport(app, name))
        .collect::<Result<_, _>>()?;
    if chosen.is_empty() {
        chosen.extend(
            app.hub
                .transports
                .iter()
                .filter(|one| one.queue.is_some() && (one.is_consumed || one.holds_failures)),
        );
    }
    let mut rows: Vec<Vec<String>> = vec![
        ["TRANSPORT", "READY", "DELAYED", "IN FLIGHT", "FAILED", "OLDEST"].map(String::from).into(),
    ];
    rows[0].extend(app.hub.storage.as_ref().map(|_| "OUTBOX".to_owned()));
    let (mut lines, mut errors): (BTreeMap<&str, Line>, Vec<String>) = Default::default();
    for transport in chosen {
        let line: Line = match count(app, transport).await {
            Ok((Counts { ready, delayed, in_flight, failed, oldest }, outbox)) => {
                let counts = [ready, delayed, in_flight, failed].map(|count| count.to_string());
                rows.push(
                    [transport.name.to_string()]
                        .into_iter()
                        .chain(counts)
                        .chain([oldest.map_or("-".into(), roughly)])
                        .chain(outbox.map(|count| count.to_string()))
                        .collect(),
                );
                Line::Counted {
                    ready,
                    delayed,
                    in_flight,
                    failed,
                    oldest_seconds: oldest.map(|age| age.as_secs_f64()),
                    outbox,
                }
            }
            Err(error) => {
                errors.push(error.clone());
                Line::Unreachable { error }
            }
        };
        lines.insert(&transport.name, line);
    }
    match arguments.format {
        Format::Text => print_table(&rows)?,
        Format::Json => print_json(&BTreeMap::from([("transports", lines)]))?,
    }
    if errors.is_empty() { Ok(()) } else { Err(Exit::Failed(errors.join("\n"))) }
}

/// The queue's counts, and the outbox's if the app has a database.
async fn count(app: &App, transport: &Endpoint) -> Result<(Counts, Option<u64>), String> {
    let Some(queue) = &transport.queue else { return Ok(Default::default()) };
    let outbox: Option<u64> = match &app.hub.storage {
        Some(storage) => Some(storage.in_outbox(queue).await.map_err(|error| error.to_string())?),
        None => None,
    };
    let counts = queue.call(|backend| async move { backend.counts().await }).await;
    let counts: Counts = counts.map_err(|error| {
        let waiting: String =
            outbox.map(|count| format!(" ({count} wait in the outbox)")).unwrap_or_default();
        format!("{}{waiting}", queue.failed("cannot be read", error))
    })?;
    let as_failures: Counts = Counts {
        in_flight: counts.in_flight,
        failed: counts.failed + counts.ready + counts.delayed,
        ..Counts::default()
    };
    Ok((if transport.holds_failures { as_failures } else { counts }, outbox))
}
