//! Where an instance stands, as its history alone tells. It needs no code of the workflow's.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::{Entry, Message, Request, Return, entries_of};
use crate::codec::header;
use crate::message::MessageId;
use crate::transaction::jobs::workflows::{HistoryRow, WorkflowState};
use crate::transaction::jobs::{Ending, JobState};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Cancel {
    #[default]
    None,
    /// The running steps are settling, and nothing else goes on.
    Requested,
    /// The function has been told.
    Delivered,
}

/// What an open call waits for.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Pending {
    Step(String),
    Compensation(String),
    Sleep,
    Event(String),
}

/// A call that has not been completed.
pub(crate) struct Open {
    pub(crate) pending: Pending,
    /// The end of a sleep, of a wait, or of the backoff before a step's next attempt.
    pub(crate) until: Option<i64>,
    pub(crate) attempts: u32,
    pub(crate) failures: u32,
    /// The job of a routed step or a child, and the token of its result.
    pub(crate) job: Option<(MessageId, MessageId)>,
    /// Whether the function has dropped it. Only a job stays open then, until it has ended.
    pub(crate) is_dropped: bool,
}

/// How a run ends.
pub(crate) enum Conclusion {
    /// With the reason for operators, and the ending of its job.
    End(WorkflowState, String, Ending),
    Restart(Message),
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) open: BTreeMap<u32, Open>,
    /// The open calls with a deadline, the earliest first.
    pub(crate) timers: BTreeSet<(i64, u32)>,
    /// The open calls that wait for an event.
    pub(crate) waits: BTreeSet<u32>,
    /// The open calls that are jobs, by their tokens.
    pub(crate) jobs: HashMap<MessageId, u32>,
    /// The ids of the events that the function has been given.
    pub(crate) received: HashSet<MessageId>,
    pub(crate) next_call: u32,
    pub(crate) cancel: Cancel,
    /// The first call that was made after a cancel.
    pub(crate) held_from: Option<u32>,
    returned: Option<Return>,
    /// Those that have yet to run, oldest first.
    compensations: Vec<(u32, String)>,
    /// Those that have failed for good, each with its error, in the order in which they ran.
    failed_compensations: Vec<(u32, String, String)>,
    pub(crate) changes: Changes,
}

/// What has changed since a worker last took each list, so that it need not search the open calls.
#[derive(Default)]
pub(crate) struct Changes {
    pub(crate) runnable: Vec<u32>,
    pub(crate) dropped_jobs: Vec<MessageId>,
    pub(crate) new_timers: Vec<(i64, u32)>,
    pub(crate) ended_timers: Vec<(i64, u32)>,
}

impl Progress {
    /// It leaves out the rows that cannot be read.
    pub(crate) fn of(rows: &[HistoryRow]) -> Self {
        let mut progress = Self::default();
        rows.iter().flat_map(entries_of).flatten().for_each(|entry| progress.apply(&entry));
        progress
    }

    pub(crate) fn apply(&mut self, entry: &Entry) {
        match entry {
            // An event may both start an instance and be one that it waits for.
            Entry::Started { headers, .. } => {
                self.received
                    .extend(headers.get(header::ID).and_then(|id| id.parse::<MessageId>().ok()));
            }
            Entry::Called { call, request } => self.call(*call, request),
            Entry::Completed { call, .. } | Entry::Elapsed { call } => drop(self.close(*call)),
            Entry::Received { call, id, .. } => {
                self.received.insert(*id);
                self.close(*call);
            }
            Entry::Failed { call, error } => {
                if let Some(Open { pending: Pending::Compensation(name), .. }) = self.close(*call) {
                    self.failed_compensations.push((*call, name, error.clone()));
                }
            }
            Entry::Dropped { call } => self.drop_call(*call),
            Entry::Interrupted => {
                self.cancel = Cancel::Delivered;
                self.drop_all();
            }
            Entry::Returned(returned) => {
                self.returned = Some(returned.clone());
                self.drop_all();
            }
            Entry::CancelRequested => {
                (self.cancel, self.held_from) = (Cancel::Requested, Some(self.next_call));
            }
            Entry::Sent { call, job, token } => {
                self.set_timer(*call, None);
                if let Some(open) = self.open.get_mut(call) {
                    open.job = Some((*job, *token));
                    self.jobs.insert(*token, *call);
                }
            }
            Entry::Retrying { call, attempts, failures, until, .. } => {
                self.set_timer(*call, Some(*until));
                if let Some(open) = self.open.get_mut(call) {
                    (open.attempts, open.failures) = (*attempts, *failures);
                }
            }
            Entry::CompensationsRetried => {
                let failed = self.failed_compensations.drain(..).rev();
                self.compensations.extend(failed.map(|(call, name, _)| (call, name)));
            }
            Entry::Recorded { .. }
            | Entry::Changed { .. }
            | Entry::Parked { .. }
            | Entry::Terminated { .. } => {}
        }
        if self.is_compensating()
            && self.open.is_empty()
            && let Some((call, name)) = self.compensations.pop()
        {
            self.open_call(call, Pending::Compensation(name), None);
        }
    }

    fn call(&mut self, call: u32, request: &Request) {
        self.next_call = self.next_call.max(call.saturating_add(1));
        match request {
            Request::Step(step) => self.open_call(call, Pending::Step(step.name.clone()), None),
            Request::Compensation(step) => self.compensations.push((call, step.name.clone())),
            Request::Sleep { until, .. } => self.open_call(call, Pending::Sleep, Some(*until)),
            Request::Wait { event, until } => {
                self.waits.insert(call);
                self.open_call(call, Pending::Event(event.clone()), *until);
            }
        }
    }

    fn open_call(&mut self, call: u32, pending: Pending, until: Option<i64>) {
        let open =
            Open { pending, until: None, attempts: 0, failures: 0, job: None, is_dropped: false };
        self.open.insert(call, open);
        self.set_timer(call, until);
        if self.is_runnable(call) {
            self.changes.runnable.push(call);
        }
    }

    fn set_timer(&mut self, call: u32, until: Option<i64>) {
        let Some(open) = self.open.get_mut(&call) else { return };
        if let Some(before) = std::mem::replace(&mut open.until, until) {
            self.timers.remove(&(before, call));
            self.changes.ended_timers.push((before, call));
        }
        if let Some(until) = until {
            self.timers.insert((until, call));
            self.changes.new_timers.push((until, call));
        }
    }

    fn close(&mut self, call: u32) -> Option<Open> {
        self.set_timer(call, None);
        self.waits.remove(&call);
        let open = self.open.remove(&call)?;
        open.job.and_then(|(_, token)| self.jobs.remove(&token));
        Some(open)
    }

    fn drop_call(&mut self, call: u32) {
        match self.open.get_mut(&call) {
            Some(Open { job: Some((job, _)), is_dropped, .. }) => {
                *is_dropped = true;
                self.changes.dropped_jobs.push(*job);
            }
            _ => drop(self.close(call)),
        }
    }

    fn drop_all(&mut self) {
        self.open
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|call| self.drop_call(call));
    }

    /// Lets a step make its next attempt. That needs no entry, since a replay finds the time has passed.
    pub(crate) fn end_backoff(&mut self, call: u32) {
        self.set_timer(call, None);
        self.changes.runnable.push(call);
    }

    /// Whether the call is a step that is neither a job nor waits for its next attempt.
    pub(crate) fn is_runnable(&self, call: u32) -> bool {
        self.open
            .get(&call)
            .is_some_and(|open| open.is_step() && open.until.is_none() && open.job.is_none())
    }

    pub(crate) fn has_returned(&self) -> bool {
        self.returned.is_some()
    }

    pub(crate) fn is_compensating(&self) -> bool {
        match self.returned {
            Some(Return::Failed(_)) => true,
            Some(_) => self.cancel != Cancel::None,
            None => false,
        }
    }

    /// Whether a cancel waits for the running steps.
    pub(crate) fn is_settling(&self) -> bool {
        self.cancel == Cancel::Requested && !self.has_returned()
    }

    /// How the run ends, once nothing is left to do.
    pub(crate) fn conclusion(&self) -> Option<Conclusion> {
        let (state, job_state, why) =
            match self.returned.as_ref().filter(|_| self.open.is_empty())? {
                _ if self.cancel != Cancel::None => {
                    (WorkflowState::Cancelled, JobState::Cancelled, "it was cancelled")
                }
                Return::Failed(why) => (WorkflowState::Failed, JobState::Failed, why.as_str()),
                Return::Restarted(input) => return Some(Conclusion::Restart(input.clone())),
                Return::Succeeded(json) => {
                    let json = crate::message::text::ascii_json(json.get().to_owned());
                    let ending = Ending::succeeded(json.into());
                    return Some(Conclusion::End(WorkflowState::Succeeded, String::new(), ending));
                }
            };
        let failed = self.failed_compensations.iter();
        let failed = failed.map(|(_, name, error)| {
            format!("; then the compensation `{name}` has failed: {error}")
        });
        let why = [why.to_owned()].into_iter().chain(failed).collect::<String>();
        let state = if self.failed_compensations.is_empty() {
            state
        } else {
            WorkflowState::CompensationFailed
        };
        Some(Conclusion::End(state, why.clone(), Ending::because(job_state, &why)))
    }
}

impl Open {
    pub(crate) fn is_step(&self) -> bool {
        matches!(self.pending, Pending::Step(_) | Pending::Compensation(_))
    }
}
