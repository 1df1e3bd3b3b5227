//! The one connection on which a process listens for a PostgreSQL database's notifications.
//!
//! Its errors are left for the claims to report: without notifications, a worker still polls.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use sqlx::postgres::PgListener;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use super::postgres::Connector;
use crate::db::per_database::PerDatabase;
use crate::db::source::PayloadFilter;
use crate::db::{ConnectionPool, RESPONSE_TIMEOUT};
use crate::deadline::within;

/// The wait before a listener that has lost its connection opens another.
const RECONNECT_DELAY: Duration = Duration::from_millis(500);

/// How often the connection is checked. A silent one looks the same as one without notifications.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Listener {
    pool: Arc<ConnectionPool>,
    state: Mutex<State>,
    /// Notified when a subscription has been added or removed.
    changed: Notify,
}

#[derive(Default)]
struct State {
    subscriptions: Vec<Arc<Subscription>>,
    is_running: bool,
}

struct Subscription {
    connector: Arc<Connector>,
    channel: String,
    is_wanted: PayloadFilter,
    notified: Notify,
}

/// Ends a subscription when it is dropped.
struct Subscribed(Arc<Listener>, Arc<Subscription>);

impl Drop for Subscribed {
    fn drop(&mut self) {
        self.0.state.lock().subscriptions.retain(|other| !Arc::ptr_eq(other, &self.1));
        self.0.changed.notify_one();
    }
}

impl Listener {
    pub(super) fn of(database: &str, pool: &Arc<ConnectionPool>) -> Arc<Self> {
        static LISTENERS: PerDatabase<Listener> = PerDatabase::new();
        let new =
            || Self { pool: Arc::clone(pool), state: Mutex::default(), changed: Notify::new() };
        LISTENERS.get(database, new)
    }

    /// Yields for each wanted notification on this channel, and whenever one may have been missed.
    pub(super) fn subscribe(
        self: Arc<Self>,
        connector: Arc<Connector>,
        channel: String,
        is_wanted: PayloadFilter,
    ) -> BoxStream<'static, ()> {
        let own = Arc::new(Subscription { connector, channel, is_wanted, notified: Notify::new() });
        Box::pin(async_stream::stream! {
            let subscribed = self.add(own);
            loop {
                subscribed.1.notified.notified().await;
                yield;
            }
        })
    }

    fn add(self: Arc<Self>, subscription: Arc<Subscription>) -> Subscribed {
        let was_running = {
            let mut state = self.state.lock();
            state.subscriptions.push(Arc::clone(&subscription));
            std::mem::replace(&mut state.is_running, true)
        };
        if !was_running {
            tokio::spawn(Arc::clone(&self).run());
        }
        self.changed.notify_one();
        Subscribed(self, subscription)
    }

    /// Listens, and reconnects, for as long as there are subscriptions.
    async fn run(self: Arc<Self>) {
        for attempt in 0.. {
            let Some(connector) = self.next_connector(attempt) else { return };
            if self.listen(&connector).await.is_err() {
                sleep(RECONNECT_DELAY).await;
            }
        }
    }

    /// The subscriptions take turns, since one may have a wrong password. Nobody can listen behind
    /// a pooler.
    fn next_connector(&self, attempt: usize) -> Option<Arc<Connector>> {
        let mut state = self.state.lock();
        state.subscriptions.retain(|one| one.connector.through_pooler.get().is_none());
        state.is_running = !state.subscriptions.is_empty();
        let at = attempt.checked_rem(state.subscriptions.len())?;
        Some(Arc::clone(&state.subscriptions[at].connector))
    }

    /// Passes on one connection's notifications, until it fails or is no longer needed.
    async fn listen(&self, connector: &Connector) -> sqlx::Result<()> {
        let mut discarded = self.pool.generation.subscribe();
        let mut listener = PgListener::connect_with(&connector.given.pool()).await?;
        listener.eager_reconnect(false);
        let mut channels = BTreeSet::new();
        let mut check_at = Instant::now() + CHECK_INTERVAL;
        self.changed.notify_one();
        loop {
            tokio::select! {
                biased;
                _ = discarded.changed() => return Ok(()),
                () = self.changed.notified() => {
                    let all = self.state.lock().subscriptions.clone();
                    if all.is_empty() {
                        return Ok(());
                    }
                    for one in all {
                        if channels.insert(one.channel.clone()) {
                            within(RESPONSE_TIMEOUT, listener.listen(&one.channel)).await?;
                        }
                        one.notified.notify_one();
                    }
                }
                () = sleep_until(check_at) => {
                    // Listening again changes nothing, and leaves the session's last statement telling.
                    let again = format!(r#"LISTEN "{}""#, channels.first().map_or("cqrs", String::as_str));
                    within(RESPONSE_TIMEOUT, sqlx::raw_sql(sqlx::AssertSqlSafe(again)).execute(&mut listener)).await?;
                    check_at = Instant::now() + CHECK_INTERVAL;
                }
                received = listener.try_recv() => {
                    let notification = received?.ok_or(std::io::Error::other("the connection broke"))?;
                    for one in &self.state.lock().subscriptions {
                        if one.channel == notification.channel() && (one.is_wanted)(notification.payload()) {
                            one.notified.notify_one();
                        }
                    }
                }
            }
        }
    }
}
