//! Work in process. Instructions and allocations hardly differ between runs, so they are counted once.

use anyhow::Result;

use crate::program::{STALL_TIMEOUT_SECS, figures};
use crate::report::OURS;
use crate::{Bench, valgrind};

const ROUNDS: &str = "2000000";

const FEW: &str = "dispatch-50";
const MANY: &str = "dispatch-1000";

/// A program, a contender, and whether that is ours.
type Entry = (&'static str, &'static str, bool);

const REQUESTS: [Entry; 19] = [
    (FEW, "command", true),
    (MANY, "command", true),
    (FEW, "query", true),
    (MANY, "query", true),
    (FEW, "command, built app", true),
    (FEW, "command, with a service", true),
    (FEW, "command, with a nested one", true),
    (FEW, "command, bus taken early", true),
    (FEW, "command, with a stamp", true),
    (FEW, "command, through a middleware", true),
    (FEW, "command, with an event", true),
    (FEW, "command, with an event, through a middleware", true),
    (FEW, "command, with an unused database", true),
    (FEW, "command, with an event and an unused database", true),
    (FEW, "command, under tracing", true),
    (FEW, "command, with an event, under tracing", true),
    (FEW, "direct call", false),
    (FEW, "medi-rs", false),
    (FEW, "tower BoxService", false),
];

const EVENTS: [Entry; 4] = [
    (FEW, "event", true),
    (FEW, "medi-rs, queued", false),
    (FEW, "medi-rs, awaited", false),
    (FEW, "HashMap of closures", false),
];

fn label((program, contender, is_ours): Entry) -> String {
    let types = if program == MANY { ", 1,000 types" } else { "" };
    if is_ours { format!("{OURS}: {contender}{types}") } else { contender.to_owned() }
}

fn rate((program, contender, _): Entry, threads: &str) -> Result<f64> {
    Ok(figures(program, &[contender, ROUNDS, threads], STALL_TIMEOUT_SECS)?["rate"])
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let Bench { report, options, .. } = bench;
    for (work, entries) in [("a request", &REQUESTS[..]), ("an event to three", &EVENTS)] {
        for &entry @ (program, contender, _) in entries {
            report.add(
                work,
                "instructions",
                &label(entry),
                Ok(valgrind::instructions(program, contender)?),
            );
            report.add(
                work,
                "allocations",
                &label(entry),
                Ok(valgrind::allocations(program, contender)?),
            );
        }
        for &entry in (0..options.runs).flat_map(|_| entries) {
            report.add(work, "nanoseconds", &label(entry), Ok(1e9 / rate(entry, "1")?));
        }
    }
    let shared = [REQUESTS[0], REQUESTS[2], REQUESTS[4], REQUESTS[5], EVENTS[0], REQUESTS[18]];
    // These are short, and any other process disturbs them.
    for entry in (0..3 * options.runs).flat_map(|_| shared) {
        let gain = rate(entry, "2")? / rate(entry, "1")?;
        report.add("two threads", "times one thread's rate", &label(entry), Ok(gain));
    }
    Ok(())
}
