//! The records of jobs in memory, for an app whose queues are all there. A lease lasts until its
//! holder gives it up, since no holder can die without the store.

mod workflows;

use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, Range};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;

use self::workflows::Workflows;
use super::{JobStore, Retention};
use crate::clock::later;
use crate::message::MessageId;
use crate::transaction::jobs::record::{
    Ending, GroupOutcome, GroupRecord, JobName, JobState, KeyState, KeyUpdate, Note, NoteName,
    NoteWrite, Record,
};
use crate::transaction::jobs::writes::Plan;
use crate::transport::{Outgoing, Queue, TransportResult};

pub(crate) struct MemoryJobStore {
    retention: Retention,
    state: Mutex<State>,
}

/// Each record and key is kept with the time at which its last message is due.
#[derive(Default)]
struct State {
    records: BTreeMap<JobName, (Record, i64)>,
    keys: HashMap<String, (KeyState, i64)>,
    groups: BTreeMap<MessageId, GroupRecord>,
    notes: HashMap<NoteName, Note>,
    workflows: Workflows,
}

fn members(id: MessageId, numbers: Range<u32>) -> Range<JobName> {
    JobName::member(id, numbers.start)..JobName::member(id, numbers.end)
}

impl MemoryJobStore {
    pub(super) fn new(retention: Retention, queues: Vec<Arc<Queue>>) -> Self {
        let mut state = State::default();
        state.workflows.queues = queues;
        Self { retention, state: state.into() }
    }

    /// Stores what `plan` makes of the present state of `keys`, in one step.
    pub(crate) fn write(
        &self,
        keys: &[String],
        plan: impl FnOnce(Vec<KeyState>) -> Plan,
        now: i64,
    ) {
        let state = &mut *self.state.lock();
        let before = keys.iter().map(|key| state.keys.get(key).map(|it| it.0).unwrap_or_default());
        let Plan { records, keys, groups } = plan(before.collect());
        for (name, record, delay) in records {
            let result = record.end.as_ref().and_then(|(ending, _)| ending.result(now));
            result.into_iter().for_each(|mail| state.workflows.post(mail));
            state.records.insert(name, (record, later(now, delay)));
        }
        for (key, new, delay) in keys {
            let (stored, due_at) = state.keys.entry(key).or_default();
            (*stored, *due_at) = (new, later(now, delay).max(*due_at));
        }
        state.groups.extend(groups);
    }

    /// Ends all of the jobs, or none if one of them has ended.
    pub(crate) fn end_all(&self, endings: &[(JobName, Ending)], now: i64) -> bool {
        let state = &mut *self.state.lock();
        let is_open =
            |name| state.records.get(name).is_some_and(|(record, _)| record.end.is_none());
        let are_open = endings.iter().all(|(name, _)| is_open(name));
        if are_open {
            for (name, ending) in endings {
                state.end(name, ending, now);
            }
        }
        are_open
    }
}

impl State {
    fn end(&mut self, name: &JobName, ending: &Ending, now: i64) -> Option<JobState> {
        let (record, _) = self.records.get_mut(name)?;
        if let Some(mail) = ending.result(now).filter(|_| record.end.is_none()) {
            self.workflows.post(mail);
        }
        Some(record.end.get_or_insert_with(|| (ending.clone(), now)).0.state)
    }
}

#[async_trait]
impl JobStore for MemoryJobStore {
    async fn records(&self, names: &[JobName], _: i64) -> TransportResult<Vec<Option<Record>>> {
        let state = self.state.lock();
        Ok(names.iter().map(|name| Some(state.records.get(name)?.0.clone())).collect())
    }

    async fn records_before(
        &self,
        before: JobName,
        most: usize,
    ) -> TransportResult<Vec<(JobName, JobState)>> {
        let state = self.state.lock();
        let each = state.records.range(..before).rev().take(most).map(|(name, (record, _))| {
            (*name, record.end.as_ref().map_or(JobState::Waiting, |(ending, _)| ending.state))
        });
        Ok(each.collect())
    }

    async fn end(
        &self,
        endings: &[(JobName, Ending)],
        now: i64,
    ) -> TransportResult<Vec<Option<JobState>>> {
        let mut state = self.state.lock();
        Ok(endings.iter().map(|(name, ending)| state.end(name, ending, now)).collect())
    }

    async fn keys(&self, keys: &[String]) -> TransportResult<Vec<Option<KeyState>>> {
        let state = self.state.lock();
        Ok(keys.iter().map(|key| Some(state.keys.get(key)?.0)).collect())
    }

    async fn update_keys(&self, updates: &[KeyUpdate]) -> TransportResult<()> {
        let mut state = self.state.lock();
        for KeyUpdate { key, id, has_ended } in updates {
            let Some((key, _)) = state.keys.get_mut(key).filter(|it| it.0.admits(*id)) else {
                continue;
            };
            key.overdue = None;
            if key.holder == Some(*id) {
                key.overdue_at = None;
                key.holder.take_if(|_| *has_ended);
            }
        }
        Ok(())
    }

    async fn notes(&self, names: &[NoteName]) -> TransportResult<Vec<Option<Note>>> {
        let state = self.state.lock();
        Ok(names.iter().map(|name| state.notes.get(name).cloned()).collect())
    }

    async fn write_notes(&self, writes: &[NoteWrite]) -> TransportResult<Vec<bool>> {
        let notes = &mut self.state.lock().notes;
        let write = |NoteWrite { name, text, lease, lifetime }: &NoteWrite| {
            let is_taken = matches!(name, NoteName::Lock(_))
                && notes.get(name).is_some_and(|note| note.is_live && note.text != *text);
            if !is_taken && lifetime.is_zero() {
                notes.remove(name);
            } else if !is_taken {
                notes.insert(name.clone(), Note { text: text.clone(), is_live: !lease.is_zero() });
            }
            !is_taken
        };
        Ok(writes.iter().map(write).collect())
    }

    async fn cancel_requests(&self) -> TransportResult<Vec<MessageId>> {
        let id = |name: &NoteName| if let NoteName::Cancel(id) = name { Some(*id) } else { None };
        Ok(self.state.lock().notes.keys().filter_map(id).collect())
    }

    async fn group(&self, id: MessageId) -> TransportResult<Option<GroupRecord>> {
        Ok(self.state.lock().groups.get(&id).cloned())
    }

    async fn open_groups(&self, after: MessageId, most: usize) -> TransportResult<Vec<MessageId>> {
        let state = self.state.lock();
        let later = state.groups.range((Bound::Excluded(after), Bound::Unbounded));
        Ok(later.filter(|(_, group)| group.end.is_none()).map(|(id, _)| *id).take(most).collect())
    }

    async fn first_open_member(&self, id: MessageId, from: u32) -> TransportResult<Option<u32>> {
        let state = self.state.lock();
        let mut rest = state.records.range(members(id, from..u32::MAX));
        Ok(rest.find(|(_, (record, _))| record.end.is_none()).and_then(|(name, _)| name.member))
    }

    async fn count_members(&self, id: MessageId, _: u32) -> TransportResult<GroupOutcome> {
        let state = self.state.lock();
        let states = state.records.range(members(id, 0..u32::MAX)).map(|(_, (record, _))| {
            (record.end.as_ref().map_or(JobState::Waiting, |(ending, _)| ending.state), 1)
        });
        Ok(GroupOutcome::new(id, states))
    }

    async fn cancel_members(
        &self,
        id: MessageId,
        numbers: Range<u32>,
        now: i64,
    ) -> TransportResult<()> {
        for (_, (record, _)) in self.state.lock().records.range_mut(members(id, numbers)) {
            record.end.get_or_insert_with(|| (Ending::cancelled(), now));
        }
        Ok(())
    }

    async fn end_group(
        &self,
        outcome: &GroupOutcome,
        done: Option<(&Arc<Queue>, &Outgoing)>,
        now: i64,
    ) -> TransportResult<bool> {
        match self.state.lock().groups.get_mut(&outcome.id).filter(|group| group.end.is_none()) {
            Some(group) => group.end = Some((outcome.clone(), now)),
            None => return Ok(false),
        }
        if let Some((queue, message)) = done {
            queue.write(vec![message.clone()]).await?;
        }
        Ok(true)
    }

    async fn is_in_use(&self, _: bool) -> TransportResult<bool> {
        let state = self.state.lock();
        Ok(!state.records.is_empty()
            || !state.keys.is_empty()
            || !state.groups.is_empty()
            || !state.workflows.is_empty())
    }

    async fn purge(&self, now: i64) -> TransportResult<()> {
        let State { records, keys, groups, notes, .. } = &mut *self.state.lock();
        let is_recent = |time: i64| later(time, self.retention.jobs) > now;
        groups.retain(|_, group| group.end.as_ref().is_none_or(|(_, at)| is_recent(*at)));
        records.retain(|name, (record, due_at)| {
            name.group().is_some_and(|id| groups.contains_key(&id))
                || record.end.as_ref().is_none_or(|(_, at)| is_recent(*at.max(due_at)))
        });
        keys.retain(|_, (key, due_at)| key.holder.is_some() || is_recent(*due_at));
        notes.retain(|name, _| match name {
            NoteName::Run(job) | NoteName::Progress(job) => records.contains_key(job),
            NoteName::Lock(_) | NoteName::Cancel(_) => true,
        });
        Ok(())
    }
}
