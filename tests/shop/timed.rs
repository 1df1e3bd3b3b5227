//! Schedules. The variable `TIMED` turns them on.

use std::time::UNIX_EPOCH;

use cqrs_core::events::MessageSent;
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

/// The schedule's name, and the time of its tick in milliseconds since 1970.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Beat(String, u128);

fn beat(schedule: &str, tick: Tick) -> Beat {
    Beat(
        schedule.to_owned(),
        tick.time().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis(),
    )
}

#[command_handler]
fn note(Beat(schedule, tick): Beat) -> std::io::Result<()> {
    crate::note(&format!("{schedule} {tick}"))
}

/// Aborts the process once, if there is a file of this name.
fn die(moment: &str) {
    if std::fs::remove_file(moment).is_ok() {
        std::process::abort();
    }
}

/// Beats slowly.
#[scheduled(every = "10s", name = "slow")]
fn slow(tick: Tick) -> Beat {
    die("die before the send");
    beat("slow", tick)
}

#[scheduled(every = "200ms", missed = "all", name = "fast")]
fn fast(tick: Tick) -> Beat {
    beat("fast", tick)
}

#[as_message(transport = "async", deduplicate = 0)]
#[derive(Serialize, Deserialize)]
struct Sweep(u8);

#[command_handler]
fn swept(_: Sweep) -> std::io::Result<()> {
    crate::note("swept")
}

#[scheduled(every = "1h", name = "sweep")]
fn sweep() -> Sweep {
    Sweep(0)
}

#[event_subscriber]
fn sent(_: &MessageSent) {
    die("die after the send");
}
