//! Polls a handler to its end, and then commits, releases or rolls back its scope.
//!
//! Every handler that a message reaches is driven from here, with or without an envelope.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::{AfterCommit, commit};
use crate::bus::handler::resume;
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::{Handler, HandlerResult, Input, Place, emplace};

/// Runs `handler` in `frame`. `after` is as for [`poll_handler`].
pub(crate) async fn run_handler(
    handler: &Arc<Handler>,
    input: Input<'_, '_>,
    frame: &mut Frame,
    after: Option<&AfterCommit>,
) -> HandlerResult {
    let mut place = pin!(None);
    handler.start(input, &frame.app, place.as_mut());
    poll_fn(move |context| poll_handler(frame, place.as_mut(), after, context)).await
}

/// Polls the handler that has started in `place`, and then the conclusion of its scope.
///
/// If that scope is a root, its follow-ups go to `after`. Without `after`, they run before this is ready.
#[inline(always)]
pub(super) fn poll_handler<'a>(
    frame: &mut Frame,
    mut place: Place<'_, 'a>,
    after: Option<&'a AfterCommit>,
    context: &mut Context<'_>,
) -> Poll<HandlerResult> {
    if frame.is_suspended {
        return poll_conclusion(frame, place, context);
    }
    let mut poll = frame.enter(|| resume(place.as_mut(), context));
    if frame.has_scope() {
        conclude(&mut poll, frame, place, after, context);
    }
    poll
}

/// If the handler has returned, replaces `poll` with the state of its scope's conclusion.
#[inline(never)]
pub(super) fn conclude<'a>(
    poll: &mut Poll<HandlerResult>,
    frame: &mut Frame,
    mut place: Place<'_, 'a>,
    after: Option<&'a AfterCommit>,
    context: &mut Context<'_>,
) {
    let Poll::Ready(result) = poll else { return };
    // After a failure, dropping the scope rolls it back.
    let (Some(mut scope), Ok(_)) = (frame.take_scope(), result) else { return };
    let follow_ups = if scope.is_root() { scope.commit_if_trivial() } else { None };
    let follow_ups = match follow_ups {
        Some(none) if none.is_empty() => return,
        Some(follow_ups) => {
            commit::record_events(&frame.app, &follow_ups);
            match after {
                Some(after) => return after.append(follow_ups),
                None => Some(follow_ups),
            }
        }
        None => None,
    };
    let Poll::Ready(result) = std::mem::replace(poll, Poll::Pending) else { return };
    place.set(None);
    match follow_ups {
        Some(follow_ups) => {
            let running = AfterCommit::with(&frame.app, follow_ups).run();
            emplace(place.as_mut(), async move {
                running.await;
                result
            });
        }
        None => {
            let handled = frame.causation_if_made().cloned();
            emplace(place.as_mut(), async move {
                commit::finish(scope, after, handled.as_slice()).await?;
                result
            });
        }
    }
    frame.is_suspended = true;
    *poll = poll_conclusion(frame, place, context);
}

#[inline(never)]
fn poll_conclusion(
    frame: &mut Frame,
    place: Place<'_, '_>,
    context: &mut Context<'_>,
) -> Poll<HandlerResult> {
    let poll = resume(place, context);
    frame.is_suspended = poll.is_pending();
    poll
}
