//! How commands print, and how they end.

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use serde::Serialize;

use crate::message::text::printable;

/// Why a command ends early.
pub(super) enum Exit {
    /// The command line is at fault.
    Usage(String),
    Failed(String),
    /// Whoever reads the output has seen enough, as `head` does.
    Closed,
}

impl Exit {
    pub(super) fn report(self) -> ExitCode {
        let (code, text): (u8, String) = match self {
            Self::Usage(text) => (2, text),
            Self::Failed(text) => (1, text),
            Self::Closed => return ExitCode::SUCCESS,
        };
        let lines: Vec<String> = text.lines().map(printable).collect();
        let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
        ExitCode::from(code)
    }
}

/// Unlike `print!`, this does not panic when standard output is closed.
pub(super) fn print(text: &str) -> Result<(), Exit> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Exit::Closed,
        _ => Exit::Failed(format!("cannot write the output: {error}")),
    })
}

pub(super) fn print_json(value: &impl Serialize) -> Result<(), Exit> {
    let json: String =
        serde_json::to_string_pretty(value).map_err(|error| Exit::Failed(error.to_string()))?;
    print(&(json + "\n"))
}
