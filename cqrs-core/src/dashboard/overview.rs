//! The route for the overview page: queues with their history, workers, projections and schedules.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::extract::State;
use futures_util::future::join_all;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::DashboardState;
use crate::BusError;
use crate::admin::backlog::{self, Count};
use crate::bus::AppInner;
use crate::worker::monitoring::presence;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
/// How far back the backlog's history goes.
const HISTORY_MILLIS: u64 = 3_600_000;

/// Visitors share a count that is no older than this.
const MAX_SAMPLE_AGE: Duration = Duration::from_secs(1);

/// Limits each read, so that one unreachable back end does not hide the others.
const READ_TIMEOUT: Duration = Duration::from_secs(5);

/// Counts the backlog in the background, and keeps its history.
#[derive(Default)]
pub(super) struct Sampler {
    started: OnceLock<()>,
    samples: Mutex<Samples>,
}

#[derive(Default)]
struct Samples {
    latest: BTreeMap<String, Count>,
    /// When the latest count ended, and how long it took.
    taken: Option<(Instant, Duration)>,
    /// For each sample: its time in milliseconds since 1970, and the waiting messages of each
    /// transport that answered.
    history: VecDeque<(u64, BTreeMap<String, u64>)>,
}

impl Sampler {
    /// Starts sampling, unless it has started. Sampling ends when the routes are dropped.
    pub(super) fn start(state: &Arc<DashboardState>) {
        let weak = Arc::downgrade(state);
        let sample = async move {
            while let Some(state) = weak.upgrade() {
                let took = state.sampler.samples.lock().await.refresh(&state.app.inner).await;
                drop(state);
                sleep(backlog::next_count_in(SAMPLE_INTERVAL, took)).await;
            }
        };
        state.sampler.started.get_or_init(|| drop(tokio::spawn(sample)));
    }
}

impl Samples {
    /// Counts again, unless the latest count is recent. Returns how long the latest count took.
    async fn refresh(&mut self, app: &AppInner) -> Duration {
        if let Some((_, took)) =
            self.taken.filter(|(at, took)| at.elapsed() < MAX_SAMPLE_AGE.max(2 * *took))
        {
            return took;
        }
        let began = Instant::now();
        let each = backlog::transports(app).map(|transport| async move {
            let count = timeout(READ_TIMEOUT, backlog::count(app, transport)).await;
            (
                transport.name.to_string(),
                count.unwrap_or_else(|_| Count::Unreachable { error: no_answer() }),
            )
        });
        self.latest = join_all(each).await.into_iter().collect();
        self.taken = Some((Instant::now(), began.elapsed()));

        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let waiting = self.latest.iter().filter_map(|(name, count)| match count {
            Count::Known(backlog) => {
                Some((name.clone(), backlog.ready + backlog.outbox.unwrap_or(0)))
            }
            Count::Unreachable { .. } => None,
        });
        // Visits cause extra counts. Each replaces the last point of the history, until that point
        // is a full interval after the one before.
        if let (Some((last, _)), Some((before, _))) =
            (self.history.back(), self.history.iter().nth_back(1))
            && last.abs_diff(*before) < SAMPLE_INTERVAL.as_millis() as u64
        {
            self.history.pop_back();
        }
        self.history.push_back((now, waiting.collect()));
        self.history.retain(|(at, _)| at.abs_diff(now) <= HISTORY_MILLIS);
        began.elapsed()
    }
}

fn no_answer() -> String {
    format!(
        "no answer within {} seconds: the back end is away, or has very much to count",
        READ_TIMEOUT.as_secs()
    )
}

pub(super) async fn show(State(state): State<Arc<DashboardState>>) -> Json<Value> {
    Sampler::start(&state);
    let app = &state.app;
    let queues = async {
        let mut samples = state.sampler.samples.lock().await;
        samples.refresh(&app.inner).await;
        let each = backlog::transports(&app.inner).map(|it| {
            json!({ "name": &*it.name, "dsn": it.redacted_dsn, "holds_failures": it.holds_failures, "count": samples.latest.get(&*it.name) })
        });
        (each.collect::<Vec<Value>>(), json!(samples.history))
    };
    let workers = async {
        let Some(shared_state) = &app.inner.shared_state else { return Ok(Vec::new()) };
        presence::running_workers(shared_state).await
    };
    let projections = async {
        if crate::sourcing::Sourcing::of(&app.inner).is_ok() {
            app.event_store().projections().await
        } else {
            Ok(Vec::new())
        }
    };
    let ((queues, history), workers, projections, schedules) =
        tokio::join!(queues, list(workers), list(projections), list(app.schedules()));
    Json(
        json!({ "queues": queues, "history": history, "workers": workers, "projections": projections, "schedules": schedules }),
    )
}

/// The items that `read` returns, or an empty list with its error.
async fn list<T: Serialize>(read: impl Future<Output = Result<Vec<T>, BusError>>) -> Value {
    match timeout(READ_TIMEOUT, read).await {
        Ok(Ok(all)) => json!({ "all": all }),
        Ok(Err(error)) => json!({ "all": [], "error": error.to_string() }),
        Err(_) => json!({ "all": [], "error": no_answer() }),
    }
}
