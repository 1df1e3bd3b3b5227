//! The methods for jobs and groups on [`CommandBus`] and [`Dispatch`].

use super::{Group, GroupBuilder, Job};
use crate::bus::job::{self, Started};
use crate::bus::{BusRef, CommandBus, Dispatch, Dispatching};
use crate::message::{Command, IntoStamps, MessageId};

impl CommandBus {
    /// Queues a command as a job, which can be followed and cancelled from any process.
    ///
    /// Inside a handler, the job begins to exist when that unit of work commits.
    ///
    /// # Errors
    /// As [`dispatch`](Self::dispatch), and if the command does not go to exactly one queue. A transport on
    /// a broker needs an app with a database.
    #[track_caller]
    pub fn start<C: Command>(&self, command: C) -> Dispatching<Job<C>, C::Error> {
        self.start_with(command, ())
    }

    /// Like [`start`](Self::start), with one stamp or a tuple of them.
    #[track_caller]
    pub fn start_with<C: Command>(
        &self,
        command: C,
        stamps: impl IntoStamps,
    ) -> Dispatching<Job<C>, C::Error> {
        let (bus, message) = (self.0.for_dispatch(), self.0.command(command, stamps));
        Dispatching::new(async move {
            let bus = bus.resolve()?;
            let started = job::start(bus.clone(), message).await?;
            Ok(Job::new(BusRef::Resolved(bus), started))
        })
    }

    /// The job with this id. If there is none, or it is not a `C`, each use of the handle fails with
    /// [`ErrorKind::UnknownJob`](crate::ErrorKind::UnknownJob).
    pub fn job<C: Command>(&self, id: MessageId) -> Job<C> {
        Job::new(self.0.for_dispatch(), Started::with_id(id))
    }

    /// Withdraws the waiting message that has this key of [`Replace`](super::Replace), if there is one. A
    /// message that is running goes on, and gets no retry.
    ///
    /// Inside a handler, it takes effect when that unit of work commits.
    pub fn cancel_by_key(&self, key: impl ToString) -> Dispatching<()> {
        let (bus, key) = (self.0.for_dispatch(), key.to_string());
        Dispatching::new(async move { job::cancel_by_key(&bus.resolve()?.app, &key).await })
    }

    /// Begins to put a group of jobs together.
    pub fn group<'a>(&self) -> GroupBuilder<'a> {
        GroupBuilder::new(self.0.for_dispatch(), self.0.stamps(()))
    }

    /// The group with this id. If there is none, each use of the handle fails with
    /// [`ErrorKind::UnknownJob`](crate::ErrorKind::UnknownJob).
    pub fn group_by_id(&self, id: MessageId) -> Group {
        Group::new(self.0.for_dispatch(), Started::with_id(id))
    }
}

impl<C: Command> Dispatch<C> {
    /// See [`CommandBus::start`].
    #[track_caller]
    pub fn start(&self, command: C) -> Dispatching<Job<C>, C::Error> {
        self.0.start(command)
    }

    /// See [`CommandBus::start_with`].
    #[track_caller]
    pub fn start_with(&self, command: C, stamps: impl IntoStamps) -> Dispatching<Job<C>, C::Error> {
        self.0.start_with(command, stamps)
    }

    /// See [`CommandBus::job`].
    pub fn job(&self, id: MessageId) -> Job<C> {
        self.0.job(id)
    }

    /// See [`CommandBus::cancel_by_key`].
    pub fn cancel_by_key(&self, key: impl ToString) -> Dispatching<()> {
        self.0.cancel_by_key(key)
    }

    /// See [`CommandBus::group`]. The group takes other commands too, since its final one usually is.
    pub fn group<'a>(&self) -> GroupBuilder<'a> {
        self.0.group()
    }

    /// See [`CommandBus::group_by_id`].
    pub fn group_by_id(&self, id: MessageId) -> Group {
        self.0.group_by_id(id)
    }
}
