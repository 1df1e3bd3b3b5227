//! What runs beside a worker so that others can see it, as far as the features allow.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::health::HealthState;
use crate::message::BusError;
use crate::transport::Queue;
use crate::worker::Worker;

/// All of it ends when this is dropped.
#[derive(Default)]
pub(crate) struct Monitors {
    /// `None` if nobody would read it.
    pub(crate) health: Option<HealthState>,
    pub(crate) server: Option<DropGuard>,
    /// They end by themselves after `ended`.
    tasks: JoinSet<()>,
    ended: CancellationToken,
}

impl Monitors {
    #[allow(unused_mut, unused_variables, reason = "each is used with one of the features")]
    pub(crate) async fn start(
        worker: &mut Worker,
        queues: &[Arc<Queue>],
    ) -> Result<Self, BusError> {
        let mut this = Self::default();
        #[cfg(feature = "metrics")]
        {
            crate::telemetry::metrics::describe();
            let (app, ended) = (worker.app.clone(), this.ended.clone());
            this.tasks.spawn(async move {
                ended.run_until_cancelled(super::gauges::run(app)).await;
            });
        }
        #[cfg(feature = "prometheus")]
        if let Some(listener) = worker.listener.take() {
            let health = this.health.get_or_insert_with(HealthState::new).clone();
            this.server =
                Some(super::server::start(listener, health, worker.limits.stuck_after).await?);
        }
        #[cfg(feature = "dashboard")]
        if let Some(shared_state) = worker.app.shared_state.clone() {
            let health = this.health.get_or_insert_with(HealthState::new).clone();
            let status = super::presence::WorkerStatus::new(queues, worker.limits.concurrency);
            this.tasks.spawn(super::presence::run(
                shared_state,
                status,
                health,
                this.ended.clone(),
            ));
        }
        Ok(this)
    }

    pub(crate) async fn finish(mut self) {
        self.ended.cancel();
        while self.tasks.join_next().await.is_some() {}
    }
}
