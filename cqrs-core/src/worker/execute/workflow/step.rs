//! One attempt at a local step: takes its command through the bus, with the checkpoint in its unit of work.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::checkpoint::{LiveInstance, State};
use super::save::{Addition, CheckpointCommit};
use super::{Delivery, Setback};
use crate::bus::delivery::{self, StepCommit};
use crate::bus::{AfterCommit, Frame, WorkerDelivery, no_handler};
use crate::clock::later;
use crate::message::markers::{self, RetryAdvice};
use crate::message::text::{clip, printable};
use crate::message::{
    BusError, Envelope, ErrorKind, Interruption, JobSignals, MessageKind, Reply, Stamps,
};
use crate::telemetry::{metrics, spans};
use crate::transaction::jobs::JobRun;
use crate::worker::events::ResetServices;
use crate::worker::execute::error::AttemptError;
use crate::worker::execute::permits::Permits;
use crate::worker::{FailedAttempt, LOG};
use crate::workflows::history::{Entry, checked_json};
use crate::workflows::replay::StepCommand;

pub(super) struct StepRun {
    instance: Arc<LiveInstance>,
    call: u32,
    command: StepCommand,
    job: Arc<JobRun>,
    pub(super) addition: Arc<Addition>,
    /// Tells the handler that the workflow has been cancelled. It may still commit.
    pub(super) cancelled: CancellationToken,
    /// Drops the handler, whose result nobody wants any more.
    pub(super) aborted: CancellationToken,
    /// Why its result cannot be stored.
    fault: Mutex<Option<String>>,
}

pub(super) enum StepEnd {
    /// It has committed, or counts for nothing.
    Settled,
    /// It has succeeded without a unit of work, since a middleware has answered in its place.
    Answered(Entry),
    Failed(AttemptError),
    /// The instance has to be parked, for this reason.
    Unfit(String),
    Interrupted(Setback),
}

impl StepCommit for StepRun {
    fn enlist(&self, frame: &Frame) -> Result<(), BusError> {
        CheckpointCommit::enlist(frame, &self.instance, &self.addition)
    }

    fn set_result(&self, reply: &Reply) -> Result<(), BusError> {
        if self.addition.has_committed.load(Ordering::Relaxed) {
            return Ok(());
        }
        let what = format!("the result of the step `{}`", self.command.ty.name());
        let json = self
            .command
            .ty
            .output_json
            .map_or(Ok(b"null".to_vec()), |encode| encode(reply.any_output()));
        let json = json.map_err(|error| format!("{what} cannot be stored: {error}"));
        let output = json.and_then(|json| checked_json(&what, json)).map_err(|why| {
            BusError::new(ErrorKind::Codec, self.fault.lock().insert(why).as_str())
        })?;
        *self.addition.entries.lock() = vec![Entry::Completed { call: self.call, output }];
        Ok(())
    }
}

impl JobSignals for StepRun {
    fn cancelled(&self) -> &CancellationToken {
        &self.cancelled
    }

    fn report(&self, json: String) -> BoxFuture<'static, Result<(), BusError>> {
        self.job.report(json)
    }
}

impl StepRun {
    pub(super) fn new(
        instance: &Arc<LiveInstance>,
        call: u32,
        command: StepCommand,
        job: &Arc<JobRun>,
    ) -> Arc<Self> {
        Arc::new(Self {
            instance: Arc::clone(instance),
            call,
            command,
            job: Arc::clone(job),
            addition: Arc::new(Addition { is_for_step: true, ..Addition::default() }),
            cancelled: CancellationToken::new(),
            aborted: CancellationToken::new(),
            fault: Mutex::default(),
        })
    }

    fn envelope(self: &Arc<Self>, delivery: Delivery<'_>) -> Result<Envelope, BusError> {
        let (app, ty, payload) = (&self.instance.app, self.command.ty, self.command.decode()?);
        let execution = &self.instance.state.lock().execution;
        let attempts = execution.progress.open.get(&self.call).map_or(0, |open| open.attempts);
        let causation = delivery.link(
            ty,
            execution.step_id(self.call),
            &execution.start,
            attempts.saturating_add(1),
        );
        causation.set_job(Arc::clone(self) as _);
        let (mut stamps, index) = (Stamps::new(), app.bus_for(ty));
        stamps.inherit(&execution.start.stamps);
        Ok(Envelope::new(ty, payload, stamps, causation, (index, app.buses[index].name)))
    }

    /// Runs the handler, and then the work that it has left for after its commit.
    pub(super) async fn run(self: Arc<Self>, delivery: Delivery<'_>) -> StepEnd {
        let Delivery { attempt, slot, workflow, .. } = delivery;
        let app = &attempt.context.app;
        let envelope = match self.envelope(delivery) {
            Ok(envelope) if app.entry_of(&envelope).handlers.is_empty() => {
                return StepEnd::Unfit(no_handler(&envelope).to_string());
            }
            Ok(envelope) => envelope,
            Err(error) => return StepEnd::Unfit(error.to_string()),
        };
        let (handlers, causation) =
            (&app.entry_of(&envelope).handlers, Arc::clone(&envelope.parts.causation));
        let (name, began) = (envelope.name(), Instant::now());
        let span = spans::step(name, causation.id(), causation.attempt());
        let mut after = AfterCommit::new(app.clone());
        let handled = async {
            let permits = Permits::new(&attempt.context.batches, slot, &attempt.message);
            let acquired = permits.acquire_all(handlers).await;
            let permits = permits.holding(acquired);
            let control = WorkerDelivery::for_step(&permits, Arc::clone(&self) as _);
            delivery::handle(envelope, handlers, &control, &after).await.0
        };
        let outcome =
            Box::pin(self.aborted.run_until_cancelled(handled)).instrument(span.clone()).await;
        slot.restart_clock();
        let has_committed = self.addition.has_committed.load(Ordering::Relaxed);
        let end = match outcome {
            _ if has_committed || self.addition.is_refused.load(Ordering::Relaxed) => {
                StepEnd::Settled
            }
            None => StepEnd::Settled,
            Some(Ok(())) => {
                self.addition.entries.lock().pop().map_or(StepEnd::Settled, StepEnd::Answered)
            }
            Some(Err(failure)) => {
                let errors = AttemptError::from_failure(failure, MessageKind::Command, handlers);
                let is_excused = attempt.is_excused_by(causation.interruption(), &errors);
                let interruption =
                    causation.interruption().unwrap_or(Interruption::TransactionLost);
                match (self.fault.lock().take(), errors.into_iter().next()) {
                    (Some(why), _) => StepEnd::Unfit(why),
                    (_, Some(error)) if is_excused => {
                        StepEnd::Interrupted(Setback(error, interruption))
                    }
                    (_, error) => error.map_or(StepEnd::Settled, StepEnd::Failed),
                }
            }
        };
        if let StepEnd::Failed(AttemptError { error, .. }) = &end {
            spans::fail(&span, spans::error_kind(&**error), &markers::causes(&**error).join(": "));
        }
        if has_committed {
            metrics::HANDLED.count(name, &workflow.queue.name);
            metrics::HANDLING.time(name, &workflow.queue.name, began.elapsed());
        }
        if after.has_work() {
            after.run().instrument(span).await;
        }
        attempt.context.emitter.emit(|| ResetServices).await;
        end
    }
}

/// Records a step's failed attempt: as a retry after a backoff, or as its failure.
pub(super) fn record_failure(
    delivery: Delivery<'_>,
    instance: &LiveInstance,
    state: &mut State,
    call: u32,
    error: &AttemptError,
) {
    let (queue, progress) = (&delivery.workflow.queue, &state.execution.progress);
    let (Some(open), Some(command)) = (progress.open.get(&call), state.execution.command(call))
    else {
        return;
    };
    let is_deferred = error.deferral().is_some();
    let is_counted = !matches!(error.advice, Some(RetryAdvice::Always(_) | RetryAdvice::Defer(_)));
    let attempts = open.attempts.saturating_add((!is_deferred).into());
    let failures = open.failures.saturating_add(is_counted.into());
    let policy = queue.settings.retry_policy;
    let failed = FailedAttempt {
        name: command.ty.name(),
        handler: error.handler.as_ref().map(|handler| &*handler.name),
        error: &*error.error,
        failures: if is_counted { failures } else { attempts }.max(1),
        policy: error.handler.as_ref().map_or(policy, |handler| policy.with(&handler.retry)),
    };
    let strategy = delivery.attempt.context.strategies.get(&*queue.name).map(|own| &**own);
    let delay = failed.decide(error.advice, strategy).filter(|_| !progress.is_settling());
    let text = clip(&markers::causes(&*error.error).join(": "), queue.settings.max_error_size);
    if !is_deferred {
        tracing::warn!(
            target: LOG,
            workflow = delivery.workflow.spec.name,
            instance = %instance.record.id,
            step = failed.name,
            attempt = attempts,
            error = %printable(&text),
            retry_in = delay.map(tracing::field::debug),
            "{}",
            if delay.is_some() { "a step failed, and will be retried" } else { "a step failed for good" }
        );
        delay.into_iter().for_each(|_| metrics::RETRIED.count(command.ty.name(), &queue.name));
    }
    let now = state.execution.time().max(instance.jobs.now());
    // A deadline that has come already would repeat the id of an earlier timer.
    let until = delay.map(|delay| later(now, delay).max(now + 1));
    let entry = match until {
        Some(until) => {
            delivery.workflows.last_retry_at.fetch_max(until, Ordering::Relaxed);
            Entry::Retrying { call, attempts, failures, error: text, until }
        }
        None => Entry::Failed { call, error: text },
    };
    instance.record(state, entry);
}
