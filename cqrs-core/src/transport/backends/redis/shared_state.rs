//! Shared state in Redis. All keys have one hash tag, so that a script can use several on a
//! cluster.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use redis::Script;

use super::client::{Client, millis};
use crate::transport::TransportResult;
use crate::transport::shared_state::{
    DeduplicationKey, KeyOutcome, Quota, RateLimit, Selector, SharedStateStore, Signals, Update,
};

static ACQUIRE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/acquire.lua")));
static ADVANCE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/advance.lua")));
static KEYS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/keys.lua")));
static WORKERS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/workers.lua")));

const STOPS_KEY: &str = "{cqrs}:stops";
const PAUSED_KEY: &str = "{cqrs}:paused";
const SCHEDULES_KEY: &str = "{cqrs}:schedules";
const WORKERS_KEY: &str = "{cqrs}:workers";

pub(super) struct RedisStateStore(pub(super) Arc<Client>);

impl RedisStateStore {
    /// Runs one step of `keys.lua`. The keys expire after `timeout`, or else after their own `ttl`.
    async fn update_keys(
        &self,
        step: &str,
        keys: &[DeduplicationKey],
        timeout: Option<Duration>,
    ) -> TransportResult<Option<Vec<bool>>> {
        let mut call = KEYS.arg(step);
        for DeduplicationKey { name, owner, ttl } in keys {
            call.key(format!("{{cqrs}}:key:{name}"))
                .arg(owner)
                .arg(millis(timeout.unwrap_or(*ttl)).max(1));
        }
        self.0
            .large_script(&call, keys.iter().map(|key| key.name.len() + key.owner.len()).sum())
            .await
    }
}

#[async_trait]
impl SharedStateStore for RedisStateStore {
    async fn reserve_keys(
        &self,
        keys: &[DeduplicationKey],
        timeout: Duration,
    ) -> TransportResult<Option<Vec<bool>>> {
        self.update_keys("reserve", keys, Some(timeout)).await
    }

    async fn settle_keys(
        &self,
        keys: &[DeduplicationKey],
        outcome: KeyOutcome,
    ) -> TransportResult<()> {
        let step = match outcome {
            KeyOutcome::Confirm => "confirm",
            KeyOutcome::Release => "free",
        };
        self.update_keys(step, keys, None).await.map(drop)
    }

    async fn acquire(&self, bucket: &str, limit: RateLimit, wanted: u32) -> TransportResult<Quota> {
        let mut call = ACQUIRE.key(format!("{{cqrs}}:rate:{bucket}"));
        let (in_use, next_expiry): (u64, Option<u64>) =
            self.0.script(call.arg(limit.count).arg(millis(limit.period)).arg(wanted)).await?;
        Ok(limit.quota(wanted, in_use, next_expiry.map(Duration::from_millis)))
    }

    async fn signal_stop(&self) -> TransportResult<()> {
        self.0.command::<i64>(&redis::Cmd::incr(STOPS_KEY, 1)).await.map(drop)
    }

    async fn set_paused(&self, queue: &str, is_paused: bool) -> TransportResult<()> {
        let command = match is_paused {
            true => redis::Cmd::hset(PAUSED_KEY, queue, 1),
            false => redis::Cmd::hdel(PAUSED_KEY, queue),
        };
        self.0.command::<i64>(&command).await.map(drop)
    }

    async fn signals(&self) -> TransportResult<Signals> {
        let (stops, paused) = (redis::Cmd::get(STOPS_KEY), redis::Cmd::hgetall(PAUSED_KEY));
        let (stops, paused): (Option<i64>, BTreeMap<String, String>) =
            tokio::try_join!(self.0.command(&stops), self.0.command(&paused))?;
        Ok(Signals { stops: stops.unwrap_or(0), paused: paused.into_keys().collect() })
    }

    async fn read(&self, selector: Selector<'_>) -> TransportResult<Vec<String>> {
        match selector {
            Selector::Progress { schedule } => {
                let command = redis::Cmd::hget(SCHEDULES_KEY, schedule);
                self.0.command::<Option<String>>(&command).await.map(Vec::from_iter)
            }
            Selector::Workers => self.0.script(&WORKERS.key(WORKERS_KEY)).await,
        }
    }

    async fn write(&self, update: Update<'_>) -> TransportResult<bool> {
        match update {
            Update::Progress { schedule, old, new } => {
                self.0.script(ADVANCE.key(SCHEDULES_KEY).arg(schedule).arg(old).arg(new)).await
            }
            Update::Heartbeat { worker, status, ttl } => {
                let mut call = WORKERS.key(WORKERS_KEY);
                self.0.script::<Vec<String>>(call.arg(worker).arg(status).arg(millis(ttl))).await?;
                Ok(true)
            }
        }
    }
}
