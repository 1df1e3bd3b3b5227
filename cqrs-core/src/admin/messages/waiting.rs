//! Runs a delayed message now, or withdraws a waiting one.

use super::store::{MessageState, StoredMessage};
use crate::bus::AppInner;
use crate::codec::header;
use crate::message::{BusError, ErrorKind};
use crate::transaction::DeduplicationHeader;
use crate::transaction::jobs::{Ending, Ticket, store_failed};
use crate::transport::TransportResult;

/// Whether operators may run or withdraw the message. A workflow's instance would wait for ever for a
/// timer or a wake-up that was withdrawn, and its steps are for it alone to cancel.
pub(crate) fn is_changeable(message: &StoredMessage) -> bool {
    matches!(message.store.state, MessageState::Ready | MessageState::Delayed)
        && message.entry.obstacle.is_none()
        && message.store.queue.settings.workflow.is_none()
        && message.packet().header(header::FOLLOWER).is_none()
}

fn check_is_changeable(message: &StoredMessage) -> Result<(), BusError> {
    let text = "only a message that waits in a transport's queue can be run or withdrawn; for a workflow, cancel its instance";
    is_changeable(message).then_some(()).ok_or_else(|| BusError::new(ErrorKind::Misuse, text))
}

/// Returns false if a worker has taken the message, or it cannot be taken.
pub(crate) async fn run_now(message: &StoredMessage) -> Result<bool, BusError> {
    check_is_changeable(message)?;
    let (queue, at) = (&message.store.queue, message.entry.position.clone());
    let is_due = queue.inspect(|it| async move { it.run_now(&at).await }).await;
    queue.notify_workers();
    is_due.map_err(|error| queue.failed("cannot be changed", error))
}

/// Deletes the message, cancels its job, and frees its keys. Returns false as [`run_now`] does.
pub(crate) async fn withdraw(app: &AppInner, message: &StoredMessage) -> Result<bool, BusError> {
    check_is_changeable(message)?;
    let packet = message.packet();
    let id = packet.header(header::ID).and_then(|id| id.parse().ok());
    let ticket = id.and_then(|id| Ticket::of(packet, id)).filter(Ticket::needs_store);
    // The job ends first. Workers drop its message if that stays, but a job without one would never end.
    let is_cancelled = match &ticket {
        Some(ticket) => cancel_job(app, ticket).await?,
        None => false,
    };
    let (queue, at) = (&message.store.queue, message.entry.position.clone());
    let is_removed = queue.inspect(|it| async move { it.remove(&at).await }).await;
    let is_removed = is_removed.map_err(|error| queue.failed("cannot be changed", error))?;
    if is_removed {
        free_keys(app, message, ticket).await.map_err(|error| {
            let text = "the message is withdrawn, but holds its key until that expires";
            BusError::caused(ErrorKind::Transport, text, error)
        })?;
    }
    Ok(is_removed || is_cancelled)
}

async fn cancel_job(app: &AppInner, ticket: &Ticket) -> Result<bool, BusError> {
    let Some(job) = ticket.job else { return Ok(false) };
    let jobs = app.jobs_for("the message")?;
    let Some(group) = job.group() else { return jobs.cancel(job.id).await.map_err(store_failed) };
    let ending = Ending::cancelled();
    let state = jobs.end(job, ending.clone()).await.map_err(store_failed)?;
    jobs.check_group(group).await.map_err(store_failed)?;
    Ok(state == Some(ending.state))
}

async fn free_keys(
    app: &AppInner,
    message: &StoredMessage,
    ticket: Option<Ticket>,
) -> TransportResult<()> {
    if let (Some(Ticket { id, key: Some(key), .. }), Some(jobs)) = (ticket, &app.jobs) {
        jobs.free_key(key, id).await?;
    }
    match DeduplicationHeader::of(message.packet()) {
        Some(key) => key.free(app, message.packet()).await,
        None => Ok(()),
    }
}
