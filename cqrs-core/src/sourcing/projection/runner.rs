//! Keeps a worker's projections up to date, each in a task of its own.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::batch::{Cursor, Step};
use super::{Projection, ProjectionStatus};
use crate::LOG;
use crate::bus::AppRef;
use crate::message::BusError;
use crate::sourcing::Sourcing;
use crate::sourcing::backend::Overview;

/// How often a worker looks for other processes' events.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// The least time between two looks, so that busy writers are followed in batches.
const BREATH: Duration = Duration::from_millis(2);

/// How long a worker leaves a projection alone that another one has, and a store that is away.
const TAKEN_PAUSE: Duration = Duration::from_millis(100);
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

/// Why a projection is stuck, if it is.
type Trouble = watch::Receiver<Option<BusError>>;

/// Dropping it rolls back the batches that are running.
pub(crate) struct ProjectionRunner {
    app: AppRef,
    seen: watch::Receiver<Overview>,
    projections: Vec<(&'static str, Trouble)>,
    tasks: JoinSet<()>,
}

impl ProjectionRunner {
    /// Fails if the store cannot be reached.
    pub(crate) async fn start(
        app: &AppRef,
        projections: Vec<Arc<Projection>>,
        shutdown: &CancellationToken,
    ) -> Result<Self, BusError> {
        let sourcing = Sourcing::of(app)?;
        for projection in &projections {
            sourcing.journal.enrol(projection.name).await?;
        }
        let (overview, seen) = watch::channel(sourcing.journal.overview().await?);
        let mut this =
            Self { app: app.clone(), seen, projections: Vec::new(), tasks: JoinSet::new() };
        let (own, stop) = (app.clone(), shutdown.clone());
        this.tasks.spawn(async move {
            drop(stop.run_until_cancelled(watch_store(&own, overview)).await)
        });
        for projection in projections {
            let (trouble, told) = watch::channel(None);
            this.projections.push((projection.name, told));
            this.tasks.spawn(follow(
                Cursor::new(app.clone(), projection, shutdown.clone()),
                this.seen.clone(),
                trouble,
                shutdown.clone(),
            ));
        }
        Ok(this)
    }

    /// Waits until each has seen all that has committed by now, or is stuck. The latter is an error.
    pub(crate) async fn catch_up(&mut self) -> Result<(), BusError> {
        let sourcing = Sourcing::of(&self.app)?;
        let goal = loop {
            match sourcing.journal.overview().await {
                Ok(overview) => break overview.head,
                Err(_) => sleep(OUTAGE_PAUSE).await,
            }
        };
        sourcing.news.send_replace(());
        let mut outcome = Ok(());
        for (name, trouble) in &mut self.projections {
            tokio::select! {
                biased;
                _ = self.seen.wait_for(|seen| ProjectionStatus::new(name, seen).position() >= goal) => {}
                Ok(stuck) = trouble.wait_for(Option::is_some) => outcome = outcome.and(stuck.clone().map_or(Ok(()), Err)),
            }
        }
        outcome
    }

    /// Once the worker has been told to stop, waits for the batches that are running.
    pub(crate) async fn finish(mut self) {
        while self.tasks.join_next().await.is_some() {}
    }
}

async fn watch_store(app: &AppRef, seen: watch::Sender<Overview>) -> Result<(), BusError> {
    let sourcing = Sourcing::of(app)?;
    let (mut news, mut is_away) = (sourcing.news.subscribe(), false);
    loop {
        let looked = sourcing.journal.overview().await;
        match (std::mem::replace(&mut is_away, looked.is_err()), looked) {
            (was_away, Ok(overview)) => {
                if was_away {
                    tracing::warn!(target: LOG, "the event store is back");
                }
                seen.send_replace(overview);
            }
            (false, Err(error)) => {
                tracing::error!(target: LOG, %error, "projections wait for the event store")
            }
            (true, Err(_)) => {}
        }
        sleep(if is_away { OUTAGE_PAUSE } else { BREATH }).await;
        let _ = timeout(POLL_INTERVAL, news.changed()).await;
    }
}

async fn follow(
    mut cursor: Cursor,
    mut seen: watch::Receiver<Overview>,
    trouble: watch::Sender<Option<BusError>>,
    shutdown: CancellationToken,
) {
    let name = cursor.projection.name;
    let mut has_warned = false;
    loop {
        let behind = async {
            seen.wait_for(|seen| ProjectionStatus::new(name, seen).behind() > 0).await.is_ok()
        };
        if shutdown.run_until_cancelled(behind).await != Some(true) || shutdown.is_cancelled() {
            return;
        }
        let step = cursor.step(false).await;
        if let (false, Err(error)) = (std::mem::replace(&mut has_warned, step.is_err()), &step) {
            tracing::warn!(target: LOG, projection = name, %error, "a batch could not run; trying again");
        }
        let pause = match step {
            Ok(Step::At(_)) => {
                trouble.send_if_modified(|stuck| stuck.take().is_some());
                tokio::task::yield_now().await;
                continue;
            }
            Ok(Step::Narrowed) => continue,
            // What it has seen of the store is older than its own last batch.
            Ok(Step::CaughtUp) => {
                shutdown.run_until_cancelled(seen.changed()).await;
                continue;
            }
            Ok(Step::Taken) => TAKEN_PAUSE,
            Ok(Step::Failed(error)) => {
                trouble.send_replace(cursor.is_stuck().then_some(error));
                cursor.pause()
            }
            Err(_) => OUTAGE_PAUSE,
        };
        shutdown.run_until_cancelled(sleep(pause)).await;
    }
}
