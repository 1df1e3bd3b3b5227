//! The built-in [`RunCommand`] message, which runs one of the program's own console commands in a
//! child process.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::process::Command;

use super::child::{self, DEFAULT_TIMEOUT, ProcessOutput};
use crate::message::text::printable;
use crate::{AppBuilder, BoxError, Unrecoverable};

/// Runs the current executable with other arguments, such as `["stats", "--format", "json"]`.
///
/// This reaches both the built-in console commands and your own. The message fails with
/// [`ProcessFailed`](super::ProcessFailed) unless the command exits with 0.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[must_use]
pub struct RunCommand {
    arguments: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    timeout_ms: Option<u64>,
}

ready_made!(RunCommand, "cqrs.run_command", hiding [], Option<ProcessOutput>, ProcessOutput);

impl RunCommand {
    /// Creates the message from a console command and its arguments.
    pub fn new(arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { arguments: arguments.into_iter().map(Into::into).collect(), timeout_ms: None }
    }

    /// Sets the time after which the command is killed. Default: 60 s.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout_ms = Some(limit.as_millis().try_into().unwrap_or(u64::MAX));
        self
    }
}

#[derive(Clone, Default)]
struct AllowedCommands {
    /// The allowed prefixes of the argument list, each split into words.
    commands: Vec<Vec<String>>,
    /// The path of the current executable. It is looked up at start-up, because the system no
    /// longer reports it once a deploy has replaced the file.
    program: Option<PathBuf>,
}

impl AppBuilder {
    /// Enables [`RunCommand`] for the commands that begin with these words, such as
    /// `"failed show"`.
    #[track_caller]
    pub fn allow_console_commands(
        self,
        commands: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let words =
            |command: &str| command.split_whitespace().map(str::to_owned).collect::<Vec<String>>();
        let change = |allowed: &mut AllowedCommands| {
            allowed.commands.extend(
                commands
                    .into_iter()
                    .map(|command| words(command.as_ref()))
                    .filter(|words| !words.is_empty()),
            );
            allowed.program = std::env::current_exe().ok();
        };
        self.allow(change, run_command)
    }
}

async fn run_command(
    message: RunCommand,
    allowed: Arc<AllowedCommands>,
) -> Result<Option<ProcessOutput>, BoxError> {
    if !allowed.commands.iter().any(|words| message.arguments.starts_with(words)) {
        let name = printable(message.arguments.first().map_or("", String::as_str));
        return Err(Unrecoverable::new(format!(
            "this `{name}` command is not allowed; add it to `.allow_console_commands(..)`"
        ))
        .into());
    }
    let mut command =
        Command::new(allowed.program.as_ref().ok_or("cannot tell where this program's file is")?);
    command.args(&message.arguments);
    child::run(command, message.timeout_ms.map_or(DEFAULT_TIMEOUT, Duration::from_millis))
        .await
        .map(Some)
}
