//! A background task that updates the gauges for the transports' backlogs, and for the lag of
//! subscriptions and projections. It also starts the counters at 0.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::admin::backlog::{self, Backlog, Count};
use crate::admin::subscriptions;
use crate::bus::AppRef;
use crate::sourcing::EventStore;
use crate::telemetry::metrics;
use crate::transport::Endpoint;

const UPDATE_INTERVAL: Duration = Duration::from_secs(10);

/// Spares a short-lived worker the cost of counting.
const INITIAL_DELAY: Duration = Duration::from_secs(1);

/// Updates the gauges for ever. An unreachable back end leaves its gauges unchanged, and delays no
/// other back end's.
pub(crate) async fn run(app: AppRef) {
    backlog::transports(&app).for_each(|transport| start_counters(&app, transport));
    sleep(INITIAL_DELAY).await;
    let queues =
        join_all(backlog::transports(&app).map(|transport| update_backlog(&app, transport)));
    let topics = join_all(subscriptions::topics(&app).map(|queue| update_lag(&app, &queue.name)));
    tokio::join!(queues, topics, update_projection_lag(&app));
}

/// Registers the counters of each message that the transport may carry. Prometheus sees no increase
/// in a series that begins at 1, so an alert would miss the first failure.
fn start_counters(app: &AppRef, transport: &Endpoint) {
    let name = &transport.name;
    if transport.queue.as_ref().is_some_and(|queue| queue.settings.workflow.is_some()) {
        return;
    }
    let entries = app.buses.iter().flat_map(|bus| bus.entries.values());
    for entry in entries.filter(|entry| app.on_wire.contains_key(entry.ty.name())) {
        let is_routed_here = entry.route.iter().any(|at| app.transports[*at].name == *name)
            || entry.pinned_to(name) > 0;
        if is_routed_here {
            metrics::SENT.start(entry.ty.name(), name);
        }
        let is_expected = is_routed_here || (entry.route.is_empty() && entry.is_handled_from(name));
        if transport.is_consumed && is_expected {
            metrics::start_deliveries(entry.ty.name(), name);
        }
    }
    if transport.is_consumed {
        metrics::start_deliveries(metrics::UNKNOWN, name);
    }
}

/// Counting reads a whole queue, so it waits until a recorder accepts the figures of that transport.
async fn wait_for_recorder(name: &str) {
    while !(metrics::OLDEST.set(&[("transport", name)], f64::NAN)
        || metrics::BACKLOG.set(&[("transport", name), ("state", "ready")], f64::NAN))
    {
        sleep(UPDATE_INTERVAL).await;
    }
}

async fn update_backlog(app: &AppRef, transport: &Endpoint) {
    let name = &transport.name;
    wait_for_recorder(name).await;
    // The recorder may have been installed after the worker started.
    start_counters(app, transport);
    loop {
        let began = Instant::now();
        if let Count::Known(backlog) = backlog::count(app, transport).await {
            let Backlog { ready, delayed, in_flight, failed, oldest_seconds, outbox, .. } = backlog;
            let states = [
                ("ready", ready),
                ("delayed", delayed),
                ("in_flight", in_flight),
                ("failed", failed),
            ];
            for (state, count) in states.into_iter().chain(outbox.map(|count| ("outbox", count))) {
                metrics::BACKLOG.set(&[("transport", name), ("state", state)], count as f64);
            }
            // Some brokers do not report the age of their oldest message.
            let age = oldest_seconds.unwrap_or(if ready == 0 { 0.0 } else { f64::NAN });
            metrics::OLDEST.set(&[("transport", name)], age);
        }
        sleep(backlog::next_count_in(UPDATE_INTERVAL, began.elapsed())).await;
    }
}

/// Reports every service's lag, since one that is down cannot report its own.
async fn update_lag(app: &AppRef, topic: &str) {
    wait_for_recorder(topic).await;
    let mut lags = BTreeMap::new();
    loop {
        let began = Instant::now();
        if let Ok(all) = subscriptions::list(app, topic).await {
            // A recorder cannot forget a gauge, so that of a removed subscription falls to 0.
            lags.values_mut().for_each(|lag| *lag = 0);
            lags.extend(all.iter().map(|status| (status.service().to_owned(), status.lag())));
            for (service, lag) in &lags {
                metrics::SUBSCRIPTION_LAG
                    .set(&[("topic", topic), ("service", service)], *lag as f64);
            }
        }
        sleep(backlog::next_count_in(UPDATE_INTERVAL, began.elapsed())).await;
    }
}

async fn update_projection_lag(app: &AppRef) {
    while crate::sourcing::Sourcing::of(app).is_ok() {
        let began = Instant::now();
        for status in EventStore(app.clone()).projections().await.unwrap_or_default() {
            metrics::LAG.set(&[("projection", status.name())], status.behind() as f64);
        }
        sleep(backlog::next_count_in(UPDATE_INTERVAL, began.elapsed())).await;
    }
}
