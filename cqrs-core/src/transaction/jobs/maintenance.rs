//! What workers do for jobs in the background: they finish what a process has left undone when it died,
//! and delete the records that have expired.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep};

use super::Jobs;
use crate::LOG;
use crate::message::MessageId;
use crate::transport::TransportResult;

const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

/// How many open groups one sweep looks at.
const GROUPS_PER_SWEEP: usize = 50;

/// How often expired records are deleted. A worker that has seen no job asks as often whether there
/// are any.
const PURGE_INTERVAL: Duration = Duration::from_secs(30);

impl Jobs {
    /// Runs for as long as it is polled. With `monitors`, it also looks after the transactions on the
    /// store's database, which is then not the app's own.
    pub(crate) async fn run_maintenance(self: &Arc<Self>, monitors: bool) {
        let mut ask_at = Instant::now();
        loop {
            let may_ask = Instant::now() >= ask_at;
            if may_ask {
                ask_at = Instant::now() + PURGE_INTERVAL;
            }
            if self.is_in_use(may_ask).await.unwrap_or(false) {
                break;
            }
            sleep(SWEEP_INTERVAL).await;
        }
        let monitor = self.database().filter(|_| monitors).map(|database| database.monitor());
        tokio::join!(
            self.sweep_periodically(),
            self.purge_periodically(),
            OptionFuture::from(monitor)
        );
    }

    async fn is_in_use(self: &Arc<Self>, may_ask: bool) -> TransportResult<bool> {
        self.call(|jobs| async move { jobs.backend().is_in_use(may_ask).await })
            .await
            .map(|it| it || !self.config.timers.is_empty())
    }

    async fn sweep_periodically(self: &Arc<Self>) {
        let mut after = MessageId::NIL;
        loop {
            match self.call(|jobs| async move { jobs.sweep(after).await }).await {
                Ok(next) => after = next.unwrap_or(MessageId::NIL),
                Err(error) => {
                    tracing::debug!(target: LOG, %error, "cannot look for groups that have ended; trying again later")
                }
            }
            sleep(SWEEP_INTERVAL).await;
        }
    }

    async fn purge_periodically(self: &Arc<Self>) {
        // Tests that share a database leave each other's records alone.
        while self.config.namespace.is_none() {
            if let Err(error) =
                self.call(|jobs| async move { jobs.backend().purge(jobs.now()).await }).await
            {
                tracing::debug!(target: LOG, %error, "cannot delete expired records of jobs; trying again later");
            }
            sleep(PURGE_INTERVAL).await;
        }
    }

    /// Sweeps all groups, for a worker that is about to stop because its queues are empty. Returns false
    /// if there can be none.
    pub(crate) async fn sweep_all(self: &Arc<Self>) -> TransportResult<bool> {
        let mut after = self.is_in_use(true).await?.then_some(MessageId::NIL);
        let is_in_use = after.is_some();
        while let Some(last) = after {
            after = self.call(|jobs| async move { jobs.sweep(last).await }).await?;
        }
        Ok(is_in_use)
    }

    /// Carries out the requests to cancel, and checks some of the groups that follow `after`. Returns the
    /// last of those, if more may follow.
    async fn sweep(self: &Arc<Self>, after: MessageId) -> TransportResult<Option<MessageId>> {
        let store = self.backend();
        for id in store.cancel_requests().await? {
            self.carry_out_cancel(id).await?;
        }
        let open = store.open_groups(after, GROUPS_PER_SWEEP).await?;
        let last = open.last().copied().filter(|_| open.len() == GROUPS_PER_SWEEP);
        // Another process has ended the groups in this range that are not open.
        let is_in_range = |id: &MessageId| *id > after && last.is_none_or(|last| *id <= last);
        self.group_cursors.lock().retain(|id, _| !is_in_range(id) || open.contains(id));
        for id in open {
            if let Err(error) = self.check_group(id).await {
                tracing::warn!(target: LOG, group = %id, %error, "cannot find out whether a group has ended; trying again later");
            }
        }
        Ok(last)
    }
}
