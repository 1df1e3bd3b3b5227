//! Output, prompts and exit codes for all console commands.
//!
//! Callers pass text from messages and errors through [`printable`] first, so that it cannot
//! control the terminal.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::builder::styling::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::BusError;
use crate::message::text::{is_unprintable, printable};

const EXIT_FAILURE: u8 = 1;
pub(super) const EXIT_USAGE: u8 = 2;

/// Cells are padded to at most this many characters.
const MAX_COLUMN_WIDTH: usize = 1000;

pub(super) const BAD: Style = AnsiColor::Red.on_default();
pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const HEADING: Style = Style::new().bold();

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    /// For people
    #[default]
    #[value(alias = "txt")]
    Text,
    /// For tools
    Json,
}

/// Why a command ends early.
pub(super) enum Exit {
    /// The command line is at fault.
    Usage(String),
    /// The command was valid, and failed.
    Failed(String),
    /// Standard output was closed by its reader, as `head` does.
    Closed,
}

impl Exit {
    /// Prints the error, if there is one, and returns the exit code.
    pub(super) fn report(self) -> ExitCode {
        let (code, text) = match self {
            Self::Usage(text) => (EXIT_USAGE, text),
            Self::Failed(text) => (EXIT_FAILURE, text),
            Self::Closed => return ExitCode::SUCCESS,
        };
        let lines: Vec<String> = text.lines().map(printable).collect();
        print_stderr(&format!("{} {}", paint(&io::stderr(), BAD, "error:"), lines.join("\n")));
        ExitCode::from(code)
    }
}

impl From<BusError> for Exit {
    fn from(error: BusError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Writes to standard output. Unlike `print!`, this does not panic if the stream is closed.
pub(super) fn print(text: &str) -> Result<(), Exit> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Exit::Closed,
        _ => Exit::Failed(format!("cannot write the output: {error}")),
    })
}

/// Writes a line that is not part of the command's result to standard error.
pub(super) fn print_stderr(line: &str) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

pub(super) fn print_json(value: &impl Serialize) -> Result<(), Exit> {
    let json =
        serde_json::to_string_pretty(value).map_err(|error| Exit::Failed(error.to_string()))?;
    // serde_json escapes only some of the characters that a terminal interprets.
    let mut safe = String::with_capacity(json.len() + 1);
    for c in json.chars().chain(['\n']) {
        if c != '\n' && is_unprintable(c) {
            safe.push_str(&format!("\\u{:04x}", u32::from(c)))
        } else {
            safe.push(c)
        }
    }
    print(&safe)
}

fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

pub(super) fn paint(stream: &impl IsTerminal, style: Style, text: &str) -> String {
    if has_colour(stream) { format!("{style}{text}{style:#}") } else { text.to_owned() }
}

/// Prints columns that are as wide as their widest cell. The first row is the heading.
pub(super) fn print_table(rows: &[Vec<String>]) -> Result<(), Exit> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let mut text = String::new();
    for (at, row) in rows.iter().enumerate() {
        let line: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:<0$}  ", (*width).min(MAX_COLUMN_WIDTH)))
            .collect();
        text +=
            &paint(&io::stdout(), if at == 0 { HEADING } else { Style::new() }, line.trim_end());
        text.push('\n');
    }
    print(&text)
}

/// Rounds down to seconds, as in `3m 20s`, or to milliseconds below a second.
pub(super) fn format_duration(time: Duration) -> String {
    let whole = if time.as_secs() == 0 {
        Duration::from_millis(time.as_millis() as u64)
    } else {
        Duration::from_secs(time.as_secs())
    };
    humantime::format_duration(whole).to_string()
}

/// `1 message`, `2 messages` and so on.
pub(super) fn messages(count: usize) -> String {
    format!("{count} message{}", if count == 1 { "" } else { "s" })
}

/// A progress bar, which is drawn only if standard error is a terminal.
pub(super) fn progress(total: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(total as u64)
        .with_style(style)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// Asks until the answer is one of `choices`, or its first letter.
pub(super) async fn choose(question: &str, choices: &[&'static str]) -> Result<&'static str, Exit> {
    loop {
        let _ = write!(io::stderr(), "{question} [{}] ", choices.join("/"));
        let line = tokio::task::spawn_blocking(|| io::stdin().lines().next()).await;
        let Ok(Some(Ok(line))) = line else {
            print_stderr("");
            return Err(Exit::Failed(
                "there was no answer; pass `--force` to go ahead without questions".to_owned(),
            ));
        };
        let answer = line.trim().to_lowercase();
        if let Some(choice) =
            choices.iter().find(|choice| **choice == answer || choice[..1] == answer)
        {
            return Ok(choice);
        }
    }
}

/// Installs a `tracing` subscriber for warnings and errors, without which a worker's failures and
/// outages would be invisible. Returns false if the program already has a subscriber.
pub(super) fn show_warnings() -> bool {
    // lapin logs each broken connection several times over, and the toolkit reports those itself.
    let filter =
        Targets::new().with_default(LevelFilter::WARN).with_target("lapin", LevelFilter::OFF);
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(false)
        .finish()
        .with(filter)
        .try_init()
        .is_ok()
}
