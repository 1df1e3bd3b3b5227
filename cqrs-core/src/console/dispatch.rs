//! The `dispatch` command: sends messages that are given as JSON, in an argument or in a file.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::input::{self, Entry};
use super::output::{Exit, Format, messages, print, print_json, print_stderr};
use crate::bus::When;
use crate::by_name;
use crate::message::text::{printable, quoted};
use crate::message::{MessageType, Payload};
use crate::{App, Stamps};

pub(super) const AFTER_HELP: &str = "\
Examples:
  dispatch SendReceipt '{\"order\": 7}'
  dispatch SendReceipt '{\"order\": 7}' --stamp Tenant=acme
  dispatch SendReceipt --file receipts.jsonl
  my-export | dispatch SendReceipt --file -

A file holds one JSON value for each line, or one array of them. All are checked before any is sent,
and they are queued together. A message that has no route is handled in this process.";

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The message's name on the wire, as `debug` lists it; it needs #[as_message]
    name: String,
    /// The message; one without fields needs none
    #[arg(allow_negative_numbers = true)]
    json: Option<String>,
    /// Send each message in this file; `-` is standard input
    #[arg(long, conflicts_with = "json")]
    file: Option<PathBuf>,
    /// Add a stamp to each message, as JSON or as text; may be repeated
    #[arg(long = "stamp", value_name = "NAME=VALUE")]
    stamps: Vec<String>,
    /// How to print the outcome
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

pub(super) async fn run(app: &App, arguments: &Arguments) -> Result<(), Exit> {
    let ty = by_name::find(&app.inner, &arguments.name)
        .map_err(|error| Exit::Usage(error.to_string()))?;
    let stamps = super::stamps::read(&app.inner, &arguments.stamps).map_err(Exit::Usage)?;
    if app.inner.buses[app.inner.bus_for(ty)].entry(ty).is_unheard() {
        print_stderr(&format!(
            "`{}` has no subscriber, so nothing will hear it. A projection sees only what an aggregate saves.",
            ty.name()
        ));
    }
    match &arguments.file {
        Some(path) => many(app, ty, path, stamps, arguments.format).await,
        None => one(app, ty, arguments.json.as_deref(), stamps, arguments.format).await,
    }
}

/// Decodes and validates one message. Accepts `{}` for a message without fields, where serde wants
/// `null`.
fn read(ty: &'static MessageType, json: &str) -> Result<Payload, String> {
    // A type that reads `null` may be an `Option`, which `{}` must not turn into `None`.
    let is_unit =
        || by_name::read(ty, "0").is_err_and(|error| error.to_string().contains("expected unit"));
    let payload = by_name::read(ty, if json.trim() == "{}" && is_unit() { "null" } else { json })
        .map_err(|error| format!("is not a `{}`: {error}", ty.name()))?;
    ty.abilities
        .validate
        .map_or(Ok(()), |check| check(payload.as_any()))
        .map_err(|violations| format!("is invalid: {violations}"))?;
    Ok(payload)
}

/// Dispatches the message given on the command line.
async fn one(
    app: &App,
    ty: &'static MessageType,
    json: Option<&str>,
    stamps: Stamps,
    format: Format,
) -> Result<(), Exit> {
    let payload = read(ty, json.unwrap_or("{}")).map_err(|why| match json {
        Some(_) => Exit::Usage(format!("the JSON {why}")),
        None => {
            Exit::Usage(format!("`{}` has fields; give it as JSON, or use `--file`", ty.name()))
        }
    })?;
    let reply = by_name::send(&app.inner, ty, payload, stamps, When::Now)
        .await
        .map_err(|failure| Exit::Failed(explain(failure)))?;
    let transports: Vec<&str> = reply.transports().collect();
    let output: serde_json::Value = ty
        .output_json
        .and_then(|encode| serde_json::from_slice(&encode(reply.any_output()).ok()?).ok())
        .unwrap_or_default();
    match format {
        Format::Json => print_json(
            &serde_json::json!({ "count": 1, "transports": transports, "output": output }),
        ),
        Format::Text if !transports.is_empty() => {
            print(&format!("Sent `{}` to {}.\n", ty.name(), quoted(transports)))
        }
        Format::Text if output.is_null() => print(&format!("Handled `{}`.\n", ty.name())),
        Format::Text => {
            print(&format!("Handled `{}`: {}\n", ty.name(), printable(&output.to_string())))
        }
    }
}

/// Dispatches all messages in a file, after checking every one.
async fn many(
    app: &App,
    ty: &'static MessageType,
    path: &Path,
    stamps: Stamps,
    format: Format,
) -> Result<(), Exit> {
    let source = if path == "-" { "standard input".to_owned() } else { path.display().to_string() };
    let refuse = |why: String| Exit::Failed(format!("{source}: {why}\nNothing was sent."));
    let text = input::decode(&load(path).await.map_err(|error| refuse(error.to_string()))?)
        .map_err(refuse)?;
    let (lines, payloads): (Vec<usize>, Vec<Payload>) =
        parse(ty, &text).map_err(refuse)?.into_iter().unzip();

    let mut progress = 0;
    if let Err(failure) = by_name::send_all(&app.inner, ty, payloads, stamps, &mut progress).await {
        let line = lines.get(progress).map(|line| format!("line {line}: ")).unwrap_or_default();
        let is_routed = !app.inner.buses[app.inner.bus_for(ty)].entry(ty).route.is_empty();
        let rest = if is_routed { "" } else { "\nThe handlers of the lines before it have run." };
        return Err(Exit::Failed(format!("{source}: {line}{}{rest}", explain(failure))));
    }
    match format {
        Format::Json => print_json(&serde_json::json!({ "count": lines.len() })),
        Format::Text => {
            print(&format!("Dispatched {} as `{}`.\n", messages(lines.len()), ty.name()))
        }
    }
}

async fn load(path: &Path) -> std::io::Result<Vec<u8>> {
    let path = path.to_owned();
    tokio::task::spawn_blocking(move || {
        let mut bytes = Vec::new();
        if path == Path::new("-") {
            std::io::stdin().read_to_end(&mut bytes).map(|_| bytes)
        } else {
            std::fs::read(path)
        }
    })
    .await?
}

/// Decodes the messages in `text`, each with its line number. A file with a single array is a list
/// of messages, unless only the array as a whole decodes as a message.
fn parse(ty: &'static MessageType, text: &str) -> Result<Vec<(usize, Payload)>, String> {
    let each = |entries: &[Entry<'_>]| -> Result<Vec<(usize, Payload)>, String> {
        // serde's position is relative to the message and not to the file, so it would mislead.
        let without_position = |why: String| {
            why.rsplit_once(" at line ").map_or(why.clone(), |(start, _)| start.to_owned())
        };
        let read = |entry: &Entry<'_>| {
            read(ty, entry.json)
                .map_err(|why| format!("line {} {}", entry.line, without_position(why)))
        };
        entries.iter().map(|entry| Ok((entry.line, read(entry)?))).collect()
    };
    let values = input::values(text)?;
    match &values[..] {
        [sole] if let Some(elements) = input::elements(text, sole) => {
            each(&elements).or_else(|why| each(&values).map_err(|_| why))
        }
        _ => each(&values),
    }
}

fn explain(failure: crate::message::Failure) -> String {
    crate::message::markers::causes(&*failure.into_cause()).join(": ")
}
