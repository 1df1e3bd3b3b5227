//! Stores new jobs, keys of `Replace` and groups, in the commit that sends their messages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Jobs;
use super::record::{Details, Ending, GroupRecord, JobName, JobState, KeyState, Record};
use super::workflows::{Follower, Intake};
use crate::LOG;
use crate::clock::{later, time_left};
use crate::message::{BusError, CausationChain, ErrorKind, MessageId};
use crate::transaction::{DeduplicationHeader, OutboundMessage, Participant};
#[cfg(feature = "_sql")]
use crate::{db::Connection, transaction::database::Transaction};

/// What the commit has to store about a message, besides the message.
#[derive(Clone)]
pub(crate) struct Tracking {
    pub(crate) job: Option<JobName>,
    pub(crate) start_by: Option<i64>,
    pub(crate) key: Option<KeyClaim>,
    pub(crate) follower: Option<Follower>,
}

/// A message's stamp `Replace`.
#[derive(Clone)]
pub(crate) struct KeyClaim {
    pub(crate) name: String,
    pub(crate) max_wait: Option<Duration>,
    /// Whether its own unit of work has withdrawn the key afterwards.
    pub(crate) is_withdrawn: bool,
}

/// A change that belongs to no message.
pub(crate) enum JobChange {
    /// `cancel_by_key`, with the key's stored name.
    Withdraw(String),
    OpenGroup(MessageId, GroupRecord),
    Workflow(Intake),
}

impl JobChange {
    /// Takes note of the messages that the same unit of work has sent before this change.
    pub(crate) fn follow(&self, earlier: &mut [OutboundMessage]) {
        let Self::Withdraw(key) = self else { return };
        let claims = earlier.iter_mut().filter_map(|it| it.tracking.as_mut()?.key.as_mut());
        claims.filter(|claim| claim.name == *key).for_each(|claim| claim.is_withdrawn = true);
    }
}

/// The rows to store. A record or a key comes with the delay of its message.
#[derive(Default)]
pub(crate) struct Plan {
    pub(crate) records: Vec<(JobName, Record, Duration)>,
    pub(crate) keys: Vec<(String, KeyState, Duration)>,
    pub(crate) groups: Vec<(MessageId, GroupRecord)>,
}

/// All that one commit stores about jobs.
pub(crate) struct JobWrites {
    jobs: Arc<Jobs>,
    /// The new jobs. They are noted before deduplication drops any message.
    new: Vec<(JobName, Record, Duration, Arc<CausationChain>)>,
    changes: Vec<JobChange>,
    intakes: Vec<Intake>,
    /// The messages whose place another has taken.
    replaced: Mutex<Vec<MessageId>>,
}

impl JobWrites {
    /// `None` if there is nothing to store.
    pub(crate) fn new(
        jobs: Option<&Arc<Jobs>>,
        messages: &[OutboundMessage],
        mut changes: Vec<JobChange>,
    ) -> Option<Self> {
        if changes.is_empty() && messages.iter().all(|message| message.tracking.is_none()) {
            return None;
        }
        let jobs = Arc::clone(jobs?);
        let created_at = jobs.now();
        let new_job = |message: &OutboundMessage| {
            let Tracking { job, start_by, key, follower } = message.tracking.as_deref()?;
            let details = Details {
                start_by: *start_by,
                key: key.as_ref().map(|claim| claim.name.clone()),
                deduplication: DeduplicationHeader::of(&message.outgoing.packet),
                follower: follower.clone(),
                workflow: None,
            };
            let record =
                Record { message: message.ty.name().to_owned(), details, created_at, end: None };
            Some(((*job)?, record, message.delay(), Arc::clone(&message.causation)))
        };
        let new = messages.iter().filter_map(new_job).collect();
        let mut intakes = Vec::new();
        for change in changes.extract_if(.., |change| matches!(change, JobChange::Workflow(_))) {
            if let JobChange::Workflow(intake) = change {
                intakes.push(intake);
            }
        }
        Some(Self { jobs, new, changes, intakes, replaced: Mutex::default() })
    }

    /// Whether a commit without messages can share its transaction with others, through [`take_in`](Self::take_in).
    pub(crate) fn has_only_intakes(&self) -> bool {
        self.changes.is_empty() && self.jobs.does_io()
    }

    pub(crate) async fn take_in(&self) -> Result<(), BusError> {
        self.jobs.take_in(self.intakes.clone()).await.map_err(|error| {
            BusError::caused(ErrorKind::Database, "cannot store what a workflow is to get", error)
        })
    }

    pub(crate) fn jobs(&self) -> &Arc<Jobs> {
        &self.jobs
    }

    /// The keys that the commit changes, sorted.
    fn keys(&self, messages: &[OutboundMessage]) -> Vec<String> {
        let withdrawn = self.changes.iter().filter_map(|change| match change {
            JobChange::Withdraw(key) => Some(key),
            _ => None,
        });
        let claimed =
            messages.iter().filter_map(|it| Some(&it.tracking.as_ref()?.key.as_ref()?.name));
        let mut keys: Vec<String> = withdrawn.chain(claimed).cloned().collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// Works out the rows from the keys' present states, and cuts each delay to its longest wait.
    fn plan(
        &self,
        keys: &[String],
        states: Vec<KeyState>,
        messages: &mut [OutboundMessage],
    ) -> Plan {
        let now = self.jobs.now();
        let mut plan = Plan::default();
        let mut replaced = Vec::new();
        let mut keys: BTreeMap<&String, (KeyState, Duration)> =
            keys.iter().zip(states).map(|(key, state)| (key, (state, Duration::ZERO))).collect();

        for change in &self.changes {
            match change {
                JobChange::Withdraw(key) => {
                    let before = keys.get_mut(key).map(|(state, _)| std::mem::take(state));
                    replaced.extend(before.iter().flat_map(|it| [it.holder, it.overdue]).flatten());
                }
                JobChange::OpenGroup(id, group) => plan.groups.push((*id, group.clone())),
                JobChange::Workflow(_) => {}
            }
        }
        for message in messages {
            let Some(claim) = message.tracking.as_ref().and_then(|it| it.key.clone()) else {
                continue;
            };
            let Some((state, longest_delay)) = keys.get_mut(&claim.name) else { continue };
            let id = message.causation.id();
            if claim.is_withdrawn {
                replaced.push(id);
            } else {
                replaced.extend(take_key(state, id, claim.max_wait, now));
                let left = state.overdue_at.map(|at| time_left(at, now));
                if let Some(left) = left.filter(|left| *left < message.delay()) {
                    message.set_delay(left);
                }
            }
            *longest_delay = message.delay().max(*longest_delay);
        }

        plan.keys =
            keys.into_iter().map(|(key, (state, delay))| (key.clone(), state, delay)).collect();
        for (name, record, delay, message) in &self.new {
            let dropped = || {
                let ending = Ending::because(JobState::Cancelled, "it was dropped as a duplicate");
                (ending.followed_by(record.details.follower.clone().map(Arc::new).as_ref()), now)
            };
            let record = Record { end: message.is_duplicate().then(dropped), ..record.clone() };
            plan.records.push((*name, record, *delay));
        }
        *self.replaced.lock() = replaced;
        plan
    }

    /// Stores the rows, if the store is in memory.
    pub(crate) fn write_in_memory(&self, messages: &mut [OutboundMessage]) {
        if let Some(store) = self.jobs.store().memory() {
            let keys = self.keys(messages);
            store.write(&keys, |states| self.plan(&keys, states, messages), self.jobs.now());
            store.take_in_now(&self.intakes, self.jobs.now());
        }
    }

    /// Stores the rows in the transaction on `db`.
    #[cfg(feature = "_sql")]
    pub(crate) async fn write(
        &self,
        db: &mut dyn Connection,
        messages: &mut [OutboundMessage],
    ) -> sqlx::Result<()> {
        let Some(store) = self.jobs.store().sql() else { return Ok(()) };
        let keys = self.keys(messages);
        let now = self.jobs.now();
        store.write(db, &keys, |states| self.plan(&keys, states, messages), now).await?;
        store.take_in_on(db, &self.intakes, now).await
    }

    /// Ends and withdraws the replaced messages, and ends a group that has nothing to wait for. If this
    /// fails, workers do the same later.
    pub(crate) async fn clean_up(&self) {
        self.intakes.iter().for_each(|intake| self.jobs.notify_workflow(intake.workflow()));
        let replaced = std::mem::take(&mut *self.replaced.lock());
        let groups = self.changes.iter().filter_map(|change| match change {
            JobChange::OpenGroup(id, _) => Some(*id),
            _ => None,
        });
        let groups: Vec<MessageId> = groups.collect();
        #[cfg(feature = "_sql")]
        if let Some(store) = self.jobs.store().sql() {
            // On SQLite the commit may have created the tables, and the store has yet to see them.
            let _ = store.check().await;
        }
        if replaced.is_empty() && groups.is_empty() {
            return;
        }
        let cleaned = self.jobs.call_briefly(|jobs| async move {
            for id in groups {
                jobs.check_group(id).await?;
            }
            jobs.drop_replaced(replaced).await
        });
        if let Err(error) = cleaned.await {
            tracing::debug!(target: LOG, %error, "cannot clean up after a commit; a worker will");
        }
    }
}

/// Makes `id` the holder of a key, and returns the message that it replaces.
///
/// Once the longest wait has passed, the holder is due, and keeps its place in the queue. Behind a
/// backlog, each replacement would otherwise begin at the queue's end again.
fn take_key(
    key: &mut KeyState,
    id: MessageId,
    max_wait: Option<Duration>,
    now: i64,
) -> Option<MessageId> {
    let mut replaced = key.holder.replace(id);
    if key.overdue.is_none() && key.overdue_at.take_if(|at| *at <= now).is_some() {
        key.overdue = replaced.take();
    }
    key.overdue_at = max_wait.map(|wait| later(now, wait).min(key.overdue_at.unwrap_or(i64::MAX)));
    replaced
}

#[async_trait::async_trait]
impl Participant for JobWrites {
    #[cfg(feature = "_sql")]
    async fn before_messages(
        &self,
        transaction: &Transaction,
        db: &mut dyn Connection,
        messages: &mut [OutboundMessage],
    ) -> Result<(), BusError> {
        self.write(db, messages)
            .await
            .map_err(|error| transaction.failed("cannot store a job", &error))
    }
}
