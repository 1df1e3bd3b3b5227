//! What a worker does for its workflows in the background: it tries parked instances again, reports those that are
//! stuck, and deletes what has expired.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::bus::AppRef;
use crate::message::MessageId;
use crate::telemetry::metrics;
use crate::transaction::jobs::workflows::{WakeUp, WorkflowState};
use crate::transaction::jobs::{Jobs, StuckCount};
use crate::transport::TransportResult;
use crate::worker::LOG;
use crate::workflows::definition::{Workflow, Workflows};

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// After a sweep, this is added for each instance that it has woken, so that wake-ups do not pile up.
const REST_PER_WAKE_UP: Duration = Duration::from_millis(10);
const PURGE_INTERVAL: Duration = Duration::from_secs(30);

pub(crate) struct Maintenance {
    app: AppRef,
    jobs: Arc<Jobs>,
    workflows: Vec<Arc<Workflow>>,
    /// Whether this worker has yet to try the instances that its own code has parked.
    is_starting: bool,
}

impl Maintenance {
    /// Wakes the parked instances. `None` in a test app, which shares its database, and starts a worker for each drain.
    pub(crate) async fn start(app: &AppRef, workflows: &[Arc<Workflow>]) -> Option<Self> {
        let jobs = app.jobs.clone().filter(|_| !workflows.is_empty() && !app.is_for_tests())?;
        workflows.iter().for_each(|workflow| metrics::start_workflow(workflow.spec.name));
        let mut maintenance =
            Self { app: app.clone(), jobs, workflows: workflows.to_vec(), is_starting: true };
        maintenance.sweep().await;
        Some(maintenance)
    }

    /// Runs for as long as it is polled.
    pub(crate) async fn run(mut self) {
        let purging = purge_periodically(self.app.clone(), Arc::clone(&self.jobs));
        let sweeping = async {
            let mut woken = 0;
            loop {
                sleep(SWEEP_INTERVAL + REST_PER_WAKE_UP.saturating_mul(woken)).await;
                Workflows::of(&self.app).into_iter().for_each(|all| all.cache.evict_idle());
                woken = self.sweep().await;
            }
        };
        tokio::join!(purging, sweeping);
    }

    /// Returns how many instances it has woken.
    async fn sweep(&mut self) -> u32 {
        let swept = self.wake_parked().await;
        self.is_starting &= swept.is_err();
        swept.unwrap_or_else(|error| {
            tracing::debug!(target: LOG, %error, "cannot look for parked workflows; trying again later");
            0
        })
    }

    /// During a deploy, an old worker may take an instance that only the new code can run. So each worker keeps trying
    /// those that other code has parked.
    fn is_worth_trying(&self, workflow: &str, parked_by: &str) -> Option<&Arc<Workflow>> {
        let own = self.workflows.iter().find(|it| it.spec.name == workflow)?;
        (parked_by != own.crashing_code() && (self.is_starting || parked_by != own.code))
            .then_some(own)
    }

    async fn wake_parked(&self) -> TransportResult<u32> {
        let counts =
            self.jobs.with_workflows(|store| async move { store.stuck_counts().await }).await?;
        self.report(&counts);
        let is_due = |it: &StuckCount| {
            it.state == WorkflowState::Parked
                && self.is_worth_trying(&it.workflow, &it.parked_by).is_some()
        };
        let (mut after, mut woken) = (counts.iter().any(is_due).then_some(MessageId::NIL), 0_u32);
        while let Some(last) = after {
            let page = self
                .jobs
                .with_workflows(
                    |store| async move { store.in_state(WorkflowState::Parked, last).await },
                )
                .await?;
            after = page.last().map(|record| record.id);
            let due = page
                .iter()
                .filter_map(|it| Some((self.is_worth_trying(&it.workflow, &it.parked_by)?, it.id)));
            let sends =
                due.map(|(workflow, id)| workflow.queue.write(vec![WakeUp::retry(id).message()]));
            let sent = futures_util::future::try_join_all(sends.collect::<Vec<_>>()).await?;
            woken = woken.saturating_add(sent.len() as u32);
        }
        Ok(woken)
    }

    fn report(&self, counts: &[StuckCount]) {
        for name in self.workflows.iter().map(|workflow| workflow.spec.name) {
            for state in [WorkflowState::Parked, WorkflowState::CompensationFailed] {
                let own = counts.iter().filter(|it| it.workflow == name && it.state == state);
                metrics::set_stuck(name, state.as_str(), own.map(|it| it.count).sum());
            }
        }
    }
}

async fn purge_periodically(app: AppRef, jobs: Arc<Jobs>) {
    loop {
        let now = jobs.now();
        match jobs.with_workflows(|store| async move { store.purge_workflows(now).await }).await {
            Ok(unclaimed) if unclaimed.is_empty() => {}
            Ok(unclaimed) => {
                tracing::info!(target: LOG, count = unclaimed.len(), "events are dropped, since no workflow with their key was started in time");
                let own = unclaimed.iter().filter_map(|name| Workflows::named(&app, name).ok());
                own.for_each(|workflow| {
                    metrics::count_dropped_events(workflow.spec.name, metrics::UNCLAIMED, 1)
                });
            }
            Err(error) => {
                tracing::debug!(target: LOG, %error, "cannot delete expired workflows; trying again later")
            }
        }
        sleep(PURGE_INTERVAL).await;
    }
}
