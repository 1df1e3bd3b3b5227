//! [`Job`], the handle with which a program follows one job, and [`JobStatus`].

use std::fmt;
use std::marker::PhantomData;
use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::JobState;
use crate::bus::BusRef;
use crate::bus::job::{self, Started};
use crate::clock::system_time;
use crate::message::{BusError, Command, DispatchError, MessageId};
use crate::transaction::jobs::{Snapshot, store_failed};

/// A queued command that somebody follows. [`CommandBus::start`](crate::CommandBus::start) gives one, and
/// [`CommandBus::job`](crate::CommandBus::job) finds one by its id. Dropping it does not affect the job.
///
/// A job's record is kept for 7 days after its end, unless
/// [`AppBuilder::job_retention`](crate::AppBuilder::job_retention) says otherwise.
pub struct Job<C> {
    bus: BusRef,
    started: Started,
    command: PhantomData<fn() -> C>,
}

impl<C: Command> Job<C> {
    pub(super) fn new(bus: BusRef, started: Started) -> Self {
        Self { bus, started, command: PhantomData }
    }

    /// The job's id, which is that of its message.
    pub fn id(&self) -> MessageId {
        self.started.id
    }

    /// Reads the job's state and its progress.
    ///
    /// # Errors
    /// With [`ErrorKind::UnknownJob`](crate::ErrorKind::UnknownJob) if there is no such job, inside the
    /// unit of work that started it, and if the database is away.
    pub async fn status(&self) -> Result<JobStatus, BusError> {
        let app = self.bus.clone().resolve()?.app;
        let snapshot =
            self.started.jobs(&app)?.snapshot(self.id(), false).await.map_err(store_failed)?;
        let snapshot = snapshot.ok_or_else(|| self.started.unknown("job"))?;
        self.started.check_type(&snapshot.message, C::__derived())?;
        Ok(JobStatus::new(self.id(), snapshot))
    }

    /// Waits for the job's end, however long that takes, and returns what its handler has returned. In a
    /// [`TestApp`](crate::testing::TestApp), it handles queued messages until then.
    ///
    /// # Errors
    /// As [`status`](Self::status). For a job that has not succeeded, it is a [`DispatchError::Bus`] of the
    /// kind [`JobFailed`](crate::ErrorKind::JobFailed), with the text of the last error,
    /// [`Cancelled`](crate::ErrorKind::Cancelled) or [`Expired`](crate::ErrorKind::Expired).
    pub async fn result(&self) -> Result<C::Output, DispatchError<C::Error>> {
        let app = self.bus.clone().resolve()?.app;
        Ok(job::result(&app, self.started, C::__derived()).await?.into_output()?)
    }

    /// Cancels the job, and returns whether it had not ended before.
    ///
    /// A waiting job never runs. A running one [hears of it](crate::Context::is_cancelled), and its unit of
    /// work does not commit. A busy worker checks a job up to 50 ms before its start, so one that is cancelled
    /// in that time counts as running. This takes effect at once: it does not join the caller's unit of work.
    ///
    /// A [workflow](crate::workflows) ends later, once its running steps have settled and its compensations
    /// have run.
    ///
    /// # Errors
    /// As [`status`](Self::status).
    pub async fn cancel(&self) -> Result<bool, BusError> {
        let app = self.bus.clone().resolve()?.app;
        let jobs = self.started.jobs(&app)?;
        let record = jobs.visible_record(self.id()).await.map_err(store_failed)?;
        let record = record.ok_or_else(|| self.started.unknown("job"))?;
        self.started.check_type(&record.message, C::__derived())?;
        Ok(record.end.is_none() && jobs.cancel(self.id()).await.map_err(store_failed)?)
    }
}

impl<C> Clone for Job<C> {
    fn clone(&self) -> Self {
        Self { bus: self.bus.clone(), ..*self }
    }
}

impl<C> fmt::Debug for Job<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Job").field(&self.started.id).finish()
    }
}

/// A job at one moment.
///
/// It serializes as an object with `id`, `name` and `state`, and with those of `progress`, `result` and
/// `error` that the job has. The error's text may be more than a client should see.
#[derive(Clone, Debug, Serialize)]
pub struct JobStatus {
    pub(crate) id: MessageId,
    name: String,
    state: JobState,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) progress: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) result: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip)]
    created_at: SystemTime,
    #[serde(skip)]
    ended_at: Option<SystemTime>,
}

impl JobStatus {
    pub(crate) fn new(id: MessageId, snapshot: Snapshot) -> Self {
        let raw = |json: String| RawValue::from_string(json).ok();
        let (ending, ended_at) = snapshot.end.unzip();
        Self {
            id,
            name: snapshot.message,
            state: snapshot.state,
            progress: snapshot.progress.and_then(raw),
            error: ending.as_ref().and_then(|ending| ending.reason()),
            result: ending
                .filter(|it| it.state == JobState::Succeeded)
                .and_then(|it| raw(it.json.to_string())),
            created_at: system_time(snapshot.created_at),
            ended_at: ended_at.map(system_time),
        }
    }

    /// The command's name on the wire.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How far the job has come.
    pub fn state(&self) -> JobState {
        self.state
    }

    /// What the handler last gave to [`Context::progress`](crate::Context::progress), if it has given
    /// anything, and that is a `T`.
    pub fn progress<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.progress.as_ref()?.get()).ok()
    }

    /// Why a job that has ended has not succeeded. For a failure, it is the text of the last error.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// When the job was queued.
    pub fn created_at(&self) -> SystemTime {
        self.created_at
    }

    /// When the job ended, if it has.
    pub fn ended_at(&self) -> Option<SystemTime> {
        self.ended_at
    }
}
