//! What a turn has read of its instance's mailbox, and which input the function gets next.

use std::collections::{HashMap, HashSet, VecDeque};

use super::checkpoint::{LiveInstance, State};
use crate::clock::later;
use crate::transaction::jobs::workflows::{JobOutcome, Mail};
use crate::workflows::history::{Entry, Pending};

pub(super) const PAGE_SIZE: usize = 100;

#[derive(Default)]
pub(super) struct Mailbox {
    /// The oldest unread mail of each kind.
    unread: HashMap<String, VecDeque<Mail>>,
    /// The kinds of which the store has had no more since `looked_at`.
    exhausted: HashSet<String>,
    pub(super) has_mail: bool,
    /// When the store was last asked whether it has any mail. A later deadline must not be acted on, since an event
    /// may have come before it.
    pub(super) looked_at: i64,
}

/// What [`Mailbox::deliver`] has done.
pub(super) enum Delivered {
    One,
    Nothing,
    /// It cannot tell before mail of this kind has been read.
    Lacks(String),
}

impl Mailbox {
    pub(super) fn look(&mut self, has_mail: bool, at: i64) {
        self.exhausted.clear();
        (self.has_mail, self.looked_at) = (has_mail, at.max(self.looked_at));
    }

    pub(super) fn fill(&mut self, kind: String, page: Vec<Mail>) {
        if page.len() < PAGE_SIZE {
            self.exhausted.insert(kind.clone());
        }
        self.unread.insert(kind, page.into());
    }

    /// Gives the function the earliest of the mail that it waits for and the deadlines that have passed.
    pub(super) fn deliver(&mut self, instance: &LiveInstance, state: &mut State) -> Delivered {
        let progress = &state.execution.progress;
        let mut oldest: Option<(&Mail, Option<u32>)> = None;
        for (kind, call) in wanted(instance, state) {
            match self.unread.get(&kind).and_then(VecDeque::front) {
                Some(mail)
                    if oldest.is_none_or(|(it, _)| {
                        (mail.stored_at, mail.id) < (it.stored_at, it.id)
                    }) =>
                {
                    oldest = Some((mail, call))
                }
                None if self.has_mail && !self.exhausted.contains(&kind) => {
                    return Delivered::Lacks(kind);
                }
                _ => {}
            }
        }
        let timer = progress.timers.first().copied().filter(|(deadline, _)| {
            *deadline <= self.looked_at
                && !progress.is_settling()
                && oldest.is_none_or(|(mail, _)| *deadline <= mail.stored_at)
        });
        match (timer, oldest.map(|(mail, call)| (mail.kind.clone(), call))) {
            (Some((_, call)), _) if progress.open[&call].is_step() => {
                state.execution.progress.end_backoff(call)
            }
            (Some((_, call)), _) => instance.record(state, Entry::Elapsed { call }),
            (None, Some((kind, call))) => {
                if let Some(mail) = self.unread.get_mut(&kind).and_then(VecDeque::pop_front) {
                    open(instance, state, &mail, call);
                }
            }
            (None, None) => return Delivered::Nothing,
        }
        Delivered::One
    }
}

/// The kinds of mail that the instance waits for. An event's comes with the first call that waits for it.
fn wanted(instance: &LiveInstance, state: &State) -> Vec<(String, Option<u32>)> {
    let (workflow, progress) = (&instance.workflow, &state.execution.progress);
    let mut kinds =
        Vec::from_iter((!progress.jobs.is_empty()).then(|| (Mail::RESULT.to_owned(), None)));
    let mut seen = HashSet::new();
    for call in progress.waits.iter().filter(|_| !progress.is_settling()) {
        if let Pending::Event(name) = &progress.open[call].pending
            && seen.insert(name)
            && let Some(event) = workflow.awaited(name)
        {
            let names = workflow.stored_names(event).into_iter();
            kinds.extend(names.map(|name| (Mail::kind_of_event(name), Some(*call))));
        }
    }
    kinds
}

/// Records what the mail says, unless it is a repeat, or had expired when the instance was started.
fn open(instance: &LiveInstance, state: &mut State, mail: &Mail, waiting_call: Option<u32>) {
    let progress = &state.execution.progress;
    let has_expired =
        later(mail.stored_at, instance.jobs.retention().mail) <= instance.record.created_at;
    let entry = match (waiting_call, progress.jobs.get(&mail.id).copied()) {
        (Some(call), _) if !has_expired && !progress.received.contains(&mail.id) => {
            serde_json::from_str(&mail.body).map(|event| Entry::Received {
                call,
                id: mail.id,
                event,
            })
        }
        (None, Some(call)) => serde_json::from_str(&mail.body).map(|outcome| match outcome {
            JobOutcome::Succeeded(output) => Entry::Completed { call, output },
            JobOutcome::Failed(error) => Entry::Failed { call, error },
        }),
        _ => return state.read.push(mail.id),
    };
    match entry {
        Ok(entry) => {
            state.read.push(mail.id);
            instance.record(state, entry);
        }
        Err(_) => state.execution.park(format!(
            "the {} {} in its mailbox cannot be read; if a later release has written it, upgrade cqrs-core",
            mail.kind, mail.id
        )),
    }
}
