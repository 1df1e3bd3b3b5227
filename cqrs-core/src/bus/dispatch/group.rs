//! Starts a group: sends its members in one unit of work, and stores its final command.
//!
//! The members of a large group are written to the unit's transaction as they come, so that they need
//! no more memory than those of a small one.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::job::{self, Started};
use super::pipeline::Pipeline;
use crate::bus::unit_of_work::{Effect, Nesting, Origin, Parent, Scope};
use crate::bus::wiring::ResolvedBus;
use crate::message::{BusError, ErrorKind, Failure, MessageId, MessageType, NewMessage, Sending};
use crate::telemetry::metrics;
use crate::transaction::jobs::{FinalCommand, GroupRecord, JobChange, Jobs};
use crate::transaction::{OutboundMessage, Participant};

// Members wait in memory until there are this many, or they have this size.
const MAX_WAITING: usize = 1000;
const MAX_WAITING_BYTES: usize = 4 << 20;

/// The name of a group in errors.
struct Group;

pub(crate) async fn start(
    bus: &ResolvedBus,
    members: impl Iterator<Item = NewMessage> + Send,
    done: Option<NewMessage>,
) -> Result<Started, Failure> {
    const TYPE: &MessageType = &job::call_type::<Group>();
    let app = &bus.app;
    let jobs = app.jobs_for("a group")?;
    let (sender, outer) = Origin::current(app);
    let (origin, scope) = sender.open_group(app, TYPE, outer.as_ref())?;
    let parent = scope.as_parent(Nesting::Savepoint);
    let id = MessageId::generate();

    let done = match done {
        Some(done) => Some(encode(bus, &origin, &parent, done, Sending::Final).await?),
        None => None,
    };
    let mut writer = MemberWriter::new(jobs, &scope);
    let mut size = 0_u32;
    for member in members {
        let member = encode(bus, &origin, &parent, member, Sending::Member(id, size)).await?;
        writer.add(member).await?;
        size = size.checked_add(1).ok_or_else(|| {
            BusError::new(
                ErrorKind::Misuse,
                format!("a group has at most {size} members; split it"),
            )
        })?;
    }
    writer.finish()?;

    let done = done.map(|done| FinalCommand {
        destination: jobs.destination(&done.queue),
        delay: done.delay(),
        packet: done.outgoing.packet,
    });
    scope.add([Effect::Job(Box::new(JobChange::OpenGroup(
        id,
        GroupRecord { size, done, end: None },
    )))])?;
    super::commit::close(scope).await?;
    Ok(Started { id, unit: outer.map(|outer| outer.scope.unit_id()) })
}

/// Takes a command through its middleware, and returns its one packet.
async fn encode(
    bus: &ResolvedBus,
    origin: &Origin,
    parent: &Parent,
    mut command: NewMessage,
    sending: Sending,
) -> Result<OutboundMessage, Failure> {
    let ty = command.ty;
    command.stamps.add(sending);
    let envelope = origin.envelope(&bus.app, bus.index, command, false)?;
    let pipeline = Pipeline::nested(&envelope, parent, false);
    pipeline.run(envelope).await?;
    Ok(pipeline.take_progress().messages.pop().ok_or_else(|| job::not_queued(ty))?)
}

/// Hands a group's members to its scope.
struct MemberWriter<'a> {
    jobs: &'a Arc<Jobs>,
    scope: &'a Scope,
    /// Whether members are written before the commit. A test app records them all anyway.
    writes_early: bool,
    /// Whether something waits for the commit that a member with a key must not overtake.
    has_predecessors: bool,
    waiting: Vec<OutboundMessage>,
    waiting_bytes: usize,
    written: Arc<WrittenMembers>,
}

impl<'a> MemberWriter<'a> {
    fn new(jobs: &'a Arc<Jobs>, scope: &'a Scope) -> Self {
        Self {
            jobs,
            scope,
            writes_early: jobs.database().is_some() && !scope.app().is_for_tests(),
            has_predecessors: scope.has_effects(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            written: Arc::default(),
        }
    }

    /// The last members are always left to the commit, which wakes their workers.
    async fn add(&mut self, member: OutboundMessage) -> Result<(), BusError> {
        if self.writes_early
            && (self.waiting.len() >= MAX_WAITING || self.waiting_bytes >= MAX_WAITING_BYTES)
        {
            self.write_waiting().await?;
        }
        self.waiting_bytes += member.outgoing.packet.size();
        self.waiting.push(member);
        Ok(())
    }

    async fn write_waiting(&mut self) -> Result<(), BusError> {
        let savepoint =
            self.scope.savepoint_for(self.jobs).ok_or_else(|| self.scope.closed_error())?;
        // In the app's first transaction, this also learns its isolation level.
        savepoint.write_early(self.jobs, &mut Vec::new()).await?;
        let takes_keys =
            self.scope.app().shared_state.as_ref().is_some_and(|it| savepoint.can_take_keys(it));
        let has_predecessors = &mut self.has_predecessors;
        let left_to_commit = self.waiting.extract_if(.., |member| {
            let is_ordered = member.outgoing.packet.ordering_key().is_some()
                || member.tracking.as_ref().is_some_and(|it| it.key.is_some());
            let is_left =
                (member.key.is_some() && !takes_keys) || (is_ordered && *has_predecessors);
            *has_predecessors |= is_left;
            is_left
        });
        self.scope.add(left_to_commit.map(Effect::from))?;

        savepoint.write_early(self.jobs, &mut self.waiting).await?;
        let mut counts = self.written.0.lock();
        for member in self.waiting.drain(..) {
            *counts.entry((member.ty.name(), Arc::clone(&member.queue.name))).or_default() += 1;
        }
        self.waiting_bytes = 0;
        Ok(())
    }

    fn finish(self) -> Result<(), BusError> {
        self.scope.enlist(self.written)?;
        self.scope.add(self.waiting.into_iter().map(Effect::from))
    }
}

/// Counts the members that were written early as sent, once they have committed. It has their number for
/// each message and transport.
#[derive(Default)]
struct WrittenMembers(Mutex<HashMap<(&'static str, Arc<str>), u32>>);

impl Participant for WrittenMembers {
    fn after_commit(&self) {
        for ((message, transport), count) in self.0.lock().drain() {
            (0..count).for_each(|_| metrics::SENT.count(message, &transport));
        }
    }
}
