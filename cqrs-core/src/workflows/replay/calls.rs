//! The state that a [`Flow`](crate::workflows::Flow) shares with its [`Execution`](super::Execution): it matches
//! the function's calls with the history, and holds their answers.

use std::collections::{HashMap, VecDeque};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use super::mismatch;
use crate::clock::later;
use crate::message::MessageType;
use crate::message::descriptor::Wire;
use crate::transport::units::{MAX_DURATION, MILLISECONDS};
use crate::workflows::StepError;
use crate::workflows::definition::Workflow;
use crate::workflows::history::{Entry, Json, Message, Request, Return, checked_json};

/// The most outputs in one history, and the most bytes.
const MAX_OUTPUTS: u32 = 100_000;
const MAX_HISTORY_BYTES: usize = 64 << 20;
/// The most bytes in one batch, which has to fit into one statement.
const MAX_BATCH_BYTES: usize = 4 << 20;
/// A cancelled function that makes this many further calls is not going to return.
const MAX_REFUSALS: u32 = 1000;

/// Where the function has made a call.
pub(crate) type Site = &'static Location<'static>;

/// A step's command, as today's code has made it.
#[derive(Clone)]
pub(crate) struct StepCommand {
    pub(crate) ty: &'static MessageType,
    pub(crate) json: Arc<[u8]>,
    /// The form for the history. It is taken when the call begins.
    recorded: Option<Message>,
}

impl StepCommand {
    pub(crate) fn new(
        ty: &'static MessageType,
        encoded: serde_json::Result<(Vec<u8>, Option<String>)>,
    ) -> Result<Self, String> {
        let unwritable =
            |why: &dyn std::fmt::Display| format!("`{}` cannot be stored: {why}", ty.name());
        let (json, canonical) = encoded.map_err(|error| unwritable(&error))?;
        let wire = ty.wire().ok_or_else(|| unwritable(&"it lacks `#[as_message]`"))?;
        let canonical = canonical.and_then(|it| Message::new(wire, it.into_bytes()).ok());
        let recorded = canonical.map_or_else(|| Message::new(wire, json.clone()), Ok)?;
        Ok(Self { ty, json: json.into(), recorded: Some(recorded) })
    }
}

/// A call that the function makes.
pub(crate) enum Wanted {
    Step(StepCommand),
    Compensation(StepCommand),
    Sleep(Duration),
    Wait(&'static MessageType, Option<Duration>),
}

pub(crate) enum Answer {
    Output(Json),
    Failed(String),
    Event(Message),
    Elapsed,
    Cancelled,
}

/// What the history says about a call of `once` or `now`.
pub(crate) enum Value {
    Recorded(Json),
    New,
    /// The function must not go on.
    Halted,
}

#[derive(Default)]
struct Slot {
    waker: Option<Waker>,
    answer: Option<Answer>,
}

pub(crate) struct Calls {
    pub(crate) workflow: Arc<Workflow>,
    /// The time of the current poll, in Unix milliseconds.
    pub(crate) now: i64,
    /// The recorded outputs of the current batch that the function has yet to make.
    expected: VecDeque<Entry>,
    /// Whether the batch is new.
    is_live: bool,
    /// The batch's new outputs, and their size.
    emitted: (Vec<Entry>, usize),
    dropped: Vec<u32>,
    next_call: u32,
    /// How many outputs the history has, and how many bytes in all.
    pub(super) size: (u32, usize),
    slots: HashMap<u32, Slot>,
    /// The commands of the open steps, and of the compensations.
    pub(super) commands: HashMap<u32, StepCommand>,
    changes: HashMap<String, bool>,
    /// Once the function has been told of a cancel, how many calls it has made since.
    refusals: Option<u32>,
    /// How the function has ended, if that was not by returning.
    pub(super) ending: Option<Return>,
    /// Whether the replay is only a check, which ends where `once` would run the user's closure.
    is_check: bool,
    pub(super) is_halted: bool,
    /// Why the instance has to be parked.
    pub(super) fault: Option<String>,
    pub(super) last_site: Option<Site>,
}

impl Calls {
    pub(super) fn new(workflow: Arc<Workflow>, is_check: bool) -> Self {
        Self {
            workflow,
            now: 0,
            expected: VecDeque::new(),
            is_live: false,
            emitted: Default::default(),
            dropped: Vec::new(),
            next_call: 0,
            size: (0, 0),
            slots: HashMap::new(),
            commands: HashMap::new(),
            changes: HashMap::new(),
            refusals: None,
            ending: None,
            is_check,
            is_halted: false,
            fault: None,
            last_site: None,
        }
    }

    /// Begins a batch. Without recorded outputs, and at the history's end, it is new.
    pub(super) fn begin_batch(
        &mut self,
        expected: VecDeque<Entry>,
        is_last: bool,
        next_call: u32,
        now: i64,
    ) {
        self.is_live = is_last && expected.is_empty();
        (self.expected, self.next_call, self.now) = (expected, next_call, now);
    }

    /// Ends a batch, and returns its new entries. `returned` is set if the function has ended in it.
    pub(super) fn end_batch(&mut self, returned: Option<Return>) -> Vec<Entry> {
        let mut dropped = std::mem::take(&mut self.dropped);
        // The end of the function drops all.
        dropped.retain(|_| returned.is_none());
        dropped.sort_unstable();
        let last = dropped
            .into_iter()
            .map(|call| Entry::Dropped { call })
            .chain(returned.map(Entry::Returned));
        for output in last.collect::<Vec<_>>() {
            self.output(output, &[], |recorded, current| match (recorded, current) {
                (Entry::Dropped { call }, Entry::Dropped { call: other }) => call == other,
                (Entry::Returned(one), Entry::Returned(other)) => {
                    std::mem::discriminant(one) == std::mem::discriminant(other)
                }
                _ => false,
            });
        }
        if let Some(left) = self.first_expected().filter(|_| !self.is_halted) {
            self.fail(mismatch::reason(Some(left), None, &[]));
        }
        let (emitted, _) = std::mem::take(&mut self.emitted);
        if self.is_halted { Vec::new() } else { emitted }
    }

    /// The code may have stopped asking for a change that the history has.
    fn first_expected(&self) -> Option<&Entry> {
        self.expected.iter().find(|entry| !matches!(entry, Entry::Changed { .. }))
    }

    pub(super) fn fail(&mut self, why: String) {
        if !std::mem::replace(&mut self.is_halted, true) {
            self.fault = Some(why);
        }
    }

    pub(crate) fn park(&mut self, why: String, site: Site) {
        self.fail(format!("{site}: {why}"));
    }

    /// Whether the function waits for any call of its own.
    pub(super) fn has_open_calls(&self) -> bool {
        self.slots.values().any(|slot| slot.answer.is_none())
    }

    /// Takes the first recorded output that `fits`, or adds a new one. Returns the entry that counts.
    fn output(
        &mut self,
        current: Entry,
        secrets: &[&str],
        fits: impl Fn(&Entry, &Entry) -> bool,
    ) -> Option<Entry> {
        if self.is_halted {
            return None;
        }
        if !self.is_live {
            let at = self.expected.iter().position(|recorded| fits(recorded, &current));
            if at.is_none() {
                let why = mismatch::reason(self.first_expected(), Some(&current), secrets);
                let site = self
                    .last_site
                    .filter(|_| matches!(current, Entry::Called { .. } | Entry::Recorded { .. }));
                self.fail(site.map_or(why.clone(), |site| format!("{site}: {why}")));
            }
            return self.expected.remove(at?);
        }
        self.emitted.1 += current.size();
        let (outputs, bytes) =
            (self.size.0 as usize + self.emitted.0.len(), self.size.1 + self.emitted.1);
        let is_last = matches!(current, Entry::Returned(_));
        if !is_last && (outputs >= MAX_OUTPUTS as usize || bytes > MAX_HISTORY_BYTES) {
            self.fail(format!(
                "its history has reached the limit of {MAX_OUTPUTS} calls or {MAX_HISTORY_BYTES} bytes; let the function call `flow.restart` before that"
            ));
        } else if self.emitted.1 > MAX_BATCH_BYTES {
            self.fail(format!("the calls that it makes at once take more than {MAX_BATCH_BYTES} bytes; make fewer at a time"));
        }
        self.emitted.0.push(current.clone());
        (!self.is_halted).then_some(current)
    }

    /// Returns the call's number, or `None` if the function must not go on.
    pub(crate) fn begin(&mut self, wanted: Wanted, site: Site) -> Option<u32> {
        self.last_site = Some(site);
        // At least a millisecond, so that an event which is there already comes before the deadline.
        let until = |time: Duration| later(self.now, time.clamp(MILLISECONDS, MAX_DURATION));
        let (request, command) = match wanted {
            Wanted::Step(mut it) => (Request::Step(it.recorded.take()?), Some(it)),
            Wanted::Compensation(mut it) => (Request::Compensation(it.recorded.take()?), Some(it)),
            Wanted::Sleep(time) => (
                Request::Sleep {
                    millis: time.min(MAX_DURATION).as_millis() as u64,
                    until: until(time),
                },
                None,
            ),
            Wanted::Wait(event, timeout) => {
                (Request::Wait { event: event.name().to_owned(), until: timeout.map(until) }, None)
            }
        };
        let is_awaited = !matches!(request, Request::Compensation(_));
        let (workflow, wire) =
            (Arc::clone(&self.workflow), command.as_ref().and_then(|it| it.ty.wire()));
        // A sleep whose duration has changed still fits, but one with the same duration fits better.
        let is_exact = matches!(request, Request::Sleep { .. })
            && self.expected.iter().any(|it| is_same_sleep(it, &request));
        let current = Entry::Called { call: self.next_call, request };
        let fits = |recorded: &Entry, current: &Entry| match (recorded, current) {
            (_, Entry::Called { request, .. }) if is_exact => is_same_sleep(recorded, request),
            (Entry::Called { request: recorded, .. }, Entry::Called { request, .. }) => {
                is_same_request(recorded, request, wire, &workflow)
            }
            _ => false,
        };
        let secrets = wire.map_or(&[][..], |wire| wire.secrets);
        let Entry::Called { call, .. } = self.output(current, secrets, fits)? else { return None };
        self.next_call = self.next_call.max(call.saturating_add(1));
        self.commands.extend(command.map(|command| (call, command)));
        if is_awaited {
            self.slots.insert(call, Slot::default());
        }
        Some(call)
    }

    pub(crate) fn recorded(&mut self, label: Option<&str>, site: Site) -> Value {
        self.last_site = Some(site);
        self.is_halted |= self.is_live && self.is_check;
        if self.is_live && !self.is_halted {
            return Value::New;
        }
        let current = Entry::Recorded { label: label.map(str::to_owned), value: Json::default() };
        let fits = |recorded: &Entry, _: &Entry| matches!(recorded, Entry::Recorded { label: own, .. } if own.as_deref() == label);
        match self.output(current, &[], fits) {
            Some(Entry::Recorded { value, .. }) => Value::Recorded(value),
            _ => Value::Halted,
        }
    }

    /// Records a [`Value::New`].
    pub(crate) fn record(
        &mut self,
        label: Option<String>,
        json: serde_json::Result<Vec<u8>>,
        site: Site,
    ) -> Option<Json> {
        let json = json.map_err(|error| format!("the value of `once` cannot be stored: {error}"));
        let value = json.and_then(|json| checked_json("the value of `once`", json));
        let value = value.map_err(|why| self.park(why, site)).ok()?;
        self.output(Entry::Recorded { label, value: value.clone() }, &[], |_, _| false)
            .map(|_| value)
    }

    pub(crate) fn changed(&mut self, label: String) -> bool {
        if let Some(answer) = self.changes.get(&label) {
            return *answer;
        }
        let is_own =
            |entry: &Entry| matches!(entry, Entry::Changed { label: own } if *own == label);
        let answer = (self.is_live || self.expected.iter().any(is_own))
            && self
                .output(Entry::Changed { label: label.clone() }, &[], |it, _| is_own(it))
                .is_some();
        self.changes.insert(label, answer);
        answer
    }

    pub(crate) fn restart(&mut self, wire: &Wire, input: Message, site: Site) {
        let start = self.workflow.spec.function.start;
        match wire.key.id == start.key.id {
            true => self.ending = Some(Return::Restarted(input)),
            false => self
                .park(format!("`restart` takes a `{}`, as the function does", start.name()), site),
        }
    }

    /// Whether a call may begin. `None` if the function must not go on.
    pub(crate) fn refusal(&mut self) -> Option<Result<(), StepError>> {
        match &mut self.refusals {
            _ if self.is_halted || self.ending.is_some() => None,
            None => Some(Ok(())),
            Some(MAX_REFUSALS) => {
                self.ending = Some(Return::Failed(StepError::cancelled().to_string()));
                None
            }
            Some(count) => {
                *count += 1;
                Some(Err(StepError::cancelled()))
            }
        }
    }

    /// Returns the waker that the caller has to wake, once it has unlocked this.
    pub(super) fn answer(&mut self, call: u32, answer: Answer) -> Option<Waker> {
        let slot = self.slots.get_mut(&call)?;
        slot.answer = Some(answer);
        slot.waker.take()
    }

    /// Fails all open calls, and every later one.
    pub(super) fn interrupt(&mut self) -> Vec<Waker> {
        self.refusals = Some(0);
        let mut open: Vec<u32> = self
            .slots
            .iter()
            .filter(|(_, it)| it.answer.is_none())
            .map(|(call, _)| *call)
            .collect();
        open.sort_unstable();
        open.into_iter().filter_map(|call| self.answer(call, Answer::Cancelled)).collect()
    }
}

fn is_same_sleep(recorded: &Entry, current: &Request) -> bool {
    matches!(
        (recorded, current),
        (Entry::Called { request: Request::Sleep { millis, .. }, .. }, Request::Sleep { millis: other, .. }) if millis == other
    )
}

fn is_same_request(
    recorded: &Request,
    current: &Request,
    wire: Option<&'static Wire>,
    workflow: &Workflow,
) -> bool {
    match (recorded, current) {
        (Request::Step(recorded), Request::Step(current))
        | (Request::Compensation(recorded), Request::Compensation(current)) => {
            wire.is_some_and(|wire| recorded.is_repeated_by(current, wire, &workflow.upcasters))
        }
        (Request::Sleep { .. }, Request::Sleep { .. }) => true,
        (Request::Wait { event, until }, Request::Wait { event: name, until: deadline }) => {
            until.is_some() == deadline.is_some()
                && workflow.awaited(event).is_some_and(|it| it.name() == name)
        }
        _ => false,
    }
}

/// Waits for a call's answer. Dropping it before that withdraws the call.
pub(crate) struct OpenCall {
    calls: Arc<Mutex<Calls>>,
    call: u32,
}

impl OpenCall {
    pub(crate) fn new(calls: &Arc<Mutex<Calls>>, call: u32) -> Self {
        Self { calls: Arc::clone(calls), call }
    }
}

impl Future for OpenCall {
    type Output = Answer;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Answer> {
        let slots = &mut self.calls.lock().slots;
        let slot = slots.entry(self.call).or_default();
        let Some(answer) = slot.answer.take() else {
            slot.waker = Some(context.waker().clone());
            return Poll::Pending;
        };
        slots.remove(&self.call);
        Poll::Ready(answer)
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        let mut calls = self.calls.lock();
        let slot = calls.slots.remove(&self.call);
        if slot.as_ref().is_some_and(|slot| slot.answer.is_none()) {
            calls.dropped.push(self.call);
        }
        // Its waker may own other calls, which take the lock when they are dropped.
        drop(calls);
    }
}
