//! Steps 2 and 3 of a unit of work, and the order in which it commits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::pipeline::{Pass, Unit};
use crate::bus::AfterCommit;
use crate::bus::outbound::{routing, send};
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::scope::{Raised, Scope, Waiting, Work};
use crate::message::{BusError, CausationChain, Envelope, ErrorKind, Failure, MessageKind, Phase};

/// Runs the before-save subscribers of all that `scope` has raised, and of all that they raise.
pub(crate) async fn flush(scope: &Arc<Scope>) -> Result<(), Failure> {
    while let Some(envelope) = next_to_flush(scope) {
        let outcome = Pass::new(&scope.app, &envelope, Unit::Inside(scope)).run(envelope).await;
        let mut work = scope.work.lock();
        if let Err(failure) = outcome {
            let text =
                format!("`{}` went on after a flush had failed: {failure}", scope.causation.name());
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
        let mut due = None;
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
                scope.causation.name()
            ),
        )),
        None => Ok(()),
    }
}

/// Closes a nested scope, and returns all that waits in it.
pub(crate) fn release(scope: &Scope) -> Result<Vec<Waiting>, BusError> {
    let mut guard = scope.work.lock();
    let work: &mut Work = &mut guard;
    check(scope, work)?;
    if scope.parent.is_some() {
        scope.stake.keep()?;
    }
    work.closed = true;
    scope.end(true);
    Ok(work.flushed.drain(..).chain(work.fresh.drain(..)).collect())
}

/// Commits the unit that `frame` opened, and adds its follow-ups to `after`.
pub(crate) async fn commit(frame: &Frame, after: &AfterCommit) -> Result<(), Failure> {
    commit_with(frame, after, |is| frame.scope.causation.committing.store(is, Ordering::Relaxed))
        .await
}

/// `set_committing` tells the unit's messages whether they can still be cancelled.
pub(crate) async fn commit_with(
    frame: &Frame,
    after: &AfterCommit,
    set_committing: impl Fn(bool),
) -> Result<(), Failure> {
    let scope = &frame.scope;
    let (mut ready, mut witnessed) = (Vec::new(), Vec::new());
    loop {
        check(scope, &scope.work.lock())?;
        flush(scope).await?;
        let next = {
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
            if let (Some(_), Waiting::Event(raised)) = (&scope.app.recorder, &waiting) {
                witnessed.extend(raised.envelope.share(None));
            }
            let event = match &waiting {
                Waiting::Event(raised) => Some(Arc::clone(&raised.envelope.causation)),
                _ => None,
            };
            let left = before_commit(scope, waiting).await?;
            ready.extend(event.map(|event| take_sends(scope, &event)).unwrap_or_default());
            ready.extend(left);
        }
    }
    set_committing(true);
    let sent = send::send(&scope.app, ready, &scope.stake, after).await;
    // An event's other subscribers have yet to run, each in a unit that can still roll back.
    set_committing(frame.ty.kind != MessageKind::Event);
    sent?;
    scope.end(true);
    witnessed.iter().for_each(|event| scope.app.witness_event(event));
    Ok(())
}

/// An event is routed only now, and still goes before the messages that were sent after it.
fn take_sends(scope: &Scope, event: &Arc<CausationChain>) -> VecDeque<Waiting> {
    let is_own = |waiting: &Waiting| matches!(waiting, Waiting::Send(send) if Arc::ptr_eq(&send.causation, event));
    let fresh = &mut scope.work.lock().fresh;
    let own: VecDeque<Waiting>;
    (own, *fresh) = fresh.drain(..).partition(is_own);
    own
}

/// Does what is due inside the unit, and returns what is left for later.
async fn before_commit(scope: &Arc<Scope>, waiting: Waiting) -> Result<Option<Waiting>, Failure> {
    match waiting {
        Waiting::Event(mut raised) => {
            let pass = Pass::new(&scope.app, &raised.envelope, Unit::Inside(scope));
            let abilities = &raised.envelope.ty.abilities;
            let has_work = pass.entry.in_phase(Phase::BeforeCommit).next().is_some()
                || routing::concerns(&pass.entry, &raised.envelope.stamps)
                // Middleware may route it, which after the commit would be too late.
                || (abilities.wire.is_some() && !scope.app.buses[raised.envelope.bus_index].chain.is_empty())
                || (!raised.seen && abilities.validate.or(abilities.validator).is_some());
            if has_work && let Some(envelope) = raised.envelope.share(Some(Phase::BeforeCommit)) {
                pass.run(envelope).await?;
                raised.seen = true;
                raised.remaining = pass.audience.lock().remaining.take();
            }
            let is_over = match &raised.remaining {
                Some(remaining) => remaining.is_empty(),
                None => raised.seen && pass.entry.in_phase(Phase::AfterCommit).next().is_none(),
            };
            Ok((!is_over).then_some(Waiting::Event(raised)))
        }
        Waiting::Command(envelope) => {
            let pass = Pass::new(&scope.app, &envelope, Unit::Inside(scope));
            if routing::plan(&scope.app, &pass.entry, &envelope.stamps)?.runs_here() {
                return Ok(Some(Waiting::Command(envelope)));
            }
            pass.run(envelope).await.map(|_| None)
        }
        send @ Waiting::Send(..) => Ok(Some(send)),
    }
}
