//! The `failed show` command: lists failed messages, counts them, or shows one in full.

use std::collections::BTreeMap;

use serde_json::json;

use super::selection::{Filter, Selection};
use crate::App;
use crate::admin::failure_store::FailedMessage;
use crate::admin::view::{self, date};
use crate::codec::{Packet, header};
use crate::console::output::{
    Exit, Format, messages, print, print_json, print_stderr, print_table,
};
use crate::message::text::{clip, printable};

/// How much of a payload or a header the text format shows. The JSON format is complete.
const MAX_SHOWN_BYTES: usize = 10_000;

/// Longer table cells are clipped.
const MAX_CELL_SIZE: usize = 100;

#[derive(Debug, clap::Args)]
pub(in crate::console) struct Show {
    /// Show this message's payload and errors
    id: Option<String>,
    /// The most messages to list, oldest first
    #[arg(long, value_name = "COUNT", default_value_t = 50)]
    max: usize,
    /// Count the messages of each name, in place of listing them
    #[arg(long, conflicts_with = "id")]
    stats: bool,
    #[command(flatten)]
    filter: Filter,
    /// How to print them
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

impl Show {
    pub(in crate::console) async fn run(&self, app: &App) -> Result<(), Exit> {
        let mut shown = Vec::new();
        let mut by_name = BTreeMap::<String, usize>::new();
        let visit = |record: FailedMessage| {
            *by_name.entry(record.name().to_owned()).or_default() += 1;
            shown.extend((shown.len() < self.max || self.id.is_some()).then_some(record));
            Ok(())
        };
        Selection::new(app, &self.filter, self.id.as_slice())?.for_each(visit).await?;
        let total: usize = by_name.values().sum();

        match self.format {
            Format::Json if self.stats => {
                print_json(&json!({ "total": total, "by_name": by_name }))
            }
            Format::Json => {
                let mut all = Vec::new();
                for record in &shown {
                    let packet =
                        if self.id.is_some() { Some(open(app, record).await?) } else { None };
                    all.push(view::json(record, packet.as_ref()));
                }
                print_json(&json!({ "total": total, "messages": all }))
            }
            Format::Text if total == 0 => print("No failed messages.\n"),
            Format::Text if self.stats => {
                let rows = by_name.iter().map(|(name, count)| vec![short(name), count.to_string()]);
                print_table(
                    &[vec!["NAME".into(), "COUNT".into()]]
                        .into_iter()
                        .chain(rows)
                        .collect::<Vec<_>>(),
                )
            }
            Format::Text if self.id.is_some() => {
                for record in &shown {
                    print(&in_full(app, record).await?)?;
                }
                Ok(())
            }
            Format::Text => {
                list(&shown)?;
                print_stderr(&format!(
                    "Showing {} of {}. `failed show ID` tells more about one.",
                    shown.len(),
                    messages(total)
                ));
                Ok(())
            }
        }
    }
}

fn short(text: &str) -> String {
    printable(&clip(text, MAX_CELL_SIZE))
}

pub(super) fn list(records: &[FailedMessage]) -> Result<(), Exit> {
    let mut rows = vec![
        ["ID", "NAME", "TRANSPORT", "ATTEMPTS", "FAILED AT", "ERROR"].map(String::from).into(),
    ];
    rows.extend(records.iter().map(|record| {
        let last = record.history.errors.last();
        let (at, error) =
            last.map(|error| (date(error.at), short(&error.causes.join(": ")))).unwrap_or_default();
        vec![
            short(&record.id()),
            short(record.name()),
            short(record.origin()),
            record.history.attempts.to_string(),
            at,
            error,
        ]
    }));
    print_table(&rows)
}

/// Describes one message with its headers, payload and errors.
pub(super) async fn in_full(app: &App, record: &FailedMessage) -> Result<String, Exit> {
    let Packet { headers, body } = open(app, record).await?;
    let mut lines = vec![
        ("Id", record.id()),
        ("Name", record.name().to_owned()),
        ("Transport", record.origin().to_owned()),
        ("Stored in", record.queue.name.to_string()),
        ("Attempts", record.history.attempts.to_string()),
    ];
    lines.extend(record.history.done.iter().map(|name| ("Succeeded", name.clone())));
    let is_extra = |name: &str| {
        ![header::ID, header::TYPE, header::CONTENT_TYPE, header::HISTORY].contains(&name)
    };
    lines.extend(
        headers
            .iter()
            .filter(|(name, _)| is_extra(name))
            .map(|(name, value)| ("Header", clip(&format!("{name}: {value}"), MAX_SHOWN_BYTES))),
    );
    let chunks = body[..body.len().min(MAX_SHOWN_BYTES)].utf8_chunks();
    let payload: String = chunks
        .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
        .collect();
    lines.push((
        "Payload",
        if body.len() > MAX_SHOWN_BYTES {
            format!("{payload}… ({} bytes; `--format json` has all)", body.len())
        } else {
            payload
        },
    ));
    for error in &record.history.errors {
        let handler = error.handler.as_ref().map(|name| format!(", in {name}")).unwrap_or_default();
        lines.push((
            "Failure",
            format!("attempt {}, at {}{handler}", error.attempt, date(error.at)),
        ));
        lines.extend(
            error
                .causes
                .iter()
                .enumerate()
                .map(|(at, cause)| (if at == 0 { "  error" } else { "  cause" }, cause.clone())),
        );
    }
    Ok(lines
        .iter()
        .map(|(label, text)| format!("{label:<10} {}\n", printable(text)))
        .collect::<String>()
        + "\n")
}

/// Loads the message's body, and hides its secrets.
async fn open(app: &App, record: &FailedMessage) -> Result<Packet, Exit> {
    Ok(view::redacted_packet(&app.inner, record, record.body().await?.unwrap_or_default()))
}
