//! Groups of jobs: [`GroupBuilder`] starts one, and [`Group`] follows it.

use std::fmt;
use std::mem::take;
use std::ops::Deref;
use std::panic::Location;

use serde::Serialize;

use super::GroupOutcome;
use crate::bus::job::Started;
use crate::bus::{BusRef, group};
use crate::message::{
    BusError, Command, DispatchError, Failure, IntoStamps, MessageId, NewMessage, Stamps,
};
use crate::transaction::jobs::store_failed;

/// Collects the members of a group, and the command that follows them.
/// [`CommandBus::group`](crate::CommandBus::group) gives one.
///
/// ```standalone_crate
/// use cqrs_core::jobs::GroupOutcome;
/// use cqrs_core::prelude::*;
///
/// #[as_message(transport = "async")]
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Resize(u32);
///
/// #[as_message(transport = "async")]
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct PublishAlbum;
///
/// #[command_handler]
/// fn resize(_: Resize) {}
///
/// #[command_handler]
/// fn publish_album(_: PublishAlbum, context: Context) {
///     let outcome = context.stamp::<GroupOutcome>().expect("it follows a group");
///     println!("{} of {} photos are ready", outcome.succeeded(), outcome.total());
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let app = cqrs_core::testing::TestApp::new(App::builder())?;
/// let mut photos = app.command_bus().group();
/// photos.extend((0..1000).map(Resize));
/// let photos = photos.then(PublishAlbum).start().await?;
///
/// app.drain().await;
/// assert_eq!(photos.status().await?.succeeded(), 1000);
/// # Ok(()) }
/// ```
///
/// Each command has to go to exactly one queue. The members' results are not kept for anybody to read.
#[must_use = "a group does nothing until `start` is awaited"]
pub struct GroupBuilder<'a> {
    bus: BusRef,
    /// Those of the bus, for each command.
    stamps: Stamps,
    members: Vec<Box<dyn Iterator<Item = NewMessage> + Send + 'a>>,
    done: Option<NewMessage>,
}

impl<'a> GroupBuilder<'a> {
    pub(super) fn new(bus: BusRef, stamps: Stamps) -> Self {
        Self { bus, stamps, members: Vec::new(), done: None }
    }

    /// Adds a member.
    #[track_caller]
    pub fn add<C: Command>(&mut self, command: C) -> &mut Self {
        self.add_with(command, ())
    }

    /// Like [`add`](Self::add), with one stamp or a tuple of them.
    #[track_caller]
    pub fn add_with<C: Command>(&mut self, command: C, stamps: impl IntoStamps) -> &mut Self {
        self.members.push(Box::new(std::iter::once(NewMessage::command(command, stamps))));
        self
    }

    /// Adds members. Only [`start`](Self::start) reads the iterator, and it holds no more than a thousand
    /// of them in memory. [`MessageSent`](crate::events::MessageSent) is published for the last of those
    /// batches only.
    #[track_caller]
    pub fn extend<C: Command>(
        &mut self,
        commands: impl IntoIterator<Item = C, IntoIter: Send + 'a>,
    ) -> &mut Self {
        self.extend_with(commands.into_iter().map(|command| (command, ())))
    }

    /// Like [`extend`](Self::extend), with stamps for each member.
    #[track_caller]
    pub fn extend_with<C: Command, S: IntoStamps>(
        &mut self,
        commands: impl IntoIterator<Item = (C, S), IntoIter: Send + 'a>,
    ) -> &mut Self {
        let caller = Some(Location::caller());
        let member = move |(command, stamps)| NewMessage {
            caller,
            ..NewMessage::command::<C>(command, stamps)
        };
        self.members.push(Box::new(commands.into_iter().map(member)));
        self
    }

    /// Sets the final command. It is queued exactly once, when every member has ended in any way, with the
    /// stamp [`GroupOutcome`].
    #[track_caller]
    pub fn then<C: Command>(&mut self, done: C) -> &mut Self {
        self.then_with(done, ())
    }

    /// Like [`then`](Self::then), with one stamp or a tuple of them.
    #[track_caller]
    pub fn then_with<C: Command>(&mut self, done: C, stamps: impl IntoStamps) -> &mut Self {
        self.done = Some(NewMessage::command(done, stamps));
        self
    }

    /// Queues all members in one transaction, and leaves this builder empty. Inside a handler, they join its
    /// unit of work.
    ///
    /// # Errors
    /// As [`CommandBus::start`](crate::CommandBus::start) for any of the commands, and then none is queued.
    pub fn start(&mut self) -> impl Future<Output = Result<Group, DispatchError>> + Send + use<'a> {
        let (bus, mut members, done) =
            (self.bus.clone(), take(&mut self.members).into_iter(), self.done.take());
        let stamps = self.stamps.clone();
        let stamp = move |message: NewMessage| NewMessage {
            stamps: message.stamps.or_defaults(&stamps),
            ..message
        };
        async move {
            let done = done.map(&stamp);
            let bus = bus.resolve()?;
            let mut current = members.next();
            let all = std::iter::from_fn(move || {
                loop {
                    match current.as_mut()?.next() {
                        None => current = members.next(),
                        member => return member,
                    }
                }
            });
            let started = group::start(&bus, all.map(stamp), done).await.map_err(Failure::typed)?;
            Ok(Group::new(BusRef::Resolved(bus), started))
        }
    }
}

impl fmt::Debug for GroupBuilder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GroupBuilder").finish_non_exhaustive()
    }
}

/// A group of jobs that has been started. Its record is kept for as long as a [`Job`](super::Job)'s.
#[derive(Clone)]
#[doc(alias("batch", "chord"))]
pub struct Group {
    bus: BusRef,
    started: Started,
}

impl Group {
    pub(super) fn new(bus: BusRef, started: Started) -> Self {
        Self { bus, started }
    }

    /// The group's id, for [`CommandBus::group_by_id`](crate::CommandBus::group_by_id).
    pub fn id(&self) -> MessageId {
        self.started.id
    }

    /// Counts the members. Until the group has ended, that reads the record of each.
    ///
    /// # Errors
    /// As [`Job::status`](super::Job::status).
    pub async fn status(&self) -> Result<GroupStatus, BusError> {
        let app = self.bus.clone().resolve()?.app;
        let status =
            self.started.jobs(&app)?.group_status(self.id()).await.map_err(store_failed)?;
        let (counts, has_ended) = status.ok_or_else(|| self.started.unknown("group"))?;
        Ok(GroupStatus { counts, has_ended })
    }

    /// Cancels every member that has not ended, as [`Job::cancel`](super::Job::cancel) does. The final
    /// command is still queued. Returns whether the group had not ended before.
    ///
    /// # Errors
    /// As [`Job::status`](super::Job::status).
    pub async fn cancel(&self) -> Result<bool, BusError> {
        let app = self.bus.clone().resolve()?.app;
        let was_open =
            self.started.jobs(&app)?.cancel_group(self.id()).await.map_err(store_failed)?;
        was_open.ok_or_else(|| self.started.unknown("group"))
    }
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Group").field(&self.id()).finish()
    }
}

/// A group at one moment. It derefs to the counts of its members.
#[derive(Clone, Debug, Serialize)]
pub struct GroupStatus {
    #[serde(flatten)]
    counts: GroupOutcome,
    has_ended: bool,
}

impl GroupStatus {
    /// Whether every member has ended, and the final command has been queued.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }
}

impl Deref for GroupStatus {
    type Target = GroupOutcome;

    fn deref(&self) -> &GroupOutcome {
        &self.counts
    }
}
