//! The check of progress: whether the processes keep up with the load that is offered.
//!
//! The load is far below what they can do, so the check needs no baseline, and holds on a busy machine.

use std::time::Duration;

use crate::app::TRANSPORTS;
use crate::history::{History, Operation};
use crate::journal::{Answer, Time};
use crate::round::Round;

use crate::safety::missing_steps;

/// The pace has to be full within this time from the end of the last fault.
pub const RECOVERY: Duration = Duration::from_secs(30);

/// At full pace, no operation takes longer than this from its dispatch to its last effect.
pub const LATENCY: Duration = Duration::from_secs(4);

/// For how long the pace has to stay full. A stall takes `LATENCY` to show, so this is longer.
pub const STEADY: Duration = Duration::from_secs(6);

/// At full pace, each worker handles a message from each transport in any such time.
const TURN: Duration = Duration::from_secs(10);

/// All that is behind at the time `now`. A worker has to have shown life after `since`.
pub fn lag(round: &Round<'_>, history: &History, since: Time, now: Time) -> Vec<String> {
    let mut found = Vec::new();
    let loads = round.observer.dsns.loads();
    let only = loads.iter().find(|load| round.offer.only.as_deref() == Some(load.name()));
    let transports = only.map_or(&TRANSPORTS[..], |load| load.transports());
    // A stalled process must not hide behind the others, which could carry the load without it.
    for process in round.processes.iter().filter(|process| !process.is_taken.get()) {
        let slot = process.slot;
        let Some(pid) = process.pid() else {
            found.push(format!("{slot:?} does not run"));
            continue;
        };
        let faults = match slot.is_worker() {
            true => of_worker(history, transports, pid, since, now),
            false => of_sender(history, round.offer.rate, pid, now),
        };
        found.extend(faults.iter().map(|fault| format!("{slot:?} (pid {pid}) {fault}")));
    }
    for load in loads {
        let is_late = |operation: &&Operation| {
            now - operation.began > LATENCY && !missing_steps(*load, operation, history).is_empty()
        };
        found.extend(summary(history, history.of(load.name()).filter(is_late), "lack effects"));
        found.extend(load.lag(history, now));
    }
    found
}

fn of_worker(
    history: &History,
    transports: &[&str],
    pid: u32,
    since: Time,
    now: Time,
) -> Vec<String> {
    let check = |transport: &str| match history.last_handled.get(&(pid, transport.to_owned())) {
        Some(&at) if at > since && now - at < TURN => None,
        Some(&at) => Some(format!("last handled from `{transport}` at {:.1?}", at - history.start)),
        None => Some(format!("has handled nothing from `{transport}`")),
    };
    transports.iter().copied().filter_map(check).collect()
}

fn of_sender(history: &History, rate: u32, pid: u32, now: Time) -> Vec<String> {
    let own = || history.operations.values().filter(|operation| operation.pid == pid);
    let hanging = own().filter(|it| it.ended.is_none() && now - it.began > LATENCY);
    let failed =
        own().filter(|it| matches!(it.ended, Some((at, Answer::Failed(_))) if now - at < LATENCY));
    let offered = (LATENCY * rate).as_secs() as usize;
    let done = own().filter(|it| it.has_succeeded() && now - it.began < LATENCY).count();
    // The newest are still under way, and a sender that gets no CPU skips its turns.
    let slow = (done < offered / 2).then(|| format!("has sent {done} of its last {offered}"));
    [summary(history, hanging, "hang"), summary(history, failed, "have just failed"), slow]
        .into_iter()
        .flatten()
        .collect()
}

fn summary<'a>(
    history: &History,
    operations: impl Iterator<Item = &'a Operation>,
    trouble: &str,
) -> Option<String> {
    let operations: Vec<_> = operations.collect();
    let oldest = history.describe(operations.iter().min_by_key(|operation| operation.began)?);
    Some(format!("{} operations {trouble}; the oldest is {oldest}", operations.len()))
}
