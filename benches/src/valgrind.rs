//! Runs this program under valgrind, and reads its totals.

use std::process::{Command, Output};

use anyhow::{Context, ensure};

/// Two runs of equal argument length. Their difference leaves start-up out.
const ROUNDS: [u64; 2] = [10_000, 30_000];

pub fn instructions(contender: &str) -> anyhow::Result<f64> {
    per_round(contender, &["--tool=callgrind", "--callgrind-out-file=/dev/null"], "Collected :")
}

pub fn allocations(contender: &str) -> anyhow::Result<f64> {
    per_round(contender, &["--tool=memcheck"], "total heap usage:")
}

fn per_round(contender: &str, flags: &[&str], label: &str) -> anyhow::Result<f64> {
    let total = |rounds: u64| -> anyhow::Result<f64> {
        let mut command: Command = Command::new("valgrind");
        command.args(flags).arg(std::env::current_exe()?).args([contender, &rounds.to_string()]);
        let output: Output = command.output().context("cannot start valgrind; install it")?;
        let report = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{report}");
        let figure: Option<&str> =
            report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        Ok(figure
            .with_context(|| format!("valgrind did not print `{label}`"))?
            .replace(',', "")
            .parse()?)
    };
    Ok((total(ROUNDS[1])? - total(ROUNDS[0])?) / (ROUNDS[1] - ROUNDS[0]) as f64)
}
