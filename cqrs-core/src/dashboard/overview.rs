//! The queues with their history, the workers, the projections and the schedules.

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

use super::Site;
use crate::BusError;
use crate::admin::backlog::{self, Count};
use crate::bus::AppInner;
use crate::worker::monitoring::presence;

const EVERY: Duration = Duration::from_secs(5);
const KEPT_MILLIS: u64 = 3_600_000;

/// Visitors share a count that is no older than this.
const FRESH: Duration = Duration::from_secs(1);

/// One back end that is away must not hide the others.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Sampler {
    started: OnceLock<()>,
    samples: Mutex<Samples>,
}

#[derive(Default)]
struct Samples {
    latest: BTreeMap<String, Count>,
    /// When that count ended, and how long it took.
    taken: Option<(Instant, Duration)>,
    /// Milliseconds since 1970, and what waited in each transport that answered.
    history: VecDeque<(u64, BTreeMap<String, u64>)>,
}

impl Sampler {
    /// Samples for as long as the routes exist.
    pub(super) fn start(site: &Arc<Site>) {
        let weak = Arc::downgrade(site);
        let sample = async move {
            while let Some(site) = weak.upgrade() {
                let took = site.sampler.samples.lock().await.refresh(&site.app.inner).await;
                drop(site);
                sleep(backlog::pause(EVERY, took)).await;
            }
        };
        site.sampler.started.get_or_init(|| drop(tokio::spawn(sample)));
    }
}

impl Samples {
    /// Returns how long the latest count took.
    async fn refresh(&mut self, app: &AppInner) -> Duration {
        if let Some((_, took)) = self.taken.filter(|(at, took)| at.elapsed() < FRESH.max(2 * *took))
        {
            return took;
        }
        let began = Instant::now();
        let each = backlog::transports(app).map(|transport| async move {
            let count = timeout(PATIENCE, backlog::count(app, transport)).await;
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
        // The last point follows the latest count, until it is far enough from the one before.
        if let (Some((last, _)), Some((before, _))) =
            (self.history.back(), self.history.iter().nth_back(1))
            && last.abs_diff(*before) < EVERY.as_millis() as u64
        {
            self.history.pop_back();
        }
        self.history.push_back((now, waiting.collect()));
        self.history.retain(|(at, _)| at.abs_diff(now) <= KEPT_MILLIS);
        began.elapsed()
    }
}

fn no_answer() -> String {
    format!(
        "no answer within {} seconds: the back end is away, or has very much to count",
        PATIENCE.as_secs()
    )
}

pub(super) async fn show(State(site): State<Arc<Site>>) -> Json<Value> {
    Sampler::start(&site);
    let app = &site.app;
    let queues = async {
        let mut samples = site.sampler.samples.lock().await;
        samples.refresh(&app.inner).await;
        let each = backlog::transports(&app.inner).map(|it| {
            json!({ "name": &*it.name, "dsn": it.redacted_dsn, "holds_failures": it.holds_failures, "count": samples.latest.get(&*it.name) })
        });
        (each.collect::<Vec<Value>>(), json!(samples.history))
    };
    let workers = async {
        let Some(board) = &app.inner.shared_state else { return Ok(Vec::new()) };
        presence::all(board).await
    };
    let projections = async {
        if app.inner.sourcing.is_some() {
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

async fn list<T: Serialize>(read: impl Future<Output = Result<Vec<T>, BusError>>) -> Value {
    match timeout(PATIENCE, read).await {
        Ok(Ok(all)) => json!({ "all": all }),
        Ok(Err(error)) => json!({ "all": [], "error": error.to_string() }),
        Err(_) => json!({ "all": [], "error": no_answer() }),
    }
}
