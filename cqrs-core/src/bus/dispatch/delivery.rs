//! How a worker hands a message from a transport to its bus.

use std::any::Any;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::pipeline::Pipeline;
use super::{AfterCommit, HandlerRun, subscribers};
use crate::LOG;
use crate::bus::handler::Context;
use crate::bus::unit_of_work::{Delivery, Frame};
use crate::bus::wiring::{AppRef, Handler};
use crate::memory::Pooled;
use crate::message::{
    BusError, CausationChain, DispatchError, Envelope, Failure, MessageType, Outcome, Payload,
    Reply,
};
use crate::telemetry::metrics::{self, SkipReason};
use crate::transaction::jobs::{JobEnding, JobRun};
use crate::transaction::{Acknowledgement, Inbox, InboxKey};

/// The worker's part in a pipeline.
pub(crate) struct WorkerDelivery<'a> {
    control: &'a dyn ExecutionControl,
    acknowledgement: Option<Arc<Acknowledgement>>,
    /// The run of a message that is a job, or has a key of `Replace`.
    run: Option<Arc<JobRun>>,
    step: Option<Arc<dyn StepCommit>>,
    /// It stays right even if middleware cancels the pipeline.
    progress: Mutex<SubscriberProgress>,
}

#[derive(Default)]
struct SubscriberProgress {
    running: Option<Arc<Handler>>,
    /// The stored names of the subscribers that have succeeded.
    succeeded: Vec<Arc<str>>,
}

/// Stores the result of a workflow's step with its handler's commit. That takes the place of the inbox.
pub(crate) trait StepCommit: Send + Sync {
    /// Joins the unit of work of one try of the handler.
    fn enlist(&self, frame: &Frame) -> Result<(), BusError>;

    fn set_result(&self, reply: &Reply) -> Result<(), BusError>;
}

/// A delivered message that has passed its middleware, and waits for its batch.
pub(crate) struct Member {
    pub(crate) app: AppRef,
    pub(crate) ty: &'static MessageType,
    pub(crate) payload: Payload,
    pub(crate) context: Context,
    pub(crate) run: Option<Arc<JobRun>>,
}

/// What the worker wants held for as long as a handler runs, such as its concurrency permit.
pub(crate) type Permit = Option<Arc<dyn Any + Send + Sync>>;

/// Decides when a delivery's handlers run.
pub(crate) trait ExecutionControl: Sync {
    /// Waits until `handler` may start.
    fn acquire<'a>(&'a self, handler: &'a Handler) -> BoxFuture<'a, Permit>;

    /// Adds `member` to a batch, and waits for its outcome. The batch's follow-ups may go to `after`.
    fn join_batch<'a>(
        &'a self,
        handler: &'a Arc<Handler>,
        member: Member,
        after: &'a AfterCommit,
    ) -> BoxFuture<'a, Result<(), Failure>>;
}

impl<'a> WorkerDelivery<'a> {
    /// With an `acknowledgement`, the handler's commit may acknowledge the message. With a `run`, it ends
    /// that job.
    pub(crate) fn new(
        control: &'a dyn ExecutionControl,
        acknowledgement: Option<Arc<Acknowledgement>>,
        run: Option<Arc<JobRun>>,
    ) -> Self {
        Self { control, acknowledgement, run, step: None, progress: Mutex::default() }
    }

    pub(crate) fn for_step(control: &'a dyn ExecutionControl, step: Arc<dyn StepCommit>) -> Self {
        Self { step: Some(step), ..Self::new(control, None, None) }
    }

    /// Runs one handler when the worker allows it. One that has committed this message before succeeds.
    pub(super) async fn call(
        &self,
        handler: &Arc<Handler>,
        payload: Payload,
        frame: Pooled<Frame>,
        after: &AfterCommit,
    ) -> Outcome {
        if handler.batch.is_some() && self.step.is_none() {
            let context = Context::of(&frame);
            let member = Member {
                app: frame.app.clone(),
                ty: frame.ty,
                payload,
                context,
                run: self.run.clone(),
            };
            return self.control.join_batch(handler, member, after).await.map(Reply::new);
        }
        frame.set_delivery(|| Delivery::To(Arc::clone(handler)))?;
        let permit = self.control.acquire(handler).await;
        hold_while_blocking(handler, &permit, &frame)?;
        if let Some(step) = self.step.clone() {
            step.enlist(&frame)?;
            return HandlerRun::new(handler, payload, frame, Some(after))
                .checking_reply(move |reply| step.set_result(reply))
                .await;
        }
        let acknowledgement = self.acknowledgement.clone();
        let inbox = enlist_inbox(&frame, |frame| {
            vec![InboxKey::new(frame.causation(), &handler.stored_name, acknowledgement)]
        })?;
        let (ty, causation) = (frame.ty, Arc::clone(frame.causation()));
        let job = self.run.clone().filter(|run| run.job.is_some());
        if let Some(run) = &job {
            enlist_jobs(&frame, vec![Arc::clone(run)], vec![Arc::clone(&causation)])?;
        }
        let mut handled = HandlerRun::new(handler, payload, frame, Some(after));
        if let Some(run) = job {
            handled = handled.checking_reply(move |reply| run.set_result(reply));
        }
        Inbox::unless_repeated(inbox.as_deref(), handled).await.unwrap_or_else(|_| {
            note_repeat(handler, ty, &causation);
            Ok(Reply::new(()))
        })
    }

    pub(super) fn subscriber_begins(&self, subscriber: &Arc<Handler>) {
        self.progress.lock().running = Some(Arc::clone(subscriber));
    }

    pub(super) fn subscriber_ends(&self, has_succeeded: bool) {
        let mut progress = self.progress.lock();
        if let Some(subscriber) = progress.running.take().filter(|_| has_succeeded) {
            progress.succeeded.push(Arc::clone(&subscriber.stored_name));
        }
    }
}

/// In an app with a database, makes the frame's unit of work take effect once for each of the keys.
pub(crate) fn enlist_inbox(
    frame: &Frame,
    keys: impl FnOnce(&Frame) -> Vec<InboxKey>,
) -> Result<Option<Arc<Inbox>>, BusError> {
    if frame.app.database.is_none() {
        return Ok(None);
    }
    let mut keys = keys(frame);
    keys.iter_mut().for_each(|key| frame.app.use_stored_transport_name(key));
    let inbox = Arc::new(Inbox::new(keys));
    frame.scope().enlist(Arc::clone(&inbox) as _)?;
    Ok(Some(inbox))
}

/// Makes the frame's unit of work end the jobs among `runs`. `messages` are all that it handles.
pub(crate) fn enlist_jobs(
    frame: &Frame,
    runs: Vec<Arc<JobRun>>,
    messages: Vec<Arc<CausationChain>>,
) -> Result<(), BusError> {
    let Some(ending) = JobEnding::new(runs, messages).map(Arc::new) else { return Ok(()) };
    let scope = frame.scope();
    scope.enlist(Arc::clone(&ending) as _)?;
    // A job that has been cancelled must send nothing, so its messages need the transaction too.
    scope.savepoint_for(ending.jobs());
    Ok(())
}

/// A blocking handler runs on when its attempt is cancelled, so its permit stays with its scope.
pub(crate) fn hold_while_blocking(
    handler: &Handler,
    permit: &Permit,
    frame: &Frame,
) -> Result<(), BusError> {
    if handler.options.blocking {
        frame.scope().hold(Box::new(permit.clone()))?;
    }
    Ok(())
}

/// Counts and logs a delivery that the inbox knows `handler` to have committed before.
pub(crate) fn note_repeat(handler: &Handler, ty: &MessageType, message: &CausationChain) {
    let transport = message.transport().unwrap_or_default();
    metrics::count_skipped(ty.name(), transport, SkipReason::AlreadyHandled, 1);
    tracing::info!(target: LOG, name = ty.name(), id = %message.id(), transport, handler = &*handler.name, "a handler has committed this message before, and is not run again");
}

/// Handles a received message with `handlers`. Also returns the stored names of the subscribers that succeeded.
pub(crate) async fn handle(
    envelope: Envelope,
    handlers: &[Arc<Handler>],
    delivery: &WorkerDelivery<'_>,
    after: &AfterCommit,
) -> (Result<(), Failure>, Vec<Arc<str>>) {
    let mut pipeline = Pipeline::outermost(after.app.entry_of(&envelope), after);
    pipeline.delivery = Some(delivery);
    pipeline.subscribers = Some(handlers);
    let outcome = pipeline.catch_panics(pin!(pipeline.run(envelope))).await;
    let SubscriberProgress { running, succeeded } = std::mem::take(&mut *delivery.progress.lock());
    // Middleware may have answered in place of the handler.
    let keep = |reply: Reply| match delivery
        .run
        .as_ref()
        .filter(|it| it.job.is_some() && !it.has_result())
    {
        Some(run) => Ok(run.set_result(&reply)?),
        None => Ok(delivery.step.iter().try_for_each(|step| step.set_result(&reply))?),
    };
    let outcome = outcome.and_then(keep).map_err(|failure| match running {
        // Middleware has cancelled this subscriber, so the failure is its own, beside the earlier ones.
        Some(cancelled) => {
            let mut failed = pipeline.take_progress().failed;
            failed.push(subscribers::blame(&cancelled, failure));
            DispatchError::Subscribers(failed)
        }
        None => failure,
    });
    (outcome, succeeded)
}
