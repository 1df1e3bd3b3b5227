//! Starts a job, waits for its result, and withdraws a message by its key.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::time::sleep;

use super::pipeline::Pipeline;
use super::{When, commit, request};
use crate::bus::outbound::routing::Route;
use crate::bus::unit_of_work::{Effect, Frame, Origin, Scope, UnitId};
use crate::bus::wiring::{AppRef, ResolvedBus, TestRecorder, TestStep};
use crate::clock::{later, time_left};
use crate::message::descriptor::Abilities;
use crate::message::{
    BusError, Envelope, ErrorKind, Expires, Failure, MessageId, MessageKind, MessageType,
    NewMessage, Outcome, Reply, Sending, Stamps,
};
use crate::transaction::jobs::{Ending, JobChange, JobState, Jobs, Waiting, store_failed};
use crate::transport::units::MAX_DURATION;

/// How long `dispatch` waits for a result, from when its command is due.
const DEFAULT_WAIT: Duration = Duration::from_secs(30);

/// After a job's time to start, how often a waiter tries to expire it, if that does not work at once.
const EXPIRY_RETRY_DELAY: Duration = Duration::from_secs(1);

/// In a test app, how often a waiter looks again while another task handles messages.
const TEST_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A test app's waiter gives up after this many steps, as when the job defers itself for ever.
const MAX_TEST_STEPS: u32 = 100_000;

/// Stands for a call that is no message, and joins a unit of work as a command does.
pub(super) const fn call_type<Call: 'static>() -> MessageType {
    let abilities = Abilities { wire: None, json: None, validate: None, validator: None };
    MessageType::request::<Call, (), Infallible>(MessageKind::Command, abilities, None, None)
}

/// The running handler's scope, if that belongs to `app`.
fn current_scope(app: &AppRef) -> Option<Scope> {
    Some(Origin::current(app).1?.scope)
}

/// Has a command with a `result` only queued, for a sender that takes no output.
pub(crate) fn forgo_result(ty: &MessageType, stamps: &mut Stamps) {
    if ty.result.is_some() {
        stamps.add(Sending::Plain);
    }
}

/// Whether the sender of a routed command waits for its result.
pub(super) fn is_awaited(envelope: &Envelope) -> bool {
    envelope.parts.ty.is_awaited() && envelope.parts.stamps.get::<Sending>().is_none()
}

/// The error for a job or a member that has not reached its queue.
pub(super) fn not_queued(ty: &MessageType) -> BusError {
    let text = format!(
        "`{}` has not been queued, since a middleware has answered in its place",
        ty.name()
    );
    BusError::new(ErrorKind::Misuse, text)
}

/// A job or a group, as its handle knows it.
#[derive(Clone, Copy)]
pub(crate) struct Started {
    pub(crate) id: MessageId,
    /// The unit of work with whose commit it begins to exist.
    pub(super) unit: Option<UnitId>,
}

impl Started {
    pub(crate) fn with_id(id: MessageId) -> Self {
        Self { id, unit: None }
    }

    /// The records of jobs, unless the caller is the unit of work that has yet to commit this one's.
    pub(crate) fn jobs<'a>(&self, app: &'a AppRef) -> Result<&'a std::sync::Arc<Jobs>, BusError> {
        if self.unit.is_some() && self.unit == current_scope(app).map(|scope| scope.unit_id()) {
            let text = format!(
                "{} was started in this unit of work, and exists only once that has committed; return its id, and follow it from outside",
                self.id
            );
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        app.jobs_for("a job")
    }

    /// The error for an id without a record. `what` is "job" or "group".
    pub(crate) fn unknown(&self, what: &str) -> BusError {
        let text = format!(
            "there is no {what} {}: its record has expired, the unit of work that started it has not committed, or the id is wrong",
            self.id
        );
        BusError::new(ErrorKind::UnknownJob, text)
    }

    /// Fails unless the record that names `message` is that of a `ty`.
    pub(crate) fn check_type(&self, message: &str, ty: &MessageType) -> Result<(), BusError> {
        if ty.name() == message || ty.wire().is_some_and(|wire| wire.aliases.contains(&message)) {
            return Ok(());
        }
        let text = format!("job {} is not a `{}`; check its id", self.id, ty.name());
        Err(BusError::new(ErrorKind::UnknownJob, text))
    }
}

pub(crate) async fn start(bus: ResolvedBus, mut message: NewMessage) -> Result<Started, Failure> {
    let (ty, unit) = (message.ty, current_scope(&bus.app).map(|scope| scope.unit_id()));
    message.stamps.add(Sending::Job);
    let (reply, causation) = request::send(bus, message, When::Inline).await?;
    if reply.transport_names().is_empty() {
        return Err(not_queued(ty).into());
    }
    // A workflow's handler answers with the id of its instance.
    Ok(Started { id: reply.output().copied().unwrap_or_else(|| causation.id()), unit })
}

/// Fails inside a unit of work, where `dispatch` cannot wait for a result.
fn check_is_outermost(pipeline: &Pipeline<'_>) -> Result<(), BusError> {
    pipeline.after.map(drop).ok_or_else(|| {
        let text = format!(
            "`{}` has a `result` that a worker can give only after this unit of work has committed, so `dispatch` cannot wait for it here; use `start`",
            pipeline.entry.ty.name()
        );
        BusError::new(ErrorKind::Misuse, text)
    })
}

fn timed_out(ty: &MessageType, job: Started, patience: Duration, what: &str) -> Failure {
    let text = format!(
        "`{}` has given no result within {patience:?}, and job {} {what}",
        ty.name(),
        job.id
    );
    BusError::new(ErrorKind::TimedOut, text).into()
}

/// The end of the pipeline for a workflow's command. Its handler stores the start.
pub(super) async fn start_workflow(pipeline: &Pipeline<'_>, mut envelope: Envelope) -> Outcome {
    let (Pipeline { app, entry, .. }, causation) = (pipeline, envelope.parts.causation.clone());
    if !is_awaited(&envelope) {
        return request::handle(pipeline, envelope, [])?.await;
    }
    check_is_outermost(pipeline)?;
    envelope.parts.stamps.add(Sending::Job);
    let started = request::handle(pipeline, envelope, [])?.await?;
    causation.set_committing(false);
    let job = Started::with_id(*started.output().ok_or_else(|| not_queued(entry.ty))?);
    let ending = wait(app, job, entry.ty, Some(DEFAULT_WAIT)).await?;
    let ending = ending.ok_or_else(|| timed_out(entry.ty, job, DEFAULT_WAIT, "goes on"))?;
    Ok(output(job.id, entry.ty, ending)?.with_transports(started.transport_names().into()))
}

/// The end of the pipeline for a routed command whose sender waits for its result.
pub(super) async fn start_and_wait(
    pipeline: &Pipeline<'_>,
    route: Route<'_>,
    mut envelope: Envelope,
) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    check_is_outermost(pipeline)?;
    let stamps = &mut envelope.parts.stamps;
    let patience =
        stamps.get().map_or(route.delay() + DEFAULT_WAIT, |Expires(time)| MAX_DURATION.min(*time));
    stamps.add(Expires(patience));
    stamps.add(Sending::Job);
    let route = Route::find(app, entry, stamps)?;
    let messages = route.encode(app, entry, &envelope)?;

    let causation = &envelope.parts.causation;
    causation.set_committing(true);
    pipeline.queue(messages).await?;
    causation.set_committing(false);

    let job = Started::with_id(causation.id());
    let late = |what: &str| Err(timed_out(entry.ty, job, patience, what));
    match wait(app, job, entry.ty, Some(patience)).await? {
        None => late("goes on"),
        Some(ending) if ending.state == JobState::Expired => {
            late("has expired, since no worker had started it")
        }
        Some(ending) => Ok(output(job.id, entry.ty, ending)?.with_transports(route.queue_names())),
    }
}

/// Waits for a job's end, however long that takes, and gives its output.
pub(crate) async fn result(
    app: &AppRef,
    job: Started,
    ty: &'static MessageType,
) -> Result<Reply, BusError> {
    let ending = wait(app, job, ty, None).await?.ok_or_else(|| job.unknown("job"))?;
    output(job.id, ty, ending)
}

fn output(id: MessageId, ty: &MessageType, ending: Ending) -> Result<Reply, BusError> {
    let kind = match ending.state {
        JobState::Succeeded => {
            let read =
                ty.result.map_or_else(|| Ok(ty.placeholder()), |read| read(ending.json.as_bytes()));
            let what = || format!("cannot read the result of job {id} as that of `{}`", ty.name());
            return read.map_err(|error| BusError::caused(ErrorKind::Codec, what(), error));
        }
        JobState::Cancelled => ErrorKind::Cancelled,
        JobState::Expired => ErrorKind::Expired,
        _ => ErrorKind::JobFailed,
    };
    let why = ending.reason().unwrap_or_default();
    let verb = if kind == ErrorKind::JobFailed { "has failed" } else { "has no result" };
    Err(BusError::new(kind, format!("job {id} (`{}`) {verb}: {why}", ty.name())))
}

/// Fails if the caller keeps the job from ever ending.
fn check_may_wait(app: &AppRef, jobs: &Jobs, id: MessageId) -> Result<(), BusError> {
    let is_own =
        Frame::with_current(|frame| frame.causation().job().is_some_and(|(_, own)| own == id));
    let why = if is_own == Some(true) {
        "it is the job that is running here"
    } else if jobs.has_one_writer() && current_scope(app).is_some_and(|it| it.is_in_transaction()) {
        "this unit of work holds SQLite's write lock, which the job needs in order to end; wait before the first use of `Tx`, or outside the handler"
    } else {
        return Ok(());
    };
    Err(BusError::new(ErrorKind::Misuse, format!("cannot wait for job {id}: {why}")))
}

/// Waits for a job's end. After `patience`, a job that has not started expires, and for one that has,
/// this gives `None`.
async fn wait(
    app: &AppRef,
    job: Started,
    ty: &MessageType,
    patience: Option<Duration>,
) -> Result<Option<Ending>, BusError> {
    let jobs = job.jobs(app)?;
    let mut waiting = jobs.subscribe(job.id);
    let mut start_by = None;
    match jobs.visible_record(job.id).await {
        Ok(Some(record)) => {
            job.check_type(&record.message, ty)?;
            if let Some((ending, _)) = record.end {
                return Ok(Some(ending));
            }
            start_by = record.details.start_by;
        }
        Ok(None) => return Err(job.unknown("job")),
        // The caller has just started the job, and must not be led to start another.
        Err(_) if patience.is_some() => {}
        Err(error) => return Err(store_failed(error)),
    }
    check_may_wait(app, jobs, job.id)?;
    if let Some(recorder) = &app.recorder {
        return drain(app, &**recorder, job, waiting, patience).await;
    }

    let left = |time: i64| time_left(time, jobs.now()).min(MAX_DURATION);
    let mut timer = patience.or(start_by.map(left));
    loop {
        tokio::select! {
            ending = waiting.ended() => return ending.map(Some).ok_or_else(|| job.unknown("job")),
            Some(()) = OptionFuture::from(timer.map(sleep)) => {}
        }
        timer = match jobs.snapshot(job.id, patience.is_some()).await {
            Ok(Some(snapshot)) if snapshot.end.is_some() => {
                return Ok(snapshot.end.map(|(it, _)| it));
            }
            _ if patience.is_some() => return Ok(None),
            Ok(Some(snapshot)) if snapshot.start_by.is_none() => None,
            _ => Some(EXPIRY_RETRY_DELAY),
        };
    }
}

/// [`wait`] in a test app, which has no worker: handles messages, and skips time, until the job has ended.
async fn drain(
    app: &AppRef,
    recorder: &dyn TestRecorder,
    job: Started,
    mut waiting: Waiting,
    patience: Option<Duration>,
) -> Result<Option<Ending>, BusError> {
    let jobs = job.jobs(app)?;
    let give_up_at = patience.map(|time| later(jobs.now(), time));
    let (mut last_step, mut steps) = (TestStep::Progressed, 0);
    loop {
        let snapshot = jobs.snapshot(job.id, false).await.map_err(store_failed)?;
        let snapshot = snapshot.ok_or_else(|| job.unknown("job"))?;
        if snapshot.end.is_some() || give_up_at.is_some_and(|time| jobs.now() >= time) {
            return Ok(snapshot.end.map(|(ending, _)| ending));
        }
        if last_step == TestStep::Idle || steps == MAX_TEST_STEPS {
            let why = match jobs.instance_for_job(job.id).await.map_err(store_failed)? {
                Some(instance) if !instance.reason.is_empty() => {
                    format!("its workflow is {}: {}", instance.state, instance.reason)
                }
                Some(_) => {
                    "its workflow waits for an event, or for a job that does not end".to_owned()
                }
                None => "its transport is paused, or it keeps coming back".to_owned(),
            };
            let text = format!("job {} would never end in this test: {why}", job.id);
            return Err(BusError::new(ErrorKind::TimedOut, text));
        }
        last_step = match snapshot.state {
            JobState::Running => TestStep::Busy,
            _ => recorder.work(app, give_up_at.or(snapshot.start_by)).await,
        };
        match last_step {
            TestStep::Busy => drop(tokio::time::timeout(TEST_POLL_INTERVAL, waiting.ended()).await),
            _ => steps += 1,
        }
    }
}

/// The name of [`cancel_by_key`] in errors.
struct CancelByKey;

pub(crate) async fn cancel_by_key(app: &AppRef, key: &str) -> Result<(), Failure> {
    const TYPE: &MessageType = &call_type::<CancelByKey>();
    let key = app.jobs_for("`cancel_by_key`")?.key_name(key);
    let (sender, outer) = Origin::current(app);
    let (_, scope) = sender.open_group(app, TYPE, outer.as_ref())?;
    scope.add([Effect::Job(Box::new(JobChange::Withdraw(key)))])?;
    commit::close(scope).await
}
