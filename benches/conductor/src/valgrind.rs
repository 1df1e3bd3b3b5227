//! Runs a contender under valgrind, and reads its totals.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::program;

/// Two runs of equal argument length. Their difference leaves start-up out.
const ROUNDS: [u64; 2] = [10_000, 30_000];

pub fn instructions(program: &str, contender: &str) -> Result<f64> {
    // Building the app takes a different count each time, because of the order of its hash maps.
    let only_the_rounds = "--toggle-collect=bench_dispatch::one_thread";
    let flags = ["--tool=callgrind", "--callgrind-out-file=/dev/null", only_the_rounds];
    let count = per_round(program, contender, &flags, "Collected :")?;
    ensure!(count > 0.0, "callgrind counted nothing: check the name in `{only_the_rounds}`");
    Ok(count)
}

pub fn allocations(program: &str, contender: &str) -> Result<f64> {
    per_round(program, contender, &["--tool=memcheck"], "total heap usage:")
}

fn per_round(name: &str, contender: &str, flags: &[&str], label: &str) -> Result<f64> {
    let total = |rounds: u64| -> Result<f64> {
        let mut command = Command::new("valgrind");
        command.args(flags).arg(program::beside(name)?).args([contender, &rounds.to_string(), "1"]);
        let report = String::from_utf8(program::finish(&mut command)?.stderr)?;
        let figure = report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        let figure = figure.with_context(|| format!("valgrind did not print `{label}`"))?;
        Ok(figure.replace(',', "").parse()?)
    };
    Ok(((total(ROUNDS[1])? - total(ROUNDS[0])?) / (ROUNDS[1] - ROUNDS[0]) as f64).round().abs())
}
