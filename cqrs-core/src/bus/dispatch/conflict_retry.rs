//! `retry_on_conflict`: runs a handler again after a version conflict, a serialization failure or a deadlock.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::HandlerRun;
use super::pipeline::Pipeline;
use crate::backoff::Backoff;
use crate::bus::unit_of_work::{Effect, Frame};
use crate::bus::wiring::{Handler, mismatch};
use crate::memory::Pooled;
use crate::message::{Outcome, Payload};

/// Full jitter, so that the handlers which have collided do not collide again.
const BACKOFF: Backoff =
    Backoff::new(Duration::from_millis(2), Duration::from_millis(500)).with_jitter(1.0);

/// Each try has a unit of work of its own, or in a nested pipeline a savepoint of its own.
pub(super) async fn call(
    pipeline: &Pipeline<'_>,
    handler: &Arc<Handler>,
    payload: Payload,
    mut frame: Pooled<Frame>,
) -> Outcome {
    let payload: Box<dyn Fn() -> Payload + Send + Sync> = match payload {
        Payload::Shared(event) => Box::new(move || Payload::Shared(Arc::clone(&event))),
        owned => {
            let lend = handler.body.lend.ok_or_else(mismatch)?;
            let command = owned.into_shared();
            Box::new(move || lend(&command))
        }
    };
    // A command that is both queued and handled here starts each try with its own packets.
    let messages = frame.take_scope().map(|scope| scope.messages()).unwrap_or_default();
    frame.unshare_savepoint();
    let mut delays = BACKOFF.delays().take(handler.options.retry_on_conflict);
    loop {
        let scope = frame.scope();
        scope.add(messages.iter().cloned().map(Effect::from))?;
        // The scope tells of a conflict, since the handler's own error type need not keep its cause.
        let conflict = scope.watch_conflicts()?;
        let frame = frame.move_out();
        let stage = pipeline.call_once(handler, &mut payload(), &frame);
        let result = HandlerRun { stage, frame, after: pipeline.after }.await;
        let has_conflicted = conflict.load(Ordering::Relaxed);
        match delays.next() {
            Some(delay) if result.is_err() && has_conflicted => tokio::time::sleep(delay).await,
            _ => return result,
        }
    }
}
