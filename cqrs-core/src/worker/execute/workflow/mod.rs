//! Handles the messages in a workflow's queue.
//!
//! A wake-up begins a [`turn`]: the worker loads the instance, and moves it on until it has to wait. [`step`] runs a
//! local step, [`mailbox`] reads events and results, and [`save`] commits each [`checkpoint`]. What reaches an instance
//! after its end goes to [`ended`]. [`maintenance`] runs beside all that.

mod checkpoint;
mod ended;
mod mailbox;
pub(crate) mod maintenance;
mod save;
mod step;
mod turn;

use std::sync::Arc;

use tracing::Instrument;

use self::checkpoint::LiveInstance;
use self::turn::{Turn, TurnEnd};
use super::attempt::{Attempt, Interrupted};
use super::error::AttemptError;
use super::poison;
use super::slots::Slot;
use crate::codec::header;
use crate::future::with_grace;
use crate::message::{BusError, ErrorKind, Interruption};
use crate::telemetry::spans;
use crate::transaction::jobs::workflows::{InstanceRecord, Known, WakeUp, WorkflowState};
use crate::transaction::jobs::{Jobs, ReadAhead, store_failed};
use crate::transport::{TransportError, Verdict};
use crate::worker::LOG;
use crate::worker::fetch::outage::Operation;
use crate::worker::report::AttemptOutcome;
use crate::workflows::definition::{Workflow, Workflows};
use crate::workflows::replay::{Execution, Mode};

/// How often one delivery loads its instance again, after its memory of it has turned out to be wrong.
const MAX_RELOADS: u32 = 8;

/// A failure that is not the instance's fault. Its wake-up goes back to the queue.
struct Setback(AttemptError, Interruption);

impl From<TransportError> for Setback {
    fn from(error: TransportError) -> Self {
        Self(AttemptError::of_toolkit(store_failed(error)), Interruption::TransactionLost)
    }
}

/// What one delivery of a wake-up works with.
#[derive(Clone, Copy)]
struct Delivery<'a> {
    attempt: &'a Attempt<'a>,
    slot: &'a Slot,
    jobs: &'a Arc<Jobs>,
    workflows: &'a Workflows,
    workflow: &'a Arc<Workflow>,
    wake_up: WakeUp,
}

/// What becomes of a wake-up.
enum Handled {
    Done,
    /// It is done, and has ended its instance, so no other is likely to wait behind it.
    Last,
    /// The worker is stopping, or has lost the lease, and the instance may have more to do.
    Stopped,
    /// It has crashed its process in isolation, at this length of its history, and gets another try.
    Crashed(u32),
}

pub(super) async fn run(
    mut attempt: Attempt<'_>,
    name: &'static str,
    slot: &Slot,
) -> Result<AttemptOutcome, Interrupted> {
    let app = &attempt.context.app;
    let parts =
        || Some((app.jobs.as_ref()?, Workflows::of(app)?, Workflows::named(app, name).ok()?));
    let Some(((jobs, workflows, workflow), wake_up)) =
        parts().zip(WakeUp::read(&attempt.message.packet))
    else {
        tracing::error!(target: LOG, workflow = name, "a workflow's queue has a message that is no wake-up, so it goes to the failure store");
        let headers = attempt.message.packet.headers.clone();
        attempt.message.settle(Verdict::Fail { headers });
        return Ok(AttemptOutcome::Failed);
    };
    attempt.telemetry.decoded.get_or_init(|| name);
    slot.describe(name, wake_up.instance);
    let is_timer = attempt.message.packet.header(header::TIMER).is_some();
    let mut has_advanced = false;
    let handled = if is_timer {
        let sent = with_grace(
            &attempt.context.shutdown.token,
            workflow.queue.write(vec![wake_up.message()]),
        );
        sent.await.ok_or(Interrupted)?.map(|()| Handled::Done).map_err(Setback::from)
    } else {
        attempt.wait_while_database_is_away(slot).await?;
        let ahead = attempt.message.job_record.take();
        Delivery { attempt: &attempt, slot, jobs, workflows, workflow, wake_up }
            .handle(ahead, &mut has_advanced)
            .await
    };
    match handled {
        Ok(handled @ (Handled::Done | Handled::Last)) => {
            attempt.message.outage().record_success(Operation::Jobs);
            match handled {
                Handled::Last if jobs.does_io() => attempt.message.acknowledge_lazily(),
                _ => attempt.message.settle(Verdict::Done),
            }
            Ok(if is_timer { AttemptOutcome::Released } else { AttemptOutcome::Handled })
        }
        Ok(Handled::Stopped) => Err(Interrupted),
        Ok(Handled::Crashed(position)) => {
            let history = &mut attempt.history;
            let crashes =
                if history.position == position { history.attempts.saturating_add(1) } else { 1 };
            (history.attempts, history.position, history.suspect) = (crashes, position, true);
            let (headers, delay) = (
                history.headers(&attempt.message.packet),
                workflow.queue.settings.retry_policy.delay(crashes),
            );
            attempt.message.settle(Verdict::Retry { headers, delay });
            Ok(AttemptOutcome::Retried)
        }
        Err(Setback(error, interruption)) => {
            if interruption != Interruption::HandledElsewhere {
                attempt
                    .message
                    .outage()
                    .record_failure(Operation::Jobs, &TransportError::new(error.error.to_string()));
            }
            if has_advanced {
                attempt.history.interruptions = 0;
            }
            attempt.interruption = Some(interruption);
            attempt.put_back(&[error]);
            Err(Interrupted)
        }
    }
}

impl Delivery<'_> {
    async fn handle(
        self,
        mut ahead: Option<ReadAhead>,
        has_advanced: &mut bool,
    ) -> Result<Handled, Setback> {
        let Self { attempt, jobs, workflows, workflow, wake_up, .. } = self;
        let mut failures = Vec::new();
        for _ in 0..MAX_RELOADS {
            let (record, execution, now) = match self.load(ahead.take()).await? {
                Ok(loaded) => loaded,
                Err(handled) => return Ok(handled),
            };
            let lease = workflow.queue.settings.lease;
            let run = jobs.run_instance(record.id, workflow.spec.function.start, lease);
            let span = spans::workflow(workflow.spec.name, record.id, &execution.start.headers);
            let length = execution.length();
            let instance = LiveInstance::new(self, record, execution);
            let turn =
                Turn::new(self, &instance, Arc::clone(&run), now, std::mem::take(&mut failures));
            let end = Box::pin(turn.run()).instrument(span).await;
            run.handlers_end();
            drop(run.release(false));
            *has_advanced |= instance.state.lock().saved_length > length;
            instance.withdraw_ended_timers().await;
            match end? {
                TurnEnd::Waiting => {
                    if let Some(execution) = instance.into_execution() {
                        workflows.cache.put(wake_up.instance, execution);
                    }
                    return Ok(Handled::Done);
                }
                TurnEnd::Left { has_mail: false } => {
                    let has_ended = instance.state.lock().stored.has_ended();
                    return Ok(if has_ended { Handled::Last } else { Handled::Done });
                }
                TurnEnd::Left { has_mail: true } => {
                    return ended::clean_up(self).await.map(|()| Handled::Done);
                }
                TurnEnd::Stale(_) if attempt.message.lost.is_cancelled() => {
                    return Ok(Handled::Stopped);
                }
                TurnEnd::Stale(unrecorded) => failures = unrecorded,
                TurnEnd::Stopped => return Ok(Handled::Stopped),
            }
        }
        let error =
            BusError::new(ErrorKind::Database, "the instance's checkpoints keep being refused");
        Err(Setback(AttemptError::of_toolkit(error), Interruption::HandledElsewhere))
    }

    /// Reads the instance, and brings its function up to the time that it also returns. The inner error says that it
    /// needs no turn.
    async fn load(
        self,
        mut ahead: Option<ReadAhead>,
    ) -> Result<Result<(InstanceRecord, Execution, i64), Handled>, Setback> {
        let Self { attempt, jobs, workflows, workflow, wake_up, .. } = self;
        let app = &attempt.context.app;
        let mut cached = workflows.cache.take(wake_up.instance);
        loop {
            let known =
                cached.as_ref().map_or(Known::Nothing, |it| Known::Rows(it.run, it.length()));
            let loading = with_grace(
                &attempt.context.shutdown.token,
                jobs.load_for_turn(wake_up.instance, known, ahead.take()),
            );
            let Some(loaded) = loading.await else { return Ok(Err(Handled::Stopped)) };
            // Without an instance, the mail waits for one.
            let (Some((record, rows)), read_at) = loaded? else { return Ok(Err(Handled::Done)) };
            let now = read_at.max(wake_up.not_before);
            if ended::has_no_work(record.state) {
                return ended::clean_up(self).await.map(|()| Err(Handled::Done));
            }
            if record.state == WorkflowState::Parked
                && !wake_up.is_retry
                && record.parked_by.starts_with(&workflow.code)
            {
                return Ok(Err(Handled::Done));
            }
            let cached = cached.take().filter(|it| it.run == record.run);
            if poison::crashed_in_isolation(&attempt.message, &attempt.history) {
                let length = cached.map_or(0, |it| it.length()) + rows.len() as u32;
                return self.after_crash(&record, length).await.map(Err);
            }
            let Some(mut execution) = cached else {
                let execution = Execution::replay(app, workflow, record.run, &rows, now, Mode::Run);
                return Ok(Ok((record, execution, now)));
            };
            execution.catch_up(app, &rows, now);
            // Other code may have added to a batch that this has seen as complete. A whole replay settles it.
            if execution.fault().is_none() {
                return Ok(Ok((record, execution, now)));
            }
        }
    }

    /// Parks an instance that keeps crashing its process at one point, without running any of its code.
    async fn after_crash(self, record: &InstanceRecord, length: u32) -> Result<Handled, Setback> {
        let history = &self.attempt.history;
        if history.position != length
            || history.attempts < self.workflow.queue.settings.retry_policy.max_retries
        {
            return Ok(Handled::Crashed(length));
        }
        self.jobs.save_checkpoint(checkpoint::after_crashes(self, record, length)).await?;
        Ok(Handled::Done)
    }
}
