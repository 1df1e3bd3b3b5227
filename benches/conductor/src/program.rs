//! Runs other programs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use anyhow::{Context, Result, ensure};

/// A contender that takes longer has stalled.
pub const STALL_TIMEOUT_SECS: u64 = 40;

pub type Figures = BTreeMap<String, f64>;

/// A path in the repository.
pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// A path beside this program.
pub fn beside(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// Fails with what it wrote to stderr.
pub fn finish(command: &mut Command) -> Result<Output> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot start {name}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr).trim().to_owned();
    ensure!(output.status.success(), "{complaint} ({})", output.status);
    Ok(output)
}

pub fn printed(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8(finish(command)?.stdout)?.trim().to_owned())
}

/// Runs one of the benchmark's own programs, for at most `seconds`.
pub fn figures(program: &str, arguments: &[&str], seconds: u64) -> Result<Figures> {
    let mut command = Command::new("timeout");
    command.args(["--foreground", "--verbose", &seconds.to_string()]);
    command.arg(beside(program)?).args(arguments).env("RUST_BACKTRACE", "0");
    Ok(serde_json::from_str(&printed(&mut command)?)?)
}
