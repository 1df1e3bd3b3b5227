//! Prints a line about each message for `consume -v`, by observing the worker's events.

use std::io;

use super::output::{BAD, GOOD, format_duration, paint, print_stderr};
use crate::Event;
use crate::events::{MessageFailed, MessageHandled, MessageReceived, WorkerRateLimited};
use crate::message::text::{clip, printable};

/// Longer errors are clipped.
const MAX_ERROR_SIZE: usize = 300;

pub(super) fn print_event(event: &dyn Event, verbosity: u8) {
    let out = io::stderr();
    let line = if let Some(event) = event.downcast_ref::<MessageHandled>() {
        format!(
            "{} {} {} in {}",
            paint(&out, GOOD, "handled"),
            printable(event.name()),
            event.id(),
            format_duration(event.duration())
        )
    } else if let Some(event) = event.downcast_ref::<MessageFailed>() {
        let word = paint(&out, BAD, if event.will_retry() { "retrying" } else { "failed" });
        format!(
            "{word} {} {}: {}",
            printable(event.name()),
            event.id(),
            printable(&clip(&event.error().to_string(), MAX_ERROR_SIZE))
        )
    } else if let Some(event) = event.downcast_ref::<MessageReceived>().filter(|_| verbosity > 1) {
        format!(
            "received {} {} from {}, attempt {}",
            printable(event.name()),
            event.id(),
            printable(event.transport()),
            event.attempt()
        )
    } else if let Some(event) = event.downcast_ref::<WorkerRateLimited>().filter(|_| verbosity > 1)
    {
        format!("rate limit: {} waits {}", event.transport(), format_duration(event.pause()))
    } else {
        return;
    };
    print_stderr(&format!(
        "{} {line}",
        humantime::format_rfc3339_seconds(std::time::SystemTime::now())
    ));
}
