//! Ends a group once every member has ended, and queues its final command.
//!
//! Members share no row. Whoever has ended one looks for the first that is still open, from where it last
//! looked. It does so after its commit, so of two that end at once, at least one finds none.

use std::sync::{Arc, Weak};

use super::Jobs;
use super::record::{FinalCommand, GroupOutcome, GroupRecord};
use crate::codec::header;
use crate::message::{MessageId, Stamp};
use crate::transport::{Outgoing, Queue, TransportError, TransportResult};

/// How many members one transaction cancels.
const CANCEL_BATCH_SIZE: u32 = 5000;

/// The call of [`Jobs::group_checks`].
pub(super) async fn check_each(
    jobs: Weak<Jobs>,
    mut ids: Vec<MessageId>,
) -> TransportResult<Vec<()>> {
    let answers = vec![(); ids.len()];
    ids.sort_unstable();
    ids.dedup();
    let mut outcome = Ok(answers);
    for (jobs, id) in std::iter::from_fn(|| jobs.upgrade()).zip(ids) {
        // A group that fails holds up no other.
        outcome = jobs.end_if_complete(id).await.and(outcome);
    }
    outcome
}

impl Jobs {
    /// Names a queue as the destination of a final command. Two services on one database may give one
    /// name to different queues.
    pub(crate) fn destination(&self, queue: &Queue) -> String {
        self.key_name(&queue.identity())
    }

    /// Ends the group if every member has ended.
    pub(crate) async fn check_group(&self, id: MessageId) -> TransportResult<()> {
        self.group_checks.submit(id).await
    }

    async fn end_if_complete(&self, id: MessageId) -> TransportResult<()> {
        let store = self.backend();
        let from = self.group_cursors.lock().get(&id).copied().unwrap_or(0);
        if let Some(first_open) = store.first_open_member(id, from).await? {
            self.group_cursors.lock().insert(id, first_open);
            return Ok(());
        }
        let Some(GroupRecord { size, done, end: None }) = store.group(id).await? else {
            self.group_cursors.lock().remove(&id);
            return Ok(());
        };
        self.group_cursors.lock().insert(id, size);

        let is_destination = |queue: &&Arc<Queue>| {
            done.as_ref().is_some_and(|it| it.destination == self.destination(queue))
        };
        let queue = self.config.queues.iter().find(is_destination);
        // Another program's worker has that queue, and will find the group.
        if done.is_some() && queue.is_none() {
            return Ok(());
        }
        let outcome = store.count_members(id, size).await?;
        let message = done.map(|done| with_outcome(done, &outcome)).transpose()?;
        let done = queue.zip(message.as_ref());
        if store.end_group(&outcome, done, self.now()).await?
            && let Some((queue, message)) = done
        {
            (self.config.on_sent)(queue, message);
        }
        self.group_cursors.lock().remove(&id);
        Ok(())
    }

    /// The counts of a group, and whether it has ended. `None` if it has no record, or that has expired.
    pub(crate) async fn group_status(
        self: &Arc<Self>,
        id: MessageId,
    ) -> TransportResult<Option<(GroupOutcome, bool)>> {
        self.call(|jobs| async move {
            Ok(match jobs.backend().group(id).await? {
                Some(GroupRecord { end: Some((outcome, at)), .. }) => {
                    jobs.is_retained(at).then_some((outcome, true))
                }
                Some(open) => Some((jobs.backend().count_members(id, open.size).await?, false)),
                None => None,
            })
        })
        .await
    }

    /// Cancels every member that has not ended. Returns whether the group was open, or `None` as
    /// [`group_status`](Self::group_status) does.
    pub(crate) async fn cancel_group(
        self: &Arc<Self>,
        id: MessageId,
    ) -> TransportResult<Option<bool>> {
        match self.call(|jobs| async move { jobs.backend().group(id).await }).await? {
            Some(GroupRecord { end: Some((_, at)), .. }) => {
                return Ok(self.is_retained(at).then_some(false));
            }
            Some(_) => {}
            None => return Ok(None),
        }
        self.request_cancel(id).await?;
        self.call_briefly(|jobs| async move { jobs.carry_out_cancel(id).await }).await?;
        self.watcher.cancel(id);
        Ok(Some(true))
    }

    /// It has to run on the store's runtime.
    pub(super) async fn cancel_members(&self, id: MessageId) -> TransportResult<()> {
        let store = self.backend();
        let mut from = 0;
        while let Some(first_open) = store.first_open_member(id, from).await? {
            from = first_open.saturating_add(CANCEL_BATCH_SIZE);
            store.cancel_members(id, first_open..from, self.now()).await?;
        }
        self.check_group(id).await
    }
}

/// The final command, with the stamp `GroupOutcome`.
fn with_outcome(done: FinalCommand, outcome: &GroupOutcome) -> TransportResult<Outgoing> {
    let FinalCommand { mut packet, delay, .. } = done;
    let stamps = serde_json::to_string(&[outcome]).map_err(TransportError::new)?;
    packet.set_header(&format!("{}{}", header::STAMP_PREFIX, GroupOutcome::__DERIVED.name), stamps);
    Ok(Outgoing::new(packet, delay))
}
