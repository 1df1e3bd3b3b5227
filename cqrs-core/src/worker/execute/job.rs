//! The part of an attempt that only some messages have: jobs, and those with `Replace` or `Expires`.
//!
//! Before the handlers, it finds out whether the message is still to run. After them, it ends the job and
//! frees the key. The verdict waits for that, so after a crash the next delivery does what is left.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::attempt::{Attempt, Interrupted};
use super::failure_handler;
use super::slots::Slot;
use crate::bus::AfterCommit;
use crate::codec::header;
use crate::future::with_grace;
use crate::message::text::{MAX_NAME_BYTES, clip};
use crate::message::{BusError, Envelope, ErrorKind, Interruption};
use crate::telemetry::metrics::{self, SkipReason};
use crate::transaction::jobs::{Admission, Ending, JobState, Jobs, Ticket};
use crate::transport::{TransportResult, Verdict};
use crate::worker::LOG;
use crate::worker::fetch::outage::Operation;
use crate::worker::report::AttemptOutcome;

/// How long a message waits for the records of jobs before it goes back to its queue, where a worker
/// that can reach them may find it.
const WAIT_FOR_RECORDS: Duration = Duration::from_secs(5);

/// How often a message looks whether its predecessor with the same key has ended.
const SUCCESSOR_DELAY: Duration = Duration::from_millis(500);

/// Why a message's handlers are not to run, or do not count.
pub(super) enum Dismissal {
    /// Its predecessor is running.
    Wait,
    /// Its job is to end in this way.
    End(Ending),
    /// Its job has ended in this way.
    Ended(Ending),
}

impl Attempt<'_> {
    /// The message's conditions, with the records that decide on them.
    fn tracked(&self) -> Option<(Ticket, Arc<Jobs>)> {
        let ticket = self.ticket.as_ref().filter(|ticket| ticket.needs_store())?;
        Some((ticket.clone(), Arc::clone(self.context.app.jobs.as_ref()?)))
    }

    /// Decides whether the message may run, and sets either its `run` or its `dismissal`. The inner error
    /// says that this program cannot tell.
    pub(super) async fn admit(
        &mut self,
        envelope: &Envelope,
        slot: &Slot,
    ) -> Result<Result<(), BusError>, Interrupted> {
        let app = &self.context.app;
        match (&self.ticket, self.tracked()) {
            _ if self.run.is_some() => {}
            (_, Some((ticket, jobs))) => {
                match self.ask_for_admission(&ticket, &jobs, envelope, slot).await? {
                    Admission::Run(run) => self.run = Some(run),
                    Admission::Wait => self.dismissal = Some(Dismissal::Wait),
                    Admission::Drop(ending) => self.dismissal = Some(Dismissal::End(ending)),
                    Admission::Ended(ending) => self.dismissal = Some(Dismissal::Ended(ending)),
                    Admission::Unknown => {
                        let text = "the message has no record in this program's database: either its sender has another, \
                                or it was cancelled and its record has expired. `failed retry` runs it as a plain message";
                        return Ok(Err(BusError::new(ErrorKind::NoHandler, text)));
                    }
                }
            }
            (Some(ticket), None) if ticket.needs_store() => {
                let error = app.jobs_for("the message").err().map(|error| error.to_string());
                return Ok(Err(BusError::new(ErrorKind::NoHandler, error.unwrap_or_default())));
            }
            (Some(ticket), None) if ticket.is_late(app.clock.queue_millis()) => {
                self.dismissal = Some(Dismissal::End(Ending::expired()));
            }
            _ => {}
        }

        if let Some(run) = self.run.as_ref().filter(|run| run.job.is_some()) {
            envelope.parts.causation.set_job(Arc::clone(run) as _);
        }
        if let Some(ticket) = self.ticket.as_mut().filter(|_| self.dismissal.is_none()) {
            ticket.start_by = None;
            self.message.packet.headers.remove(header::EXPIRES);
        }
        Ok(Ok(()))
    }

    /// While the records cannot be reached, the message gives up its slot.
    async fn ask_for_admission(
        &mut self,
        ticket: &Ticket,
        jobs: &Arc<Jobs>,
        envelope: &Envelope,
        slot: &Slot,
    ) -> Result<Admission, Interrupted> {
        let is_repeat =
            self.message.crashes > 0 || self.message.packet.header(header::HISTORY).is_some();
        let give_up_at = Instant::now() + WAIT_FOR_RECORDS;
        loop {
            let (lease, ahead) = (self.queue().settings.lease, self.message.job_record.take());
            let admission = jobs.admit(ticket, envelope.parts.ty, lease, is_repeat, ahead);
            let error = match self.unless_stopped(admission).await? {
                Ok(admission) => {
                    self.message.outage().record_success(Operation::Jobs);
                    return Ok(admission);
                }
                Err(error) => error,
            };
            let pause = self.message.outage().record_failure(Operation::Jobs, &error);
            let counted = self.message.wait_for_permit();
            slot.park(self.message.packet.size());
            self.unless_stopped(sleep(pause)).await?;
            if Instant::now() >= give_up_at {
                return Err(Interrupted);
            }
            drop(counted);
            slot.resume().await;
        }
    }

    /// Makes a call to the records of jobs, again and again until it succeeds or the worker stops.
    async fn persist<T, F: Future<Output = TransportResult<T>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T, Interrupted> {
        loop {
            match with_grace(&self.context.shutdown.token, call()).await.ok_or(Interrupted)? {
                Ok(answer) => {
                    self.message.outage().record_success(Operation::Jobs);
                    return Ok(answer);
                }
                Err(error) => {
                    let pause = self.message.outage().record_failure(Operation::Jobs, &error);
                    self.unless_stopped(sleep(pause)).await?;
                }
            }
        }
    }

    /// After an error, sets the `dismissal` if the job has been cancelled, or has ended in another way.
    pub(super) async fn check_for_cancel(&mut self) {
        let is_away = matches!(
            self.interruption,
            Some(Interruption::NoTransaction | Interruption::TransactionLost)
        );
        let Some((Ticket { job: Some(job), .. }, jobs)) = self.tracked().filter(|_| !is_away)
        else {
            return;
        };
        // If it cannot be read, the next delivery or the end of the record will tell.
        let ending = with_grace(&self.context.shutdown.token, jobs.ending_of(job)).await;
        self.dismissal = ending.and_then(Result::ok).flatten().map(Dismissal::Ended);
    }

    /// Lets the job wait again. Its notes are written before the verdict, or they could overwrite those of
    /// its next run.
    pub(super) async fn end_run(&mut self) {
        if let Some(run) = self.run.take() {
            with_grace(&self.context.shutdown.token, run.release(true)).await;
        }
    }

    /// Ends the job, unless it has ended, and frees the key. Returns the job's state afterwards.
    async fn finish(
        &mut self,
        ending: Option<Ending>,
        slot: &Slot,
    ) -> Result<Option<JobState>, Interrupted> {
        let Some((ticket, jobs)) = self.tracked() else { return Ok(None) };
        let has_writes = ending.is_some()
            || ticket.key.is_some()
            || ticket.job.is_some_and(|it| it.member.is_some());
        // Jobs end in batches, which would otherwise be no larger than the worker's concurrency.
        if jobs.does_io() && has_writes {
            slot.park_if_room(self.message.packet.size());
        }
        let mut state = None;
        if let Some((job, ending)) = ticket.job.zip(ending) {
            let ending = ending.followed_by(ticket.follower.as_ref());
            state = self.persist(|| jobs.end(job, ending.clone())).await?;
        }
        if let Some(key) = &ticket.key {
            self.persist(|| jobs.free_key(key.clone(), ticket.id)).await?;
        }
        drop(self.run.take().map(|run| run.release(false)));
        if let Some(group) = ticket.job.and_then(|job| job.group()) {
            // If this fails, a later sweep finds the group.
            with_grace(&self.context.shutdown.token, jobs.check_group(group)).await;
        }
        Ok(state)
    }

    /// Ends the job of a message whose handlers have succeeded. If it was cancelled first, this sets the
    /// `dismissal`: its unit of work has written nothing, and what that has raised is dropped.
    pub(super) async fn succeed(
        &mut self,
        slot: &Slot,
        after: &AfterCommit,
    ) -> Result<(), Interrupted> {
        let ending = match &self.run {
            Some(run) => (!run.has_committed()).then(|| run.success()),
            None => {
                Some(Ending::because(JobState::Cancelled, "an upcaster has dropped its message"))
            }
        };
        let expected = ending.as_ref().map(|ending| ending.state);
        let state = self.finish(ending, slot).await.inspect_err(|_| after.discard())?;
        if let Some(state) = state.filter(|state| Some(*state) != expected) {
            after.discard();
            self.dismissal = Some(Dismissal::Ended(Ending::because(state, "")));
        }
        Ok(())
    }

    /// Ends the job of a message that has failed for good, and makes the message a plain one. Returns
    /// a dismissal instead, if the job was cancelled first.
    pub(super) async fn fail(&mut self, slot: &Slot) -> Result<Option<Dismissal>, Interrupted> {
        if self.ticket.is_none() {
            return Ok(None);
        }
        let why =
            self.history.errors.last().map(|error| error.causes.join(": ")).unwrap_or_default();
        let state = self.finish(Some(Ending::because(JobState::Failed, &why)), slot).await?;
        if let Some(state) = state.filter(|state| *state != JobState::Failed) {
            return Ok(Some(Dismissal::Ended(Ending::because(state, ""))));
        }
        self.make_plain();
        Ok(None)
    }

    /// Detaches the message from its job, and keeps only the job's name.
    fn make_plain(&mut self) {
        let name = self.message.packet.header(header::JOB);
        self.history.job = name.map(|name| clip(name, MAX_NAME_BYTES));
        Ticket::remove_from(&mut self.message.packet);
    }

    /// Settles a message whose handlers are not to run, or do not count.
    pub(super) async fn dismiss(
        mut self,
        dismissal: Dismissal,
        slot: &Slot,
    ) -> Result<AttemptOutcome, Interrupted> {
        let state = match dismissal {
            Dismissal::Wait => {
                let headers = self.message.packet.headers.clone();
                self.message.settle(Verdict::Retry { headers, delay: SUCCESSOR_DELAY });
                return Ok(AttemptOutcome::Deferred);
            }
            Dismissal::End(ending) => {
                let state = ending.state;
                self.finish(Some(ending), slot).await?.unwrap_or(state)
            }
            Dismissal::Ended(ending) => {
                self.finish(None, slot).await?;
                // Its worker has died between the end of the record and the verdict.
                if let Some(why) = ending.reason().filter(|_| ending.state == JobState::Failed) {
                    self.history.attempts = self.history.attempts.saturating_add(1);
                    self.history.record(None, &[why], self.origin_queue().settings.max_error_size);
                    self.make_plain();
                    return failure_handler::begin(self).await;
                }
                ending.state
            }
        };

        self.free_deduplication_key(|_| true).await?;
        let (reason, outcome, text) = match state {
            JobState::Expired => {
                (SkipReason::Expired, AttemptOutcome::Expired, "it had not started in time")
            }
            JobState::Cancelled => {
                (SkipReason::Cancelled, AttemptOutcome::Dropped, "it was cancelled or replaced")
            }
            _ => (SkipReason::AlreadyHandled, AttemptOutcome::Dropped, "its job has ended"),
        };
        let (info, name) = (self.info(), self.telemetry.decoded.get().unwrap_or(&metrics::UNKNOWN));
        metrics::count_skipped(name, &info.transport, reason, 1);
        tracing::info!(target: LOG, name, id = %info.id, transport = &*info.transport, "a message is dropped, since {text}");
        self.message.settle(Verdict::Done);
        Ok(outcome)
    }
}
