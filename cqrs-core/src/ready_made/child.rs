//! Runs a child process to completion within a time limit, for `RunProcess` and `RunCommand`.

use std::fmt;
use std::io;
use std::process::Stdio;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::{Child, Command};

use super::MAX_OUTPUT_BYTES;
use crate::BoxError;
use crate::message::text::printable;

pub(super) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// How many bytes from the end of the standard error appear in the text of a [`ProcessFailed`].
const STDERR_TAIL_BYTES: usize = 1000;

/// The exit code and output of a process. The first MiB of each stream is kept, read as UTF-8.
#[derive(Clone, Debug, Serialize)]
pub struct ProcessOutput {
    exit_code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl ProcessOutput {
    /// Returns the exit code, or `None` if a signal or the timeout ended the process.
    pub fn exit_code(&self) -> Option<i32> {
        self.exit_code
    }

    /// Returns the process's standard output.
    pub fn stdout(&self) -> &str {
        &self.stdout
    }

    /// Returns the process's standard error.
    pub fn stderr(&self) -> &str {
        &self.stderr
    }
}

/// The error for a process that did not exit with 0. To get it, downcast the handler's error.
#[derive(Debug)]
pub struct ProcessFailed {
    program: String,
    timed_out_after: Option<Duration>,
    output: ProcessOutput,
}

impl ProcessFailed {
    /// Returns the process's exit code, and what it printed before it ended.
    pub fn output(&self) -> &ProcessOutput {
        &self.output
    }

    /// Returns whether the process was killed for exceeding its timeout.
    pub fn timed_out(&self) -> bool {
        self.timed_out_after.is_some()
    }
}

impl fmt::Display for ProcessFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` ", self.program)?;
        match (self.timed_out_after, self.output.exit_code) {
            (Some(limit), _) => write!(f, "was killed after {limit:?}")?,
            (None, Some(code)) => write!(f, "exited with {code}")?,
            (None, None) => write!(f, "was ended by a signal")?,
        }
        let errors = self.output.stderr.trim();
        let end =
            &errors[errors.ceil_char_boundary(errors.len().saturating_sub(STDERR_TAIL_BYTES))..];
        if end.is_empty() { Ok(()) } else { write!(f, ": {}", printable(end)) }
    }
}

impl std::error::Error for ProcessFailed {}

/// Runs `command` and captures its output. Fails with [`ProcessFailed`] unless the process exits
/// with 0 within `limit`.
pub(super) async fn run(mut command: Command, limit: Duration) -> Result<ProcessOutput, BoxError> {
    let program = printable(&command.as_std().get_program().to_string_lossy());
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    // With its own process group, the child can be killed together with its children, and a Ctrl-C
    // in the terminal does not interrupt it.
    #[cfg(unix)]
    command.process_group(0);
    let mut child = ProcessGroupGuard(
        command.spawn().map_err(|error| format!("cannot start `{program}`: {error}"))?,
    );

    let (mut out, mut err) = (Vec::new(), Vec::new());
    let completion = async {
        tokio::try_join!(
            collect(child.0.stdout.take(), &mut out),
            collect(child.0.stderr.take(), &mut err)
        )?;
        child.0.wait().await
    };
    let status = tokio::time::timeout(limit, completion).await.ok().transpose()?;

    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let output = ProcessOutput {
        exit_code: status.and_then(|status| status.code()),
        stdout: text(&out),
        stderr: text(&err),
    };
    if output.exit_code == Some(0) {
        return Ok(output);
    }
    Err(Box::new(ProcessFailed {
        program,
        timed_out_after: status.is_none().then_some(limit),
        output,
    }))
}

/// Reads `stream` to its end, and keeps the first [`MAX_OUTPUT_BYTES`]. The rest is discarded, so
/// that the process never blocks on a full pipe.
async fn collect(stream: Option<impl AsyncRead + Unpin>, kept: &mut Vec<u8>) -> io::Result<()> {
    let Some(mut stream) = stream else { return Ok(()) };
    (&mut stream).take(MAX_OUTPUT_BYTES as u64).read_to_end(kept).await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.map(drop)
}

/// Kills the child's process group on drop, unless the child has already been waited for.
struct ProcessGroupGuard(Child);

#[cfg(unix)]
impl Drop for ProcessGroupGuard {
    fn drop(&mut self) {
        use rustix::process::{Pid, Signal, kill_process_group};
        // `id` returns `None` once the child is reaped, so this never kills a process that reused
        // the id.
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
