//! The `failed show` command: lists failed messages, counts them, or shows one in full.

use std::collections::{BTreeMap, VecDeque};

use serde_json::{Value, json};

use super::selection::Filter;
use crate::App;
use crate::admin::messages::cause::{CauseCount, Causes};
use crate::admin::messages::search::{Hit, Search};
use crate::admin::messages::store::StoredMessage;
use crate::admin::messages::view::{self, date};
use crate::codec::header;
use crate::console::output::{
    Exit, Format, messages, print, print_json, print_stderr, print_table,
};
use crate::message::text::{clip, printable};

/// How much of a payload or a header the text format shows. The JSON format is complete.
const MAX_SHOWN_BYTES: usize = 10_000;

/// Longer table cells are clipped.
const MAX_CELL_SIZE: usize = 100;
const MAX_PAYLOAD_CELL_SIZE: usize = 60;

const NONE_FOUND: &str = "No failed messages.\n";

#[derive(Debug, clap::Args)]
pub(in crate::console) struct Show {
    /// Show this message's payload and errors
    id: Option<String>,
    /// The most messages to list, newest first
    #[arg(long, value_name = "COUNT", default_value_t = 50)]
    max: usize,
    /// List the oldest messages, oldest first
    #[arg(long)]
    oldest_first: bool,
    /// Count the messages of each name, in place of listing them
    #[arg(long, conflicts_with = "id")]
    stats: bool,
    /// Count the messages of each cause: their name, their handler, and their error without its values
    #[arg(long, conflicts_with_all = ["id", "stats"])]
    by_cause: bool,
    #[command(flatten)]
    filter: Filter,
    /// How to print them
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

impl Show {
    pub(in crate::console) async fn run(&self, app: &App) -> Result<(), Exit> {
        match &self.id {
            Some(id) => self.show_one(app, id).await,
            None if self.stats => self.count_names(app).await,
            None if self.by_cause => self.count_causes(app).await,
            None => self.list(app).await,
        }
    }

    /// An event that has failed on two transports is there twice.
    async fn show_one(&self, app: &App, id: &String) -> Result<(), Exit> {
        let mut copies = Vec::new();
        let note = |message| {
            copies.push(message);
            Ok(())
        };
        let shortfall = self.filter.for_each(app, std::slice::from_ref(id), note).await?;
        let mut all = Vec::new();
        for message in copies {
            let message = message.with_body().await?;
            match self.format {
                Format::Text => print(&in_full(app, &message))?,
                Format::Json => {
                    all.push(view::in_full(
                        &app.inner,
                        &message,
                        &view::body(&app.inner, &message),
                    ));
                }
            }
        }
        if self.format == Format::Json {
            print_json(&json!({ "total": all.len(), "messages": all }))?;
        }
        shortfall.into_result()
    }

    async fn count_names(&self, app: &App) -> Result<(), Exit> {
        let mut by_name = BTreeMap::<String, usize>::new();
        let count = |message: StoredMessage| {
            *by_name.entry(message.name().to_owned()).or_default() += 1;
            Ok(())
        };
        let shortfall = self.filter.for_each(app, &[], count).await?;
        let total: usize = by_name.values().sum();
        let rows = by_name.iter().map(|(name, count)| vec![short(name), count.to_string()]);
        match self.format {
            Format::Json => print_json(&json!({ "total": total, "by_name": by_name }))?,
            Format::Text if total == 0 && shortfall.0.is_empty() => print(NONE_FOUND)?,
            Format::Text => print_rows(&["NAME", "COUNT"], rows)?,
        }
        shortfall.into_result()
    }

    async fn count_causes(&self, app: &App) -> Result<(), Exit> {
        let (mut causes, mut total) = (Causes::default(), 0_usize);
        let count = |message: StoredMessage| {
            causes.add(&message);
            total += 1;
            Ok(())
        };
        let shortfall = self.filter.for_each(app, &[], count).await?;
        let causes = causes.into_sorted();
        let row = |CauseCount { cause, count, last_at, .. }: &CauseCount| {
            let at = last_at.clone().unwrap_or_default();
            vec![cause.key.clone(), count.to_string(), short(&cause.name), at, short(&cause.error)]
        };
        match self.format {
            Format::Json => print_json(&json!({ "total": total, "by_cause": causes }))?,
            Format::Text if total == 0 && shortfall.0.is_empty() => print(NONE_FOUND)?,
            Format::Text => {
                let shown = &causes[..causes.len().min(self.max)];
                print_rows(&["CAUSE", "COUNT", "NAME", "LAST AT", "ERROR"], shown.iter().map(row))?;
                print_stderr(&format!(
                    "These are the causes of {} of {}. `--cause KEY` selects those of one.",
                    shown.iter().map(|it| it.count).sum::<usize>(),
                    messages(total)
                ));
            }
        }
        shortfall.into_result()
    }

    async fn list(&self, app: &App) -> Result<(), Exit> {
        let (mut listing, mut total) = (Listing::new(app, &self.filter), 0_usize);
        let mut kept = VecDeque::new();
        let prints_early = self.format == Format::Text && !self.oldest_first;
        let note = |message: StoredMessage| {
            total += 1;
            if self.oldest_first {
                kept.push_front(message);
                kept.truncate(self.max);
            } else if total <= self.max {
                kept.push_back(message);
            }
            // The list need not wait until the rest has been counted.
            if prints_early && total == self.max {
                kept.drain(..).for_each(|message| listing.add(&message));
                listing.print()?;
            }
            Ok(())
        };
        let shortfall = self.filter.for_each(app, &[], note).await?;
        match self.format {
            Format::Json => {
                let all: Vec<Value> = kept.iter().map(|message| listing.json(message)).collect();
                print_json(&json!({ "total": total, "messages": all }))?;
            }
            Format::Text if total == 0 && shortfall.0.is_empty() => print(NONE_FOUND)?,
            Format::Text => {
                kept.iter().for_each(|message| listing.add(message));
                listing.print()?;
                print_stderr(&format!(
                    "Showing {} of {}. `failed show ID` tells more about one.",
                    total.min(self.max),
                    messages(total)
                ));
            }
        }
        shortfall.into_result()
    }
}

fn short(text: &str) -> String {
    printable(&clip(text, MAX_CELL_SIZE))
}

fn print_rows(heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Result<(), Exit> {
    let heading = heading.iter().map(|name| (*name).to_owned()).collect();
    print_table(&[heading].into_iter().chain(rows).collect::<Vec<_>>())
}

/// A table of messages. Each row shows where the search has matched, or else the start of the payload.
pub(super) struct Listing<'a> {
    app: &'a App,
    search: Search,
    rows: Vec<Vec<String>>,
}

impl<'a> Listing<'a> {
    pub(super) fn new(app: &'a App, filter: &Filter) -> Self {
        let search = Search::new(filter.search.as_deref().unwrap_or_default());
        Self { app, search, rows: Vec::new() }
    }

    fn hits(&self, message: &StoredMessage) -> Vec<Hit> {
        self.search.hits(&self.app.inner, message).unwrap_or_default()
    }

    pub(super) fn add(&mut self, message: &StoredMessage) {
        let last = message.last_error();
        let (at, error) =
            last.map(|error| (date(error.at), short(&error.causes.join(": ")))).unwrap_or_default();
        let describe =
            |Hit { field, before, word, after }| format!("{field}: {before}{word}{after}");
        let content = match self.search.is_empty() {
            true => view::preview(&self.app.inner, message, MAX_PAYLOAD_CELL_SIZE),
            false => self.hits(message).into_iter().map(describe).collect::<Vec<_>>().join("; "),
        };
        let names = [&message.id(), message.name(), message.origin()].map(short);
        let rest = [message.history.attempts.to_string(), at, error, printable(&content)];
        self.rows.push(names.into_iter().chain(rest).collect());
    }

    /// Prints the rows that have been added since the last call, if there are any.
    pub(super) fn print(&mut self) -> Result<(), Exit> {
        let content = if self.search.is_empty() { "PAYLOAD" } else { "MATCH" };
        let heading = ["ID", "NAME", "TRANSPORT", "ATTEMPTS", "FAILED AT", "ERROR", content];
        if self.rows.is_empty() { Ok(()) } else { print_rows(&heading, self.rows.drain(..)) }
    }

    fn json(&self, message: &StoredMessage) -> Value {
        let mut value = view::summary(message);
        if !self.search.is_empty() {
            value["matches"] = json!(self.hits(message));
        }
        value
    }
}

/// Describes one message with its headers, payload and errors.
pub(super) fn in_full(app: &App, record: &StoredMessage) -> String {
    let (headers, body) = (view::headers(&app.inner, record), view::payload(&app.inner, record));
    let mut lines = vec![
        ("Id", record.id()),
        ("Name", record.name().to_owned()),
        ("Transport", record.origin().to_owned()),
        ("Stored in", record.store.queue.name.to_string()),
        ("Attempts", record.history.attempts.to_string()),
    ];
    let replays = Some(record.history.replays).filter(|count| *count > 0);
    lines.extend(replays.map(|count| ("Replays", count.to_string())));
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
    lines
        .iter()
        .map(|(label, text)| format!("{label:<10} {}\n", printable(text)))
        .collect::<String>()
        + "\n"
}
