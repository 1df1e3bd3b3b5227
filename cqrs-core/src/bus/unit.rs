//! Steps 2 to 4 of a unit of work: flush, run the before-commit subscribers, and send.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::detached::Detached;
use super::frame::Frame;
use super::pass::{Pass, Unit};
use super::scope::{Raised, Scope, Waiting, Work};
use super::{AfterCommit, AppRef, route};
use crate::message::{BusError, Envelope, ErrorKind, Failure, MessageKind, Phase};
use crate::transport::{Outgoing, Queue};

/// Runs the before-save subscribers of all that `scope` has raised, and of all that they raise.
pub(super) async fn flush(scope: &Arc<Scope>) -> Result<(), Failure> {
    while let Some(envelope) = next_to_flush(scope) {
        let outcome = Pass::new(&scope.app, &envelope, Unit::Inside(scope)).run(envelope).await;
        let mut work = scope.work.lock();
        if let Err(failure) = outcome {
            let text: String =
                format!("`{}` went on after a flush had failed: {failure}", scope.lineage.name());
            work.fault.get_or_insert(BusError::new(ErrorKind::Misuse, text));
            return Err(failure);
        }
        work.unfinished_flushes = work.unfinished_flushes.saturating_sub(1);
    }
    Ok(())
}

fn next_to_flush(scope: &Scope) -> Option<Envelope> {
    let mut work = scope.work.lock();
    while let Some(mut waiting) = work.fresh.pop_front() {
        let mut due: Option<Envelope> = None;
        if let Waiting::Event(Raised { envelope, flushed: flushed @ false, seen, .. }) =
            &mut waiting
        {
            *flushed = true;
            if scope.app.buses[envelope.bus_index]
                .entry(envelope.ty)
                .in_phase(Phase::BeforeSave)
                .next()
                .is_some()
            {
                *seen = true;
                due = envelope.share(Some(Phase::BeforeSave));
            }
        }
        work.flushed.push_back(waiting);
        if due.is_some() {
            work.unfinished_flushes += 1;
            return due;
        }
    }
    None
}

/// Fails if something went wrong in the scope that its handler did not pass on.
fn check(scope: &Scope, work: &Work) -> Result<(), BusError> {
    match &work.fault {
        Some(fault) => Err(fault.clone()),
        None if work.unfinished_flushes > 0 => Err(BusError::new(
            ErrorKind::Misuse,
            format!(
                "`{}` returned while a flush was half done; await `flush()` to its end",
                scope.lineage.name()
            ),
        )),
        None => Ok(()),
    }
}

/// Closes a nested scope, and returns all that waits in it.
pub(super) fn release(scope: &Scope) -> Result<Vec<Waiting>, BusError> {
    let mut guard = scope.work.lock();
    let work: &mut Work = &mut guard;
    check(scope, work)?;
    work.closed = true;
    Ok(work.flushed.drain(..).chain(work.fresh.drain(..)).collect())
}

/// Commits the unit that `frame` opened, and adds its follow-ups to `after`.
pub(super) async fn commit(frame: &Frame, after: &AfterCommit) -> Result<(), Failure> {
    let scope: &Arc<Scope> = &frame.scope;
    let mut ready: Vec<Waiting> = Vec::new();
    loop {
        check(scope, &scope.work.lock())?;
        flush(scope).await?;
        let next: Option<Waiting> = {
            let mut work = scope.work.lock();
            check(scope, &work)?;
            // Closed under the lock that finds it empty, so a racing task is in or is told.
            work.closed = work.flushed.is_empty() && work.fresh.is_empty();
            if work.closed {
                break;
            }
            work.flushed.pop_front()
        };
        if let Some(waiting) = next {
            ready.extend(before_commit(scope, waiting).await?);
        }
    }
    scope.lineage.committing.store(true, Ordering::Relaxed);
    let sent: Result<(), BusError> = send(&scope.app, ready, after).await;
    // An event's other subscribers have yet to run, each in a unit that can still roll back.
    scope.lineage.committing.store(frame.ty.kind != MessageKind::Event, Ordering::Relaxed);
    Ok(sent?)
}

/// Does what is due inside the unit, and returns what is left for later.
async fn before_commit(scope: &Arc<Scope>, waiting: Waiting) -> Result<Option<Waiting>, Failure> {
    match waiting {
        Waiting::Event(mut raised) => {
            let pass: Pass<'_> = Pass::new(&scope.app, &raised.envelope, Unit::Inside(scope));
            let abilities = &raised.envelope.ty.abilities;
            let has_work: bool = pass.entry.in_phase(Phase::BeforeCommit).next().is_some()
                || route::concerns(&pass.entry, &raised.envelope.stamps)
                || (!raised.seen && abilities.validate.or(abilities.validator).is_some());
            if has_work && let Some(envelope) = raised.envelope.share(Some(Phase::BeforeCommit)) {
                pass.run(envelope).await?;
                raised.seen = true;
                raised.remaining = pass.audience.lock().remaining.take();
            }
            let is_over: bool = match &raised.remaining {
                Some(remaining) => remaining.is_empty(),
                None => raised.seen && pass.entry.in_phase(Phase::AfterCommit).next().is_none(),
            };
            Ok((!is_over).then_some(Waiting::Event(raised)))
        }
        Waiting::Command(envelope) => {
            let pass: Pass<'_> = Pass::new(&scope.app, &envelope, Unit::Inside(scope));
            if route::plan(&scope.app, &pass.entry, &envelope.stamps)?.runs_here() {
                return Ok(Some(Waiting::Command(envelope)));
            }
            pass.run(envelope).await.map(|_| None)
        }
        send @ Waiting::Send(..) => Ok(Some(send)),
    }
}

/// Writes the messages for transports among `ready`, and then adds the rest to `after`.
///
/// Once begun, both happen even if this future is dropped.
pub(super) async fn send(
    app: &AppRef,
    ready: Vec<Waiting>,
    after: &AfterCommit,
) -> Result<(), BusError> {
    let mut batches: Vec<(Arc<Queue>, Vec<Outgoing>)> = Vec::new();
    let mut follow_ups: Vec<Waiting> = Vec::new();
    for waiting in ready {
        match waiting {
            Waiting::Send(queue, outgoing) => {
                match batches.iter_mut().find(|(known, _)| Arc::ptr_eq(known, &queue)) {
                    Some((_, batch)) => batch.push(outgoing),
                    None => batches.push((queue, vec![outgoing])),
                }
            }
            follow_up => follow_ups.push(follow_up),
        }
    }
    if batches.is_empty() {
        after.add(follow_ups);
        return Ok(());
    }
    let app: AppRef = app.clone();
    let sending = Detached::new(async move {
        for (queue, batch) in batches {
            queue.send(batch).await?;
        }
        let committed: AfterCommit = AfterCommit::new(app);
        committed.add(follow_ups);
        Ok::<AfterCommit, BusError>(committed)
    });
    after.add(sending.await?.take());
    Ok(())
}
