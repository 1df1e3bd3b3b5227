//! Shared state in Redis. Its keys have one hash tag, so that a script can use several on a cluster.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use redis::Script;

use super::client::{Client, millis};
use crate::transport::backends::broker::Answer;
use crate::transport::{DeduplicationKey, Quota, RateLimit, SharedStateStore};

static ADVANCE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/advance.lua")));
static KEYS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/keys.lua")));
static SPEND: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/spend.lua")));
static WORKERS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/workers.lua")));

const STOPS: &str = "{cqrs}:stops";
const SCHEDULES: &str = "{cqrs}:schedules";
const NOTES: &str = "{cqrs}:workers";

pub(super) struct Keys(pub(super) Arc<Client>);

impl Keys {
    /// Without `hold`, each key has its own time to live.
    async fn step(
        &self,
        step: &str,
        keys: &[DeduplicationKey],
        hold: Option<Duration>,
    ) -> Answer<Option<Vec<bool>>> {
        let mut call = KEYS.arg(step);
        for DeduplicationKey { name, owner, ttl } in keys {
            call.key(format!("{{cqrs}}:key:{name}"))
                .arg(owner)
                .arg(millis(hold.unwrap_or(*ttl)).max(1));
        }
        self.0.script(&call).await
    }
}

#[async_trait]
impl SharedStateStore for Keys {
    async fn reserve(
        &self,
        keys: &[DeduplicationKey],
        hold: Duration,
    ) -> Answer<Option<Vec<bool>>> {
        self.step("reserve", keys, Some(hold)).await
    }

    async fn confirm(&self, keys: &[DeduplicationKey]) -> Answer<()> {
        self.step("confirm", keys, None).await.map(drop)
    }

    async fn free(&self, keys: &[DeduplicationKey]) -> Answer<()> {
        self.step("free", keys, None).await.map(drop)
    }

    async fn spend(&self, bucket: &str, rate: RateLimit, wanted: u32) -> Answer<Quota> {
        let mut call = SPEND.key(format!("{{cqrs}}:rate:{bucket}"));
        let (spent, first_back): (u64, Option<u64>) =
            self.0.script(call.arg(rate.count).arg(millis(rate.period)).arg(wanted)).await?;
        Ok(rate.allow(wanted, spent, first_back.map(Duration::from_millis)))
    }

    async fn stops(&self, more: u32) -> Answer<i64> {
        let command =
            if more == 0 { redis::Cmd::get(STOPS) } else { redis::Cmd::incr(STOPS, more) };
        Ok(self.0.command::<Option<i64>>(&command).await?.unwrap_or(0))
    }

    async fn announce(&self, worker: &str, note: &str, ttl: Duration) -> Answer<()> {
        let mut call = WORKERS.key(NOTES);
        self.0.script::<Vec<String>>(call.arg(worker).arg(note).arg(millis(ttl))).await.map(drop)
    }

    async fn progress(&self, schedule: &str) -> Answer<String> {
        Ok(self
            .0
            .command::<Option<String>>(&redis::Cmd::hget(SCHEDULES, schedule))
            .await?
            .unwrap_or_default())
    }

    async fn advance(&self, schedule: &str, old: &str, new: &str) -> Answer<bool> {
        self.0.script(ADVANCE.key(SCHEDULES).arg(schedule).arg(old).arg(new)).await
    }

    async fn workers(&self) -> Answer<Vec<String>> {
        self.0.script(&WORKERS.key(NOTES)).await
    }
}
