//! Steps 2 to 4 of `docs/unit-of-work.md`: the subscribers inside a unit of work, and its commit.

use std::sync::Arc;

use super::pipeline::Pipeline;
use super::{AfterCommit, lifecycle_events};
use crate::bus::unit_of_work::{
    CommitStep, Deferred, Effect, Effects, Nesting, Ready, Scope, ScopeGuard, Subscribers,
};
use crate::bus::wiring::{AppRef, TestRecorder};
use crate::future::{Detached, boxed};
use crate::message::{
    BusError, CausationChain, DispatchError, Envelope, ErrorKind, Failure, Interruption,
    MessageKind, Payload, Phase,
};
use crate::telemetry::metrics;
use crate::transaction::Commit;
use crate::transaction::jobs::JobWrites;
use crate::transport::{TransportError, TransportErrorKind};

/// Ends the scope of a handler that has succeeded: releases a nested one, or commits a root.
///
/// A root's follow-ups go to `after`, or without that run here. `handled` is as for [`commit`].
pub(crate) async fn finish(
    scope: ScopeGuard,
    after: Option<&AfterCommit>,
    handled: &[Arc<CausationChain>],
) -> Result<(), Failure> {
    if !scope.is_root() {
        // A subscriber's events are left to the loop that runs the subscriber, so that nothing recurses.
        if scope.ty.kind == MessageKind::Command {
            flush(&scope).await?;
        }
        return Ok(scope.release()?);
    }
    let mut own = AfterCommit::new(scope.app().clone());
    boxed(|| commit(&scope, after.unwrap_or(&own), handled)).await?;
    // The handler's per-message services end here, so that a follow-up can take the same locks.
    drop(scope);
    if own.has_work() {
        own.run().await;
    }
    Ok(())
}

/// Commits a scope that a call has opened, or hands it to the unit of work that it joins.
pub(crate) async fn close(scope: ScopeGuard) -> Result<(), Failure> {
    if scope.is_root() { finish(scope, None, &[]).await } else { Ok(scope.release()?) }
}

/// Commits a root scope that has nothing to run before the commit, and nothing to write. Returns its
/// follow-ups, or `None` for any other scope.
#[inline(always)]
pub(super) fn commit_if_trivial(scope: &ScopeGuard) -> Option<Effects> {
    let follow_ups = scope.close_if_trivial()?;
    record_events(scope.app(), &follow_ups);
    Some(follow_ups)
}

/// Runs the before-save subscribers of the scope's events, and of all events that those raise.
pub(crate) async fn flush(scope: &Scope) -> Result<(), Failure> {
    while let Some(envelope) = scope.begin_flush() {
        let outcome = boxed(|| run_inside(scope, envelope, None)).await;
        scope.end_flush(outcome.as_ref().err());
        outcome?;
    }
    Ok(())
}

/// Takes a deferred message through its bus inside `scope`. Its packets go to `ready`, so that they
/// keep their place before messages that were sent later. Returns its after-commit subscribers.
async fn run_inside(
    scope: &Scope,
    envelope: Envelope,
    ready: Option<&mut Ready>,
) -> Result<Option<Subscribers>, Failure> {
    let parent = scope.as_parent(Nesting::Savepoint);
    let pipeline = Pipeline::nested(&envelope, &parent, false);
    pipeline.run(envelope).await?;
    let progress = pipeline.take_progress();
    if let Some(ready) = ready {
        ready.messages.extend(progress.messages);
    }
    Ok(progress.subscribers)
}

async fn run_before_commit(
    scope: &Scope,
    mut due: Deferred,
    ready: &mut Ready,
) -> Result<(), Failure> {
    let Some(event) = due.envelope.share(Some(Phase::BeforeCommit)) else {
        return run_inside(scope, due.envelope, Some(ready)).await.map(drop);
    };
    *due.subscribers = run_inside(scope, event, Some(ready)).await?;
    due.is_due_after_commit &= due.subscribers.as_ref().is_none_or(|left| !left.is_empty());
    ready.follow_ups.push(due.into());
    Ok(())
}

/// Commits a unit of work, and adds its follow-ups to `after`. The `handled` messages learn when it
/// is too late to cancel the unit.
pub(crate) async fn commit(
    root: &ScopeGuard,
    after: &AfterCommit,
    handled: &[Arc<CausationChain>],
) -> Result<(), Failure> {
    let mut ready = Ready::default();
    loop {
        match root.next_commit_step(&mut ready)? {
            CommitStep::Flush => boxed(|| flush(root)).await?,
            CommitStep::Dispatch(due) => boxed(|| run_before_commit(root, due, &mut ready)).await?,
            CommitStep::Write => break,
        }
    }
    handled.iter().for_each(|message| message.set_committing(true));
    let written = write(ready, after).await;
    // An event's other subscribers have yet to run, each in a unit that can still roll back.
    handled.iter().for_each(|message| message.set_committing(root.ty.kind != MessageKind::Event));
    written.inspect_err(|failure| note_send_failure(failure, handled))?;
    root.mark_committed();
    Ok(())
}

/// Tells the `handled` messages if the commit has failed only because a transport was away.
#[cold]
fn note_send_failure(failure: &Failure, handled: &[Arc<CausationChain>]) {
    let DispatchError::Bus(error) = failure else { return };
    let cause = error.inner().filter(|_| error.kind() == ErrorKind::Transport);
    let interruption = match cause.and_then(|it| it.downcast_ref()).map(TransportError::kind) {
        Some(TransportErrorKind::Transient) => Interruption::NotSent,
        Some(TransportErrorKind::UnknownOutcome) => Interruption::MaybeSent,
        _ => return,
    };
    handled.iter().for_each(|message| message.interrupt(interruption));
}

/// The error of a commit. It is logged if its caller has been cancelled, and so never takes it.
struct CommitError(Option<BusError>);

impl Drop for CommitError {
    fn drop(&mut self) {
        if let Some(error) = &self.0 {
            tracing::error!(target: crate::LOG, %error, "a commit has failed after its caller was cancelled");
        }
    }
}

/// Writes the messages, in the transaction if there is one, and then adds the follow-ups to `after`.
///
/// Once begun, both happen even if this future is dropped.
pub(super) async fn write(ready: Ready, after: &AfterCommit) -> Result<(), Failure> {
    let app = &after.app;
    let Ready { messages, follow_ups, participants, transaction, job_changes, .. } = ready;
    let job_writes = JobWrites::new(app.jobs.as_ref(), &messages, job_changes);
    let commit =
        Commit::prepare(app.database.as_ref(), transaction, participants, messages, job_writes)?;
    let Some(commit) = commit else {
        record_events(app, &follow_ups);
        after.append(follow_ups);
        return Ok(());
    };
    let app = app.clone();
    let committed = Detached::new(boxed(|| async move {
        let sent = commit.run(app.shared_state.as_ref()).await;
        let sent = sent.map_err(|error| CommitError(Some(error)))?;
        for message in &sent {
            metrics::SENT.count(message.ty.name(), &message.queue.name);
            if let Some(recorder) = &app.recorder {
                recorder.sent(&message.queue, message.ty, &message.outgoing);
            }
        }
        record_events(&app, &follow_ups);
        // If the caller has gone, dropping this queue runs it.
        let after = AfterCommit::with(app.clone(), lifecycle_events::messages_sent(&app, &sent));
        after.append(follow_ups);
        Ok::<_, CommitError>(after)
    }));
    match committed.await {
        Ok(follow_ups) => after.adopt(&follow_ups),
        Err(mut error) => error.0.take().map_or(Ok(()), Err)?,
    }
    Ok(())
}

/// Tells a test app which events have been published.
#[inline(always)]
pub(super) fn record_events(app: &AppRef, follow_ups: &Effects) {
    if let Some(recorder) = &app.recorder {
        record_each(&**recorder, follow_ups);
    }
}

#[cold]
fn record_each(recorder: &dyn TestRecorder, follow_ups: &Effects) {
    for follow_up in follow_ups.iter() {
        if let Effect::Deferred(deferred) = follow_up
            && let Payload::Shared(event) = &deferred.envelope.parts.payload
        {
            recorder.published(event);
        }
    }
}
