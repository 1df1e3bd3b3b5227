//! The instances of workflows in memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;

use super::{MemoryJobStore, State};
use crate::clock::later;
use crate::message::MessageId;
use crate::transaction::jobs::record::{JobName, Record};
use crate::transaction::jobs::store::{StuckCount, WorkflowStore};
use crate::transaction::jobs::workflows::{
    Change, Checkpoint, FIRST_ROWS, HistoryRow, InstanceFilter, InstanceRecord, Intake, Known,
    Loaded, Mail, NewInstance, Saved, WakeUp, WorkflowState, queue_of,
};
use crate::transport::{Outgoing, Queue, TransportResult};

#[derive(Default)]
pub(super) struct Workflows {
    pub(super) queues: Vec<Arc<Queue>>,
    instances: BTreeMap<MessageId, InstanceRecord>,
    histories: HashMap<MessageId, Vec<HistoryRow>>,
    mailboxes: HashMap<MessageId, Mailbox>,
}

#[derive(Default)]
struct Mailbox {
    /// Read mail stays, without its body, so that a repeat is recognised.
    all: HashMap<MessageId, Mail>,
    /// By kind, time and id.
    unread: BTreeSet<(String, i64, MessageId)>,
}

impl Mailbox {
    /// Returns whether it was unread.
    fn mark_read(&mut self, id: MessageId) -> bool {
        let Some(mail) = self.all.get_mut(&id) else { return false };
        mail.body = Arc::default();
        self.unread.remove(&(mail.kind.clone(), mail.stored_at, id))
    }
}

impl Workflows {
    pub(super) fn is_empty(&self) -> bool {
        self.mailboxes.is_empty()
    }

    /// A queue in memory takes a message at once.
    fn send(&self, workflow: &str, message: Outgoing) {
        let queue = queue_of(&self.queues, workflow);
        drop(queue.map(|queue| queue.write(vec![message]).now_or_never()));
    }

    pub(super) fn post(&mut self, mail: Mail) {
        let mailbox = self.mailboxes.entry(mail.instance).or_default();
        if !mailbox.all.contains_key(&mail.id) {
            mailbox.unread.insert((mail.kind.clone(), mail.stored_at, mail.id));
            mailbox.all.insert(mail.id, mail.clone());
            self.send(&mail.workflow, WakeUp::of(mail.instance).message());
        }
    }
}

impl State {
    fn start(&mut self, start: &NewInstance, retention: Duration, now: i64) {
        let Workflows { instances, histories, .. } = &mut self.workflows;
        match instances.get(&start.id) {
            Some(old) if old.ended_at.is_none_or(|at| later(at, retention) > now) => return,
            Some(expired) => drop(histories.remove(&expired.run)),
            None => {}
        }
        instances.insert(start.id, start.record(now));
        histories.insert(start.run, vec![HistoryRow { at: now, entries: start.entries.clone() }]);
        self.records.insert(JobName::of(start.id), (Record::of_instance(start, now), now));
        self.workflows.send(start.workflow, WakeUp::of(start.id).message());
    }

    /// Returns false if a cancel has come first.
    fn change(&mut self, checkpoint: &Checkpoint, change: &Change) -> bool {
        let Workflows { instances, histories, .. } = &mut self.workflows;
        let record = instances.get_mut(&checkpoint.instance);
        let Some(record) = record.filter(|it| !it.is_cancelled || !change.yields_to_cancel())
        else {
            return false;
        };
        match change {
            Change::Restart(run, entries) => {
                histories.remove(&std::mem::replace(&mut record.run, *run));
                let first = HistoryRow { at: checkpoint.at, entries: entries.clone() };
                histories.insert(*run, vec![first]);
                (record.state, record.reason) = (WorkflowState::Running, String::new());
            }
            Change::State(new) => {
                (record.state, record.reason) = (new.state, new.reason.clone());
                record.parked_by.clone_from(&new.parked_by);
                record.is_cancelled |= new.is_cancelled;
                record.ended_at = new.state.has_ended().then_some(checkpoint.at);
                if let Some(ending) = &new.ending {
                    self.end(&JobName::of(checkpoint.instance), ending, checkpoint.at);
                }
            }
        }
        true
    }
}

impl MemoryJobStore {
    pub(crate) fn take_in_now(&self, intakes: &[Intake], now: i64) {
        let state = &mut *self.state.lock();
        for intake in intakes {
            match intake {
                Intake::Start(start) => state.start(start, self.retention.jobs, now),
                Intake::Mail(mail) => state.workflows.post(Mail { stored_at: now, ..mail.clone() }),
            }
        }
    }

    pub(crate) fn save_now(&self, checkpoint: &Checkpoint) -> Saved {
        let Checkpoint { workflow, instance, run, position, at, .. } = checkpoint;
        let state = &mut *self.state.lock();
        if let Some(entries) = checkpoint.entries.clone() {
            match state.workflows.histories.get_mut(run) {
                Some(rows) if rows.len() == *position as usize => {
                    rows.push(HistoryRow { at: *at, entries });
                }
                _ => return Saved::Conflict,
            }
        }
        let is_whole = checkpoint.change.as_ref().is_none_or(|it| state.change(checkpoint, it));
        let workflows = &mut state.workflows;
        if let Some(mailbox) = workflows.mailboxes.get_mut(instance) {
            checkpoint.read.iter().for_each(|id| _ = mailbox.mark_read(*id));
        }
        checkpoint.replies.iter().for_each(|mail| workflows.post(mail.clone()));
        let timers = checkpoint.timers.iter().map(|timer| WakeUp::timer(*instance, *timer, *at));
        let wake_up = checkpoint.wakes.then(|| WakeUp::retry(*instance).message());
        timers.chain(wake_up).for_each(|message| workflows.send(workflow, message));
        let is_cancelled = workflows.instances.get_mut(instance).map(|record| {
            record.dropped_events += checkpoint.dropped_events;
            record.is_cancelled
        });
        if is_whole { Saved::Whole { is_cancelled } } else { Saved::WithoutChange }
    }
}

#[async_trait]
impl WorkflowStore for MemoryJobStore {
    async fn may_have_instances(&self) -> TransportResult<bool> {
        Ok(true)
    }

    async fn load(&self, wanted: &[(MessageId, Known)]) -> TransportResult<Vec<Option<Loaded>>> {
        let Workflows { instances, histories, mailboxes, .. } = &self.state.lock().workflows;
        let load = |(id, known): &(MessageId, Known)| {
            let record = instances.get(id)?;
            let from = known.first_wanted(record.run).map_or(usize::MAX, |from| from as usize);
            let rows = histories.get(&record.run)?.iter().skip(from).take(FIRST_ROWS as usize);
            let has_mail = mailboxes.get(id).is_some_and(|it| !it.unread.is_empty());
            Some((InstanceRecord { has_mail, ..record.clone() }, rows.cloned().collect()))
        };
        Ok(wanted.iter().map(load).collect())
    }

    async fn history(&self, run: MessageId, from: u32) -> TransportResult<Vec<HistoryRow>> {
        let histories = &self.state.lock().workflows.histories;
        Ok(histories.get(&run).and_then(|rows| rows.get(from as usize..)).unwrap_or(&[]).to_vec())
    }

    async fn mail(
        &self,
        instance: MessageId,
        kind: Option<&str>,
        most: usize,
    ) -> TransportResult<Vec<Mail>> {
        let mailboxes = &self.state.lock().workflows.mailboxes;
        let Some(Mailbox { all, unread }) = mailboxes.get(&instance) else { return Ok(Vec::new()) };
        let later = unread.range((kind.unwrap_or_default().to_owned(), i64::MIN, MessageId::NIL)..);
        let wanted = later.take_while(|(own, ..)| kind.is_none_or(|kind| kind == own));
        Ok(wanted.take(most).filter_map(|(.., id)| all.get(id).cloned()).collect())
    }

    async fn list(
        &self,
        InstanceFilter { workflow, states, created_before }: &InstanceFilter,
        most: usize,
    ) -> TransportResult<Vec<InstanceRecord>> {
        let mut all: Vec<_> = self.state.lock().workflows.instances.values().cloned().collect();
        all.retain(|it| {
            workflow.as_ref().is_none_or(|name| *name == it.workflow)
                && (states.is_empty() || states.contains(&it.state))
                && created_before.is_none_or(|time| it.created_at <= time)
        });
        all.sort_by_key(|it| std::cmp::Reverse((it.created_at, it.run)));
        all.truncate(most);
        Ok(all)
    }

    async fn in_state(
        &self,
        state: WorkflowState,
        after: MessageId,
    ) -> TransportResult<Vec<InstanceRecord>> {
        let instances = &self.state.lock().workflows.instances;
        let later = instances.range((Bound::Excluded(after), Bound::Unbounded));
        Ok(later.map(|(_, it)| it).filter(|it| it.state == state).cloned().collect())
    }

    async fn stuck_counts(&self) -> TransportResult<Vec<StuckCount>> {
        let instances = &self.state.lock().workflows.instances;
        let stuck = instances.values().filter(|it| {
            matches!(it.state, WorkflowState::Parked | WorkflowState::CompensationFailed)
        });
        let count = |it: &InstanceRecord| StuckCount {
            workflow: it.workflow.clone(),
            state: it.state,
            parked_by: it.parked_by.clone(),
            count: 1,
        };
        Ok(stuck.map(count).collect())
    }

    async fn take_in(&self, intakes: &[Intake], now: i64, _: bool) -> TransportResult<()> {
        self.take_in_now(intakes, now);
        Ok(())
    }

    async fn save(&self, checkpoint: &Checkpoint) -> TransportResult<Saved> {
        Ok(self.save_now(checkpoint))
    }

    async fn cancel_instance(&self, workflow: &str, id: MessageId) -> TransportResult<()> {
        let workflows = &mut self.state.lock().workflows;
        if let Some(record) =
            workflows.instances.get_mut(&id).filter(|it| it.state.is_cancellable())
        {
            record.is_cancelled = true;
            workflows.send(workflow, WakeUp::of(id).message());
        }
        Ok(())
    }

    async fn purge_workflows(&self, now: i64) -> TransportResult<Vec<String>> {
        let Workflows { instances, histories, mailboxes, .. } = &mut self.state.lock().workflows;
        let has_expired = |_: &MessageId, it: &mut InstanceRecord| {
            it.ended_at.is_some_and(|at| later(at, self.retention.jobs) <= now)
        };
        instances.extract_if(.., has_expired).for_each(|(_, it)| drop(histories.remove(&it.run)));
        let mut unclaimed = Vec::new();
        mailboxes.retain(|id, Mailbox { all, unread }| {
            let is_live = instances.get(id).is_some_and(|it| it.ended_at.is_none());
            all.retain(|id, mail| {
                let key = (mail.kind.clone(), mail.stored_at, *id);
                let is_kept = later(mail.stored_at, self.retention.mail) > now
                    || (is_live && unread.contains(&key));
                if !is_kept && unread.remove(&key) && mail.is_event() {
                    unclaimed.push(mail.workflow.clone());
                }
                is_kept
            });
            !all.is_empty()
        });
        Ok(unclaimed)
    }
}
