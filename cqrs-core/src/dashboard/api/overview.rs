//! The route for the first page: queues with their history, workers, projections, schedules, stuck
//! workflows and subscriptions.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use axum::Json;
use axum::extract::State;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::Shared;
use super::latest::Latest;
use crate::admin::backlog::{self, Backlog, Count};
use crate::admin::messages::reader::Reader;
use crate::admin::messages::store::Store;
use crate::admin::{pause, subscriptions, workflows};
use crate::dashboard::DashboardState;
use crate::transaction::jobs::StuckCount;
use crate::transport::Endpoint;
use crate::worker::monitoring::presence;
use crate::{App, BusError};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);

/// How far back the backlog's history goes.
const HISTORY_MILLIS: u64 = 3_600_000;

/// While a failure transport's length stays the same, its [`Origins`] are kept for this many times as long as
/// they took to count, and at least for [`SAMPLE_INTERVAL`].
const ORIGINS_LIFETIME_FACTOR: u32 = 50;

/// How many messages a failure transport has of each of the app's transports.
#[derive(Clone)]
struct Origins {
    counts: BTreeMap<String, u64>,
    /// The failure transport's length when they were counted.
    total: u64,
    valid_until: Instant,
}

/// Keeps the latest state of each back end, and counts the backlog in the background for its history.
#[derive(Default)]
pub(crate) struct Sampler {
    started: OnceLock<()>,
    /// By the name of each transport.
    transports: HashMap<Arc<str>, TransportSamples>,
    signals: Latest<()>,
    workers: Latest<Value>,
    projections: Latest<Value>,
    schedules: Latest<Value>,
    stuck: Latest<Value>,
    /// For each sample: its time in milliseconds since 1970, and the waiting messages of each
    /// transport that answered.
    history: Mutex<VecDeque<(u64, BTreeMap<String, u64>)>>,
}

#[derive(Default)]
struct TransportSamples {
    backlog: Latest<Backlog>,
    subscriptions: Latest<Value>,
    origins: Latest<Origins>,
    last_origins: Mutex<Option<Origins>>,
}

impl Sampler {
    pub(crate) fn new(app: &App) -> Self {
        let each = app.inner.transports.iter().map(|it| (Arc::clone(&it.name), Default::default()));
        Self { transports: each.collect(), ..Self::default() }
    }

    /// Starts sampling, unless it has started. Sampling ends when the routes are dropped.
    pub(in crate::dashboard) fn start(state: &Arc<DashboardState>) {
        let weak = Arc::downgrade(state);
        let sample = async move {
            while let Some(state) = weak.upgrade() {
                state.sampler.count_all(&state.app).await;
                let slowest = state.sampler.transports.values().map(|it| it.backlog.took()).max();
                drop(state);
                sleep(backlog::next_count_in(SAMPLE_INTERVAL, slowest.unwrap_or_default())).await;
            }
        };
        state.sampler.started.get_or_init(|| drop(tokio::spawn(sample)));
    }

    /// The latest count of each of [`backlog::transports`], which is also added to the history.
    async fn count_all(&self, app: &App) -> Vec<Option<Result<Backlog, String>>> {
        let count = |transport: &Endpoint| {
            let (app, name) = (app.clone(), Arc::clone(&transport.name));
            self.transports[&transport.name].backlog.get(async move {
                let transport = app.inner.transport(&name).ok_or("the app lacks the transport")?;
                match backlog::count(&app.inner, transport).await {
                    Count::Known(backlog) => Ok(backlog),
                    Count::Unreachable { error } => Err(error),
                }
            })
        };
        let counts: Vec<_> = backlog::transports(&app.inner).map(count).collect();
        let counts = join_all(counts).await;
        let waiting =
            backlog::transports(&app.inner).zip(&counts).filter_map(|(transport, count)| {
                let backlog = count.as_ref()?.as_ref().ok()?;
                Some((transport.name.to_string(), backlog.ready + backlog.outbox.unwrap_or(0)))
            });
        self.add_to_history(waiting.collect());
        counts
    }

    fn add_to_history(&self, waiting: BTreeMap<String, u64>) {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let mut history = self.history.lock();
        // Visits cause extra counts. Each replaces the last point of the history, until that point
        // is a full interval after the one before.
        if let (Some((last, _)), Some((before, _))) = (history.back(), history.iter().nth_back(1))
            && last.abs_diff(*before) < SAMPLE_INTERVAL.as_millis() as u64
        {
            history.pop_back();
        }
        history.push_back((now, waiting));
        history.retain(|(at, _)| at.abs_diff(now) <= HISTORY_MILLIS);
    }

    /// How many of a failure transport's messages come from each transport. That takes reading them all.
    async fn origins(
        &self,
        app: &App,
        transport: &Endpoint,
        total: u64,
    ) -> Option<BTreeMap<String, u64>> {
        let samples = &self.transports[&transport.name];
        let is_valid = |last: &Origins| last.total == total && Instant::now() < last.valid_until;
        samples.last_origins.lock().take_if(|last| !is_valid(last));
        if total == 0 {
            return Some(BTreeMap::new());
        }
        if let Some(last) = &*samples.last_origins.lock() {
            return Some(last.counts.clone());
        }
        let (app, name) = (app.clone(), Arc::clone(&transport.name));
        let origins = samples.origins.get(async move {
            let mut stores = Store::of_failures(&app.inner, None);
            stores.retain(|store| store.queue.name == name);
            let mut reader = Reader::new(&app.inner, stores, Arc::default()).polling();
            let (mut counts, began) = (BTreeMap::new(), Instant::now());
            while let Some(message) = reader.next().await {
                if app.inner.transport(message.origin()).is_some() {
                    *counts.entry(message.origin().to_owned()).or_default() += 1;
                }
            }
            let lifetime = SAMPLE_INTERVAL.max(ORIGINS_LIFETIME_FACTOR * began.elapsed());
            let origins = Origins { counts, total, valid_until: Instant::now() + lifetime };
            reader.unread().pop().map_or(Ok(origins), |unread| Err(unread.error))
        });
        let origins = origins.await?.ok();
        samples.last_origins.lock().clone_from(&origins);
        origins.map(|it| it.counts)
    }

    async fn queue(
        &self,
        app: &App,
        transport: &Endpoint,
        count: Option<Result<Backlog, String>>,
    ) -> Value {
        let origins = match &count {
            Some(Ok(backlog)) if transport.holds_failures => {
                self.origins(app, transport, backlog.failed).await
            }
            _ => None,
        };
        let queue = transport.queue.as_deref();
        json!({
            "name": &*transport.name,
            "dsn": transport.redacted_dsn,
            "is_topic": transport.topic().is_some(),
            "workflow": queue.and_then(|it| it.settings.workflow),
            "paused": queue.is_some_and(|it| it.is_paused()),
            "failure_transport": queue.and_then(|it| it.settings.failure_transport.as_ref()),
            "holds_failures": transport.holds_failures,
            "origins": origins,
            "count": count.map(|it| it.map_or_else(|error| Count::Unreachable { error }, Count::Known)),
        })
    }

    /// Each of the app's topics, with its subscriptions.
    pub(super) async fn subscriptions(&self, app: &App) -> Vec<Value> {
        let of_topic = |name: Arc<str>| async move {
            let (app, topic) = (app.clone(), Arc::clone(&name));
            let read = async move { app.subscriptions(&topic).await };
            let mut value = list(&self.transports[&name].subscriptions, read).await;
            value["name"] = (*name).into();
            value
        };
        let names: Vec<_> =
            subscriptions::topics(&app.inner).map(|it| Arc::clone(&it.name)).collect();
        join_all(names.into_iter().map(of_topic)).await
    }
}

pub(super) async fn show(State(state): Shared) -> Json<Value> {
    Sampler::start(&state);
    let DashboardState { app, sampler, .. } = &*state;
    let queues = async {
        let own = app.clone();
        let signals = async move {
            pause::read_signals(&own.inner).await.map(drop).map_err(|error| error.to_string())
        };
        let (counts, _) = tokio::join!(sampler.count_all(app), sampler.signals.get(signals));
        let each = backlog::transports(&app.inner).zip(counts);
        join_all(each.map(|(it, count)| sampler.queue(app, it, count)).collect::<Vec<_>>()).await
    };
    let (queues, workers, projections, schedules, stuck, topics) = tokio::join!(
        queues,
        list(&sampler.workers, workers(app.clone())),
        list(&sampler.projections, projections(app.clone())),
        list(&sampler.schedules, schedules(app.clone())),
        list(&sampler.stuck, stuck_workflows(app.clone())),
        sampler.subscriptions(app),
    );
    Json(json!({
        "queues": queues,
        "history": *sampler.history.lock(),
        "workers": workers,
        "projections": projections,
        "schedules": schedules,
        "stuck_workflows": stuck,
        "topics": topics,
    }))
}

async fn workers(app: App) -> Result<Vec<impl Serialize>, BusError> {
    let Some(shared_state) = &app.inner.shared_state else { return Ok(Vec::new()) };
    presence::running_workers(shared_state).await
}

async fn projections(app: App) -> Result<Vec<impl Serialize>, BusError> {
    match crate::sourcing::Sourcing::of(&app.inner) {
        Ok(_) => app.event_store().projections().await,
        Err(_) => Ok(Vec::new()),
    }
}

async fn schedules(app: App) -> Result<Vec<impl Serialize>, BusError> {
    app.schedules().await
}

async fn stuck_workflows(app: App) -> Result<Vec<Value>, BusError> {
    let mut queues = app.inner.transports.iter().flat_map(|transport| &transport.queue);
    if !queues.any(|queue| queue.settings.workflow.is_some()) {
        return Ok(Vec::new());
    }
    let describe = |StuckCount { workflow, state, count, .. }| json!({ "name": workflow, "state": state, "count": count });
    Ok(workflows::stuck(&app.inner).await?.into_iter().map(describe).collect())
}

/// The items that `read` has last returned. Without any, it has an error, or is marked as pending.
async fn list<T: Serialize>(
    latest: &Latest<Value>,
    read: impl Future<Output = Result<Vec<T>, BusError>> + Send + 'static,
) -> Value {
    let read = async { read.await.map(|all| json!(all)).map_err(|error| error.to_string()) };
    match latest.get(read).await {
        Some(Ok(all)) => json!({ "all": all }),
        Some(Err(error)) => json!({ "all": [], "error": error }),
        None => json!({ "all": [], "is_pending": true }),
    }
}
