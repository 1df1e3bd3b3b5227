//! A turn: moves one instance on, until it has to wait for something outside this worker.
//!
//! Each round gives the function its next inputs, starts what that has made due, and waits for one task to end.
//! Steps, saves and reads are all such tasks. So none keeps another from being polled, which may hold a lock.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::{BoxFuture, try_join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep_until};

use super::checkpoint::{LiveInstance, State};
use super::mailbox::{self, Delivered, Mailbox};
use super::step::{self, StepEnd, StepRun};
use super::{Delivery, Setback, save};
use crate::bus::AppInner;
use crate::clock::time_left;
use crate::message::{MessageId, MessageType};
use crate::transaction::jobs::JobRun;
use crate::transaction::jobs::workflows::{InstanceRecord, Known, Mail};
use crate::worker::execute::error::AttemptError;
use crate::workflows::history::{Cancel, Entry};
use crate::workflows::replay::{Execution, Mode};

/// How many local steps of one instance run side by side.
const MAX_RUNNING_STEPS: usize = 16;
/// How many routed steps one commit sends.
const MAX_SENT_STEPS: usize = 500;
/// How often a turn that lasts looks for mail, a cancel or a termination.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// A failed attempt that has yet to be recorded: the run, the call and the error.
pub(super) type Failure = (MessageId, u32, AttemptError);

pub(super) enum TurnEnd {
    Waiting,
    /// The instance has ended, restarted or been parked.
    Left {
        has_mail: bool,
    },
    /// It has to be loaded again.
    Stale(Vec<Failure>),
    Stopped,
}

/// What a task has brought.
enum Done {
    Step(u32, StepEnd),
    /// With the routed steps that could not be sent.
    Saved(Vec<(u32, AttemptError)>),
    /// With the time of the look, and whether it began after the last step's commit.
    Looked(Option<InstanceRecord>, i64, bool),
    Mail(String, Vec<Mail>),
    /// With the difference that a test's replay has found.
    Replayed(Option<String>),
    CancelledJobs,
}

pub(super) struct Turn<'a> {
    delivery: Delivery<'a>,
    instance: Arc<LiveInstance>,
    job: Arc<JobRun>,
    tasks: FuturesUnordered<BoxFuture<'a, Result<Done, Setback>>>,
    mailbox: Mailbox,
    /// The steps that can run, by where they do.
    local: VecDeque<u32>,
    routed: VecDeque<u32>,
    running: HashMap<u32, Arc<StepRun>>,
    /// The steps of the save that is under way, if one is.
    saving: Option<Vec<u32>>,
    is_reading: bool,
    has_read_mail: bool,
    /// The steps that an earlier delivery may have been running. They get to settle, even after a cancel.
    unsettled: HashSet<u32>,
    jobs_to_cancel: Vec<MessageId>,
    has_told_of_cancel: bool,
    look_at: Instant,
    /// Whether the turn has lasted for long enough that operators should see its first calls.
    has_lasted: bool,
    /// In a test that replays after every step, the length of the history that was last replayed.
    replayed_length: Option<u32>,
    failures: Vec<Failure>,
    setback: Option<Setback>,
}

fn is_routed(app: &AppInner, ty: &'static MessageType) -> bool {
    let entry = app.buses[app.bus_for(ty)].entry(ty);
    entry.starts_workflow
        || entry.missing_transport.is_some()
        || entry.route.iter().any(|at| app.transports[*at].queue.is_some())
}

impl<'a> Turn<'a> {
    /// The instance was loaded at `now`. `failures` are those that a stale instance has left.
    pub(super) fn new(
        delivery: Delivery<'a>,
        instance: &Arc<LiveInstance>,
        job: Arc<JobRun>,
        now: i64,
        failures: Vec<Failure>,
    ) -> Self {
        let Delivery { attempt, workflows, .. } = delivery;
        let progress = &mut instance.state.lock().execution.progress;
        let runnable: Vec<u32> =
            progress.open.keys().copied().filter(|call| progress.is_runnable(*call)).collect();
        let is_repeat = attempt.message.crashes > 0
            || attempt.history.suspect
            || attempt.history.interruptions > 0;
        let may_have_run =
            |call: &&u32| is_repeat && progress.held_from.is_none_or(|first| **call < first);
        let dropped = progress.open.values().filter(|open| open.is_dropped);
        let mut turn = Self {
            delivery,
            instance: Arc::clone(instance),
            job,
            tasks: FuturesUnordered::new(),
            mailbox: Mailbox::default(),
            local: VecDeque::new(),
            routed: VecDeque::new(),
            running: HashMap::new(),
            saving: None,
            is_reading: false,
            has_read_mail: false,
            unsettled: runnable
                .iter()
                .filter(may_have_run)
                .take(MAX_RUNNING_STEPS)
                .copied()
                .collect(),
            jobs_to_cancel: dropped.filter_map(|open| Some(open.job?.0)).collect(),
            has_told_of_cancel: false,
            look_at: Instant::now() + LOOK_INTERVAL,
            has_lasted: false,
            replayed_length: workflows.replay_faults.lock().as_ref().map(|_| 0),
            failures,
            setback: None,
        };
        turn.mailbox.look(instance.record.has_mail, now);
        progress.changes.runnable = runnable;
        turn
    }

    pub(super) async fn run(mut self) -> Result<TurnEnd, Setback> {
        let instance = Arc::clone(&self.instance);
        let loaded_length = instance.state.lock().saved_length;
        loop {
            let is_active = self.advance(&mut instance.state.lock());
            if self.tasks.is_empty() {
                break;
            }
            tokio::select! {
                biased;
                Some(done) = self.tasks.next() => self.finish(&mut instance.state.lock(), done),
                () = sleep_until(self.look_at), if is_active && !self.is_reading && !self.running.is_empty() => {}
            }
        }
        let (end, saved_length) = {
            let state = instance.state.lock();
            (self.end(&state)?, state.saved_length)
        };
        // An earlier worker's commit may arrive late, and take the mail after this turn has read the history.
        // A row of this turn's own would have met that one.
        if matches!(end, TurnEnd::Waiting) && self.has_read_mail && saved_length == loaded_length {
            let run = instance.record.run;
            let later = instance
                .jobs
                .with_workflows(|store| async move { store.history(run, saved_length).await });
            if !later.await?.is_empty() {
                return Ok(TurnEnd::Stale(Vec::new()));
            }
        }
        Ok(end)
    }

    fn end(&mut self, state: &State) -> Result<TurnEnd, Setback> {
        Ok(match self.setback.take() {
            Some(setback) => return Err(setback),
            None if state.has_left => TurnEnd::Left {
                has_mail: self.mailbox.has_mail && super::ended::has_no_work(state.stored),
            },
            None if state.is_stale => TurnEnd::Stale(std::mem::take(&mut self.failures)),
            None if self.is_stopping() => TurnEnd::Stopped,
            None => TurnEnd::Waiting,
        })
    }

    fn is_stopping(&self) -> bool {
        self.delivery.attempt.context.shutdown.token.is_cancelled()
            || self.instance.lease_lost.is_cancelled()
    }

    fn spawn(&mut self, task: impl Future<Output = Result<Done, Setback>> + Send + 'a) {
        self.tasks.push(task.boxed());
    }

    /// One round: all that can be done without waiting. Returns false if the turn only waits for its tasks to end.
    fn advance(&mut self, state: &mut State) -> bool {
        let is_over = state.is_stale || state.has_left || self.instance.lease_lost.is_cancelled();
        if is_over || self.setback.is_some() {
            self.abort_unwanted_steps(state, is_over);
            self.replay_for_test(state);
            return false;
        }
        for (_, call, error) in
            std::mem::take(&mut self.failures).iter().filter(|it| it.0 == self.instance.record.run)
        {
            if state.execution.fault().is_none() {
                self.unsettled.remove(call);
                step::record_failure(self.delivery, &self.instance, state, *call, error);
            }
        }
        self.replay_for_test(state);
        let lacking = self.give_inputs(state);
        let has_fault = state.execution.fault().is_some();
        self.abort_unwanted_steps(state, has_fault);
        let is_look_due =
            state.may_be_cancelled || (Instant::now() >= self.look_at && !self.running.is_empty());
        if is_look_due && !self.is_reading {
            self.look(state);
        }
        let is_catching_up = self.is_reading && self.replayed_length.is_some();
        let may_start =
            !(has_fault || self.is_stopping() || state.may_be_cancelled || is_catching_up);
        if may_start {
            self.start_local_steps(state);
            self.cancel_jobs(state);
        }
        self.save_if_due(state, may_start, lacking.is_some());
        if let Some(kind) =
            lacking.filter(|_| !self.is_reading && self.saving.is_none() && !self.is_stopping())
        {
            self.read_mail(kind);
        }
        let later_deadlines =
            state.execution.progress.timers.range((self.mailbox.looked_at + 1, 0)..);
        if let Some((deadline, _)) = later_deadlines.into_iter().next() {
            let wait = time_left(*deadline, self.instance.jobs.now())
                .clamp(Duration::from_millis(1), LOOK_INTERVAL);
            self.look_at = self.look_at.min(Instant::now() + wait);
        }
        true
    }

    /// Gives the function all inputs that are due. Returns the kind of mail that has to be read before any more.
    fn give_inputs(&mut self, state: &mut State) -> Option<String> {
        let instance = Arc::clone(&self.instance);
        while state.execution.fault().is_none()
            && !state.execution.is_row_full()
            && !state.may_be_cancelled
        {
            self.sort_new_steps(state);
            let progress = &state.execution.progress;
            let has_settled = self.running.is_empty()
                && self.unsettled.is_empty()
                && progress.jobs.is_empty()
                && self.saving.as_ref().is_none_or(Vec::is_empty);
            if state.is_cancelled && progress.cancel == Cancel::None && !progress.is_compensating()
            {
                instance.record(state, Entry::CancelRequested);
            } else if progress.is_settling() && has_settled {
                instance.record(state, Entry::Interrupted);
            } else {
                match self.mailbox.deliver(&instance, state) {
                    Delivered::One => {}
                    Delivered::Nothing => return None,
                    Delivered::Lacks(kind) => return Some(kind),
                }
            }
        }
        None
    }

    fn sort_new_steps(&mut self, state: &mut State) {
        for call in std::mem::take(&mut state.execution.progress.changes.runnable) {
            match state
                .execution
                .command(call)
                .map(|command| is_routed(&self.instance.app, command.ty))
            {
                Some(false) => self.local.push_back(call),
                Some(true) => {
                    self.unsettled.remove(&call);
                    self.routed.push_back(call);
                }
                None => {}
            }
        }
        self.unsettled.retain(|call| state.execution.progress.is_runnable(*call));
    }

    /// Drops the steps that the function has dropped, or all. One whose commit has begun goes on.
    fn abort_unwanted_steps(&self, state: &State, all: bool) {
        for (call, step) in &self.running {
            let is_unwanted = all || !state.execution.progress.is_runnable(*call);
            if is_unwanted && !step.addition.is_recorded.load(Ordering::Relaxed) {
                step.cancelled.cancel();
                step.aborted.cancel();
            }
        }
    }

    /// A step may have effects outside the database. So it starts only once all that has led to it is stored.
    fn start_local_steps(&mut self, state: &mut State) {
        self.sort_new_steps(state);
        let (execution, progress) = (&state.execution, &state.execution.progress);
        while self.running.len() < MAX_RUNNING_STEPS
            && let Some(&call) = self.local.front()
        {
            let is_wanted = progress.is_runnable(call)
                && !self.running.contains_key(&call)
                && (!progress.is_settling() || self.unsettled.contains(&call));
            if is_wanted
                && (call >= state.safe_calls || (progress.has_returned() && !state.is_all_saved()))
            {
                return;
            }
            self.local.pop_front();
            self.unsettled.remove(&call);
            if let Some(command) = execution.command(call).filter(|_| is_wanted) {
                let step = StepRun::new(&self.instance, call, command, &self.job);
                self.running.insert(call, Arc::clone(&step));
                self.spawn(step.run(self.delivery).map(move |end| Ok(Done::Step(call, end))));
            }
        }
    }

    /// Passes a cancel on to the steps, and cancels the jobs that the function has dropped. Each later turn does that
    /// again, until their results have come.
    fn cancel_jobs(&mut self, state: &mut State) {
        let progress = &mut state.execution.progress;
        self.jobs_to_cancel.append(&mut progress.changes.dropped_jobs);
        if progress.is_settling()
            && self.saving.is_none()
            && !std::mem::replace(&mut self.has_told_of_cancel, true)
        {
            self.running.values().for_each(|step| step.cancelled.cancel());
            self.jobs_to_cancel.extend(progress.open.values().filter_map(|open| Some(open.job?.0)));
        }
        if !self.jobs_to_cancel.is_empty() && state.is_all_saved() {
            let (jobs, ids) = (self.delivery.jobs, std::mem::take(&mut self.jobs_to_cancel));
            self.spawn(async move {
                Ok(try_join_all(ids.into_iter().map(|id| jobs.cancel(id)))
                    .await
                    .map(|_| Done::CancelledJobs)?)
            });
        }
    }

    fn save_if_due(&mut self, state: &mut State, may_send: bool, lacks_mail: bool) {
        if self.saving.is_some() {
            return;
        }
        let execution = &state.execution;
        let mut steps = Vec::new();
        while may_send
            && steps.len() < MAX_SENT_STEPS
            && let Some(call) = self.routed.pop_front()
        {
            let is_wanted =
                execution.progress.is_runnable(call) && !execution.progress.is_settling();
            steps.extend(
                execution.command(call).filter(|_| is_wanted).map(|command| (call, command)),
            );
        }
        // The first calls can go with the commit of the first step, or with what the mail brings.
        let can_wait = execution.is_unsaved_repeatable()
            && !self.has_lasted
            && (!self.running.is_empty() || (lacks_mail && !self.is_stopping()));
        let is_step_committing = state.saved_length != execution.length();
        let has_change = !is_step_committing
            && !state.may_be_cancelled
            && self.instance.next_change(state).is_some();
        if (execution.has_unsaved() && !can_wait)
            || has_change
            || !steps.is_empty()
            || !state.read.is_empty()
        {
            self.saving = Some(steps.iter().map(|(call, _)| *call).collect());
            let saved = save::with_routed_steps(self.delivery, Arc::clone(&self.instance), steps);
            self.spawn(saved.map(|unsent| unsent.map(Done::Saved)));
        }
    }

    fn look(&mut self, state: &mut State) {
        let (jobs, id) = (self.delivery.jobs, self.instance.record.id);
        self.has_lasted |= !state.may_be_cancelled;
        self.is_reading = true;
        // The flag stays set until the answer, so that no step starts meanwhile.
        let covers = state.may_be_cancelled;
        self.spawn(async move {
            let now = jobs.now();
            Ok(Done::Looked(jobs.instance(id).await?, now, covers))
        });
    }

    fn read_mail(&mut self, kind: String) {
        let id = self.instance.record.id;
        (self.is_reading, self.has_read_mail) = (true, true);
        let read = self.delivery.jobs.with_workflows(move |store| async move {
            let page = store.mail(id, Some(&kind), mailbox::PAGE_SIZE).await?;
            Ok(Done::Mail(kind, page))
        });
        self.spawn(read.map(|done| Ok(done?)));
    }

    /// In a test that asks for it, replays the stored history whenever that has grown.
    fn replay_for_test(&mut self, state: &State) {
        if self.is_reading || self.replayed_length.is_none_or(|length| length >= state.saved_length)
        {
            return;
        }
        (self.replayed_length, self.is_reading) = (Some(state.saved_length), true);
        let instance = Arc::clone(&self.instance);
        self.spawn(async move {
            let LiveInstance { app, jobs, workflow, record, .. } = &*instance;
            let loaded = jobs.load_instance(record.id, Known::Nothing).await?;
            let replay = |(record, rows): (InstanceRecord, Vec<_>)| {
                Execution::replay(app, workflow, record.run, &rows, jobs.now(), Mode::Check).fault()
            };
            Ok(Done::Replayed(loaded.and_then(replay)))
        });
    }

    fn finish(&mut self, state: &mut State, done: Result<Done, Setback>) {
        let run = self.instance.record.run;
        match done {
            Err(setback) | Ok(Done::Step(_, StepEnd::Interrupted(setback))) => {
                self.setback.get_or_insert(setback);
            }
            Ok(Done::Step(call, end)) => {
                self.running.remove(&call);
                let is_wanted =
                    state.execution.progress.is_runnable(call) && state.execution.fault().is_none();
                match end {
                    StepEnd::Failed(error) => self.failures.push((run, call, error)),
                    StepEnd::Unfit(why) => state.execution.park(why),
                    StepEnd::Answered(entry) if is_wanted => self.instance.record(state, entry),
                    _ => self.local.extend(is_wanted.then_some(call)),
                }
            }
            Ok(Done::Saved(unsent)) => {
                // A refused save has sent none.
                let calls = self.saving.take().into_iter().flatten();
                self.routed.extend(calls.filter(|call| {
                    state.execution.progress.is_runnable(*call)
                        && unsent.iter().all(|it| it.0 != *call)
                }));
                self.failures.extend(unsent.into_iter().map(|(call, error)| (run, call, error)));
            }
            Ok(Done::Looked(record, at, covers)) => {
                (self.is_reading, self.look_at) = (false, Instant::now() + LOOK_INTERVAL);
                state.may_be_cancelled &= !covers;
                match record.filter(|it| it.run == run && !it.state.has_ended()) {
                    Some(record) => {
                        state.is_cancelled |= record.is_cancelled;
                        self.mailbox.look(record.has_mail, at);
                    }
                    // If this worker's own last commit has ended it, `has_left` says so.
                    None => state.is_stale = true,
                }
            }
            Ok(Done::Mail(kind, page)) => {
                self.is_reading = false;
                self.mailbox.fill(kind, page);
            }
            Ok(Done::Replayed(fault)) => {
                self.is_reading = false;
                if let Some(why) = fault {
                    let name = self.delivery.workflow.spec.name;
                    self.delivery
                        .workflows
                        .replay_faults
                        .lock()
                        .get_or_insert_default()
                        .push(format!("`{name}`: {why}"));
                    state.execution.park(why);
                }
            }
            Ok(Done::CancelledJobs) => {}
        }
    }
}
