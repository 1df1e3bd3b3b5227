//! A ring buffer of this process's latest dispatches and handler runs, and what caused each.
//!
//! The dashboard displays it. It exists only if `AppBuilder::profiler` has turned it on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Instant, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::Serialize;

use crate::message::text::clip;
use crate::message::{CausationChain, Delay, Envelope, MessageId, MessageKind, Phase, Via};

// These limits keep an entry under 5 kB.
const MAX_PAYLOAD_BYTES: usize = 2000;
const MAX_ERROR_BYTES: usize = 1000;
const MAX_NAME_BYTES: usize = 200;
const MAX_STAMPS: usize = 8;
const MAX_STAMP_BYTES: usize = 150;

pub(crate) struct Profiler {
    capacity: usize,
    ring: Mutex<Ring>,
}

#[derive(Default)]
struct Ring {
    /// The entries, oldest first. Their step numbers are consecutive.
    entries: VecDeque<Entry>,
    /// The step number of the newest entry.
    latest: u64,
}

/// One dispatch, or one run of a handler.
#[derive(Clone, Serialize)]
pub(crate) struct Entry {
    step: u64,
    /// The step that caused this one, or 0 for none. It may have left the buffer.
    parent: u64,
    name: String,
    /// The dispatched message, or `None` for a run of a handler.
    message: Option<Box<Message>>,
    /// The start, in microseconds since 1970.
    began: u64,
    /// The duration, once the step has ended.
    micros: Option<u64>,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Clone, Serialize)]
struct Message {
    id: MessageId,
    kind: MessageKind,
    bus: String,
    phase: Option<Phase>,
    received_from: Option<String>,
    attempt: u32,
    caller: Option<String>,
    stamps: Vec<String>,
    payload: Option<String>,
}

#[derive(Clone, Serialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub(super) enum Outcome {
    Running,
    Handled,
    Queued {
        transports: Vec<String>,
    },
    Failed {
        error: String,
    },
    /// Only the step of the handler that has panicked has the text.
    Panicked {
        error: Option<String>,
    },
    Cancelled,
}

/// An entry that has yet to get its outcome.
pub(super) struct PendingEntry {
    profiler: Arc<Profiler>,
    step: u64,
    began: Instant,
}

impl Profiler {
    /// Returns `None` for a capacity of 0, which turns the profiler off.
    pub(crate) fn new(capacity: usize) -> Option<Arc<Self>> {
        (capacity > 0).then(|| Arc::new(Self { capacity, ring: Mutex::default() }))
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Returns a copy of the entries, oldest first.
    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.ring.lock().entries.iter().cloned().collect()
    }

    /// Records the start of a dispatch. Returns `None` for the toolkit's own events.
    pub(super) fn start_dispatch(self: &Arc<Self>, envelope: &Envelope) -> Option<PendingEntry> {
        // Built-in events, such as a worker's heartbeat, would soon push everything else out.
        if envelope.kind() == MessageKind::Event && envelope.parts.ty.is_built_in() {
            return None;
        }
        let trace = envelope.parts.causation.trace();
        let message = Message {
            id: envelope.id(),
            kind: envelope.kind(),
            bus: envelope.bus().to_owned(),
            phase: envelope.phase(),
            received_from: envelope.transport().map(|name| clip(name, MAX_NAME_BYTES)),
            attempt: envelope.attempt(),
            caller: trace.caller.map(|at| format!("{}:{}", at.file(), at.line())),
            stamps: stamps(envelope),
            payload: envelope.to_redacted_json().map(|json| clip(&json, MAX_PAYLOAD_BYTES)),
        };
        let open = self.open(trace.sent_in, envelope.name(), Some(Box::new(message)));
        trace.pass.store(open.step, Ordering::Relaxed);
        trace.latest.store(open.step, Ordering::Relaxed);
        Some(open)
    }

    /// Records the start of a handler. Returns `None` outside a recorded dispatch, as for a
    /// projection's functions.
    pub(super) fn start_handler(
        self: &Arc<Self>,
        causation: &CausationChain,
        name: &str,
    ) -> Option<PendingEntry> {
        let pass = Some(causation.trace().pass.load(Ordering::Relaxed)).filter(|step| *step > 0)?;
        let open = self.open(pass, name, None);
        causation.trace().latest.store(open.step, Ordering::Relaxed);
        Some(open)
    }

    fn open(
        self: &Arc<Self>,
        parent: u64,
        name: &str,
        message: Option<Box<Message>>,
    ) -> PendingEntry {
        let began = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let mut ring = self.ring.lock();
        ring.latest += 1;
        let step = ring.latest;
        if ring.entries.len() >= self.capacity {
            ring.entries.pop_front();
        }
        ring.entries.push_back(Entry {
            step,
            parent,
            name: name.to_owned(),
            message,
            began,
            micros: None,
            outcome: Outcome::Running,
        });
        PendingEntry { profiler: Arc::clone(self), step, began: Instant::now() }
    }
}

impl PendingEntry {
    /// Records the outcome and the duration, unless the entry has left the buffer.
    pub(super) fn close(self, mut outcome: Outcome) {
        let micros = self.began.elapsed().as_micros() as u64;
        if let Outcome::Failed { error } | Outcome::Panicked { error: Some(error) } = &mut outcome {
            *error = clip(error, MAX_ERROR_BYTES);
        }
        let mut ring = self.profiler.ring.lock();
        let age = usize::try_from(ring.latest - self.step).unwrap_or(usize::MAX);
        if let Some(entry) = ring.entries.iter_mut().nth_back(age) {
            entry.micros = Some(micros);
            entry.outcome = outcome;
        }
    }
}

/// Each stamp's name, with its value if it would travel with the message.
fn stamps(envelope: &Envelope) -> Vec<String> {
    let each = envelope.parts.stamps.iter().take(MAX_STAMPS).map(|(ty, stamp)| {
        let value = match (stamp.downcast_ref(), stamp.downcast_ref::<Via>()) {
            (Some(Delay(delay)), _) => Some(humantime::format_duration(*delay).to_string()),
            (_, Some(via)) => Some(via.transport().to_owned()),
            _ => ty.serde.and_then(|serde| String::from_utf8((serde.encode)(stamp).ok()?).ok()),
        };
        let text = value.map_or_else(|| ty.name.to_owned(), |it| format!("{} {it}", ty.name));
        clip(&text, MAX_STAMP_BYTES)
    });
    each.collect()
}
