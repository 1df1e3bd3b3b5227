//! `retry_on_conflict`: runs a handler again after a version conflict, a serialization failure or a deadlock.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::pipeline::Pass;
use crate::bus::handler::adapter::Handler;
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::scope::{Scope, Waiting};
use crate::message::{AnyOutput, BusError, Failure, Payload};

/// Keeps the message for all tries, and makes each one's payload from it.
pub(crate) type Lend = fn(&Arc<dyn Any + Send + Sync>) -> Payload;

const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// `model` is kept for the last try. Each other has a unit of work like it, or a savepoint inside it.
pub(crate) async fn retry(
    pass: &Pass<'_>,
    handler: &Arc<Handler>,
    payload: Payload,
    model: Frame,
) -> Result<AnyOutput, Failure> {
    let payload: Box<dyn Fn() -> Payload + Send + Sync> = match (payload, handler.body.lend) {
        (Payload::Shared(event), _) => Box::new(move || Payload::Shared(Arc::clone(&event))),
        (owned, lend) => {
            let (message, lend) =
                (owned.into_shared(), lend.ok_or_else(crate::bus::handler::adapter::mismatch)?);
            Box::new(move || lend(&message))
        }
    };
    let mut pause = Duration::from_millis(4);
    for _ in 0..handler.options.retry_on_conflict {
        let frame = like(&model)?;
        let scope = Arc::clone(&frame.scope);
        // The scope tells, since the handler's own error type need not keep its cause.
        match pass.call_once(handler, payload(), frame).await {
            Err(_) if scope.has_conflicted.load(Ordering::Relaxed) || has_lost_race(&scope) => {}
            outcome => return outcome,
        }
        tokio::time::sleep(pause.mul_f64(fastrand::f64())).await;
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
    pass.call_once(handler, payload(), model).await
}

/// Only a new transaction cures that, so only the handler that opens the unit of work tries again.
fn has_lost_race(scope: &Scope) -> bool {
    scope.parent.is_none() && scope.stake.level.as_ref().is_some_and(|level| level.has_lost_race())
}

fn like(model: &Frame) -> Result<Frame, BusError> {
    let old = &model.scope;
    let inside = old.parent.clone().map(|parent| (parent, old.stake.nested()));
    let mut scope = Scope::new(
        old.app.clone(),
        old.role,
        Arc::clone(&old.causation),
        old.stamps.clone(),
        inside,
    );
    scope.phase = old.phase.clone();
    // A command that is both queued and handled here starts with its own copies.
    scope.add(old.work.lock().fresh.iter().filter_map(|waiting| match waiting {
        Waiting::Send(sending) => Some(Waiting::Send(sending.clone())),
        _ => None,
    }))?;
    Ok(Frame::new(scope, model.ty))
}
