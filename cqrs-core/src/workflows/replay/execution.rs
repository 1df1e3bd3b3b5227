//! [`Execution`]: one instance's function in memory, with the entries that have yet to be saved.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;

use super::function::{FOREIGN_AWAIT, Function};
use super::{Answer, Calls, StepCommand, mismatch};
use crate::bus::AppRef;
use crate::codec::{self, Headers, Packet};
use crate::message::{MessageId, MessageType, Stamps};
use crate::transaction::jobs::workflows::{HistoryRow, stored_json};
use crate::transport::digest::derived_id;
use crate::workflows::Flow;
use crate::workflows::definition::Workflow;
use crate::workflows::history::{Entry, Message, Pending, Progress, entries_of};

/// A worker adds no more mail to a row of this size.
const FULL_ROW_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Run,
    /// It only finds out whether the code fits, and calls no closure of `once`.
    Check,
}

/// What the message that has started an instance hands on to its steps.
#[derive(Clone, Default)]
pub(crate) struct Start {
    pub(crate) headers: Headers,
    pub(crate) stamps: Stamps,
    pub(crate) is_restart: bool,
}

/// The part of a checkpoint that comes from the history.
pub(crate) struct Unsaved {
    pub(crate) entries: Arc<str>,
    /// The id and the deadline of each timer to send.
    pub(crate) new_timers: Vec<(MessageId, i64)>,
    /// The ids of those that are no longer needed.
    pub(crate) ended_timers: Vec<MessageId>,
    /// The number of the first call that they do not have.
    pub(crate) next_call: u32,
}

pub(crate) struct Execution {
    pub(crate) run: MessageId,
    pub(crate) progress: Progress,
    pub(crate) start: Start,
    function: Function,
    calls: Arc<Mutex<Calls>>,
    /// How many rows the stored history has.
    length: u32,
    /// The latest time that it has seen, so that its clock never goes back.
    time: i64,
    unsaved: Vec<Entry>,
    unsaved_bytes: usize,
}

impl Execution {
    /// Replays a whole history. If the code does not fit, the result has a [`fault`](Self::fault).
    pub(crate) fn replay(
        app: &AppRef,
        workflow: &Arc<Workflow>,
        run: MessageId,
        rows: &[HistoryRow],
        now: i64,
        mode: Mode,
    ) -> Self {
        let mut execution = Self {
            run,
            progress: Progress::default(),
            start: Start::default(),
            function: Function::new(None, workflow.spec.function.start),
            calls: Arc::new(Calls::new(Arc::clone(workflow), mode == Mode::Check).into()),
            length: 0,
            time: 0,
            unsaved: Vec::new(),
            unsaved_bytes: 0,
        };
        execution.catch_up(app, rows, now);
        execution
    }

    /// Replays the rows that others have added since this last saved.
    pub(crate) fn catch_up(&mut self, app: &AppRef, rows: &[HistoryRow], now: i64) {
        self.length = self.length.saturating_add(rows.len().try_into().unwrap_or(u32::MAX));
        self.time = rows.iter().map(|row| row.at).fold(self.time.max(now), i64::max);
        let entries = match rows.iter().map(entries_of).collect::<Result<Vec<_>, _>>() {
            Ok(all) => all.concat(),
            Err(why) => return self.park(why),
        };
        let mut left = &entries[..];
        while let Some(first) = left.first().filter(|_| !self.calls.lock().is_halted) {
            let end = left[1..].iter().position(Entry::is_input).map_or(left.len(), |at| at + 1);
            let batch;
            (batch, left) = left.split_at(end);
            let expected: VecDeque<Entry> =
                batch.iter().filter(|it| it.is_output()).cloned().collect();
            let emitted = match (first.is_input(), expected.front()) {
                (true, _) => self.feed(app, first, expected, left.is_empty()),
                (false, None) => Vec::new(),
                (false, recorded) => return self.park(mismatch::reason(recorded, None, &[])),
            };
            batch.iter().for_each(|entry| self.apply(entry));
            self.progress.changes = Default::default();
            emitted.into_iter().for_each(|entry| self.add(entry));
        }
    }

    /// Adds an entry. An input goes to the function, whose outputs are added too.
    pub(crate) fn record(&mut self, app: &AppRef, entry: Entry, now: i64) {
        self.time = self.time.max(now);
        let emitted = if entry.is_input() {
            self.feed(app, &entry, VecDeque::new(), true)
        } else {
            Vec::new()
        };
        [entry].into_iter().chain(emitted).for_each(|entry| self.add(entry));
    }

    fn add(&mut self, entry: Entry) {
        self.apply(&entry);
        self.unsaved_bytes += entry.size();
        self.unsaved.push(entry);
    }

    fn apply(&mut self, entry: &Entry) {
        let calls = &mut *self.calls.lock();
        calls.size = (calls.size.0 + u32::from(entry.is_output()), calls.size.1 + entry.size());
        if let Entry::Completed { call, .. } | Entry::Failed { call, .. } | Entry::Dropped { call } =
            entry
            && self
                .progress
                .open
                .get(call)
                .is_some_and(|open| matches!(open.pending, Pending::Step(_)))
        {
            calls.commands.remove(call);
        }
        self.progress.apply(entry);
    }

    /// Gives the function an input, and returns its new outputs.
    fn feed(
        &mut self,
        app: &AppRef,
        input: &Entry,
        expected: VecDeque<Entry>,
        is_last: bool,
    ) -> Vec<Entry> {
        if self.function.was_woken() && !self.function.has_ended() {
            self.park_at_last_call(FOREIGN_AWAIT);
        }
        self.calls.lock().begin_batch(expected, is_last, self.progress.next_call, self.time);
        let polled = self.deliver(app, input).and_then(|wakers| self.function.poll(app, wakers));
        let returned = polled.map_err(|why| self.park_at_last_call(&why)).ok().flatten();
        let (returned, is_stuck) = {
            let calls = &mut *self.calls.lock();
            (calls.ending.take().or(returned), !calls.has_open_calls())
        };
        if returned.is_some() {
            self.function.end();
        } else if is_stuck && !self.function.has_ended() {
            self.park_at_last_call(FOREIGN_AWAIT);
        }
        self.calls.lock().end_batch(returned)
    }

    fn deliver(&mut self, app: &AppRef, input: &Entry) -> Result<Vec<Waker>, String> {
        let (call, answer) = match input {
            Entry::Started { input, headers, is_restart } => {
                return self.begin(app, input, headers, *is_restart).map(|()| Vec::new());
            }
            Entry::Interrupted => return Ok(self.calls.lock().interrupt()),
            // The error would end the function before the other steps have settled, and noted their compensations.
            Entry::Failed { .. } if self.progress.is_settling() => return Ok(Vec::new()),
            Entry::Failed { call, error } => (call, Answer::Failed(error.clone())),
            Entry::Completed { call, output } => (call, Answer::Output(output.clone())),
            Entry::Received { call, event, .. } => (call, Answer::Event(event.clone())),
            Entry::Elapsed { call } => (call, Answer::Elapsed),
            _ => return Ok(Vec::new()),
        };
        Ok(self.calls.lock().answer(*call, answer).into_iter().collect())
    }

    fn begin(
        &mut self,
        app: &AppRef,
        input: &Message,
        headers: &Headers,
        is_restart: bool,
    ) -> Result<(), String> {
        self.start = Start { headers: headers.clone(), stamps: Stamps::new(), is_restart };
        let packet = Packet::new(headers.clone(), Vec::new());
        let stamps = codec::decode_stamps(&packet, |name| app.stamps.get(name).copied());
        self.start.stamps =
            stamps.map_err(|error| format!("its start cannot be decoded: {error}"))?;
        let workflow = Arc::clone(&self.calls.lock().workflow);
        let function = &workflow.spec.function;
        let input = input.decode(function.start, &workflow.upcasters)?;
        self.function =
            Function::new((function.call)(input, Flow(Arc::clone(&self.calls))), function.start);
        Ok(())
    }

    fn park_at_last_call(&mut self, why: &str) {
        let calls = &mut *self.calls.lock();
        calls.fail(
            calls
                .last_site
                .map_or(why.to_owned(), |site| format!("after its call at {site}, {why}")),
        );
    }

    /// Keeps the function from going on. The first reason counts.
    pub(crate) fn park(&mut self, why: String) {
        self.calls.lock().fail(why);
    }

    /// Why the instance has to be parked.
    pub(crate) fn fault(&self) -> Option<String> {
        self.calls.lock().fault.clone()
    }

    pub(crate) fn length(&self) -> u32 {
        self.length
    }

    pub(crate) fn time(&self) -> i64 {
        self.time
    }

    /// The command of an open step or compensation.
    pub(crate) fn command(&self, call: u32) -> Option<StepCommand> {
        self.calls.lock().commands.get(&call).cloned()
    }

    /// The types of the open steps, and of the compensations.
    pub(crate) fn step_types(&self) -> Vec<&'static MessageType> {
        self.calls.lock().commands.values().map(|command| command.ty).collect()
    }

    /// The id that a local step has at each attempt.
    pub(crate) fn step_id(&self, call: u32) -> MessageId {
        derived_id(&[&self.run.to_string(), &call.to_string()])
    }

    pub(crate) fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    /// Whether a replay would make the unsaved entries anew just as they are. That holds for calls, but not for
    /// what a clock or a closure has given.
    pub(crate) fn is_unsaved_repeatable(&self) -> bool {
        self.unsaved.iter().all(|entry| matches!(entry, Entry::Called { .. }))
    }

    pub(crate) fn is_row_full(&self) -> bool {
        self.unsaved_bytes >= FULL_ROW_BYTES
    }

    /// Takes the next row of the history, and counts it as saved.
    pub(crate) fn take_unsaved(&mut self) -> Unsaved {
        let changes = &mut self.progress.changes;
        let (new, mut ended) =
            (std::mem::take(&mut changes.new_timers), std::mem::take(&mut changes.ended_timers));
        let never_sent: HashSet<_> = new.iter().collect();
        ended.retain(|timer| timer.0 > self.time && !never_sent.contains(timer));
        let open = new.iter().filter(|timer| self.progress.timers.contains(timer));
        (self.length, self.unsaved_bytes) = (self.length.saturating_add(1), 0);
        Unsaved {
            entries: stored_json(&std::mem::take(&mut self.unsaved)),
            new_timers: open.map(|timer| (timer_id(self.run, *timer), timer.0)).collect(),
            ended_timers: ended.into_iter().map(|timer| timer_id(self.run, timer)).collect(),
            next_call: self.progress.next_call,
        }
    }
}

pub(crate) fn timer_id(run: MessageId, (deadline, call): (i64, u32)) -> MessageId {
    derived_id(&[&run.to_string(), &call.to_string(), &deadline.to_string()])
}
