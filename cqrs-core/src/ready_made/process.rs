//! The built-in [`RunProcess`] message, which runs a program from an allow-list.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::process::Command;

use super::child::{self, DEFAULT_TIMEOUT, ProcessOutput};
use crate::message::text::printable;
use crate::{AppBuilder, BoxError, Unrecoverable};

/// Runs a program. Fails with [`ProcessFailed`](super::ProcessFailed) unless the program exits with
/// 0.
///
/// ```
/// use cqrs_core::App;
/// use cqrs_core::ready_made::RunProcess;
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = App::builder().allow_processes(["echo"]).build()?;
/// let output = app.command_bus().dispatch(RunProcess::new(["echo", "$HOME; ls"])).await?;
/// assert_eq!(output.unwrap().stdout(), "$HOME; ls\n");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
#[must_use]
pub struct RunProcess {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    command: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    shell: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    current_dir: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    timeout_ms: Option<u64>,
}

ready_made!(RunProcess, "cqrs.run_process", hiding [], Option<ProcessOutput>, ProcessOutput);

impl RunProcess {
    /// Creates the message from a program and its arguments. No shell interprets them.
    pub fn new(command: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            command: command.into_iter().map(Into::into).collect(),
            shell: None,
            current_dir: None,
            timeout_ms: None,
        }
    }

    /// Creates a message that runs `line` with `sh -c`. Requires
    /// [`allow_shell`](AppBuilder::allow_shell).
    pub fn shell(line: impl Into<String>) -> Self {
        Self { shell: Some(line.into()), ..Self::new([""; 0]) }
    }

    /// Sets the working directory. Default: that of the process that handles the message.
    pub fn current_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.current_dir = Some(folder.into());
        self
    }

    /// Sets the time after which the program and its children are killed. Default: 60 s.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout_ms = Some(limit.as_millis().try_into().unwrap_or(u64::MAX));
        self
    }
}

#[derive(Clone, Default)]
struct AllowedPrograms {
    /// For each program, the name that messages use and the path that is executed.
    programs: Vec<(String, PathBuf)>,
    shell: bool,
}

impl AppBuilder {
    /// Enables [`RunProcess`] for these programs. A message must spell the name exactly as given
    /// here.
    ///
    /// Whoever can send the message chooses the arguments. A bare name is looked up in `PATH`.
    #[track_caller]
    pub fn allow_processes(self, programs: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let programs = programs.into_iter().map(Into::into).map(|name: String| {
            // Resolve a relative path now. Otherwise a message could pick another `./tool` by
            // setting its working directory.
            let path = name
                .contains(std::path::is_separator)
                .then(|| std::path::absolute(&name).ok())
                .flatten();
            (name.clone(), path.unwrap_or_else(|| name.into()))
        });
        self.allow(|allowed: &mut AllowedPrograms| allowed.programs.extend(programs), run_process)
    }

    /// Enables [`RunProcess::shell`]. Whoever can send that message can then run anything.
    #[track_caller]
    pub fn allow_shell(self) -> Self {
        self.allow(|allowed: &mut AllowedPrograms| allowed.shell = true, run_process)
    }
}

async fn run_process(
    message: RunProcess,
    allowed: Arc<AllowedPrograms>,
) -> Result<Option<ProcessOutput>, BoxError> {
    let mut command = command(&message, &allowed).map_err(Unrecoverable::new)?;
    if let Some(folder) = &message.current_dir {
        command.current_dir(folder);
    }
    child::run(command, message.timeout_ms.map_or(DEFAULT_TIMEOUT, Duration::from_millis))
        .await
        .map(Some)
}

/// Builds the command line that `message` asks for, if the allow-list permits it.
fn command(message: &RunProcess, allowed: &AllowedPrograms) -> Result<Command, String> {
    let (program, arguments) =
        match (&message.shell, &message.command[..]) {
            (Some(_), _) if !allowed.shell => return Err(
                "shell lines are not allowed; send a list of arguments, or add `.allow_shell()`"
                    .into(),
            ),
            (Some(line), []) => ("/bin/sh".into(), vec!["-c", line]),
            (None, [program, arguments @ ..]) => {
                let (_, path) =
                    allowed.programs.iter().find(|(name, _)| name == program).ok_or_else(|| {
                        format!(
                            "the program `{}` is not allowed; add it to `.allow_processes(..)`",
                            printable(program)
                        )
                    })?;
                (path.clone(), arguments.iter().map(String::as_str).collect())
            }
            _ => return Err("a process needs either a `command` or a `shell` line".into()),
        };
    let mut command = Command::new(program);
    command.args(arguments);
    Ok(command)
}
