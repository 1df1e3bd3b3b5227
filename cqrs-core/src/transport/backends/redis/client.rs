//! Runs commands and scripts on a connection that reconnects by itself, and explains their errors.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::aio::ConnectionLike;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{
    Cmd, ErrorKind, FromRedisValue, Pipeline, RedisError, RedisFuture, RedisResult,
    ScriptInvocation, Value,
};

use super::server::{Connection, Server};
use crate::message::text::printable;
use crate::transport::backends::connection::{CHECK_THE_SERVER, LazyConnection};
use crate::transport::backends::tls::CHECK_TLS;
use crate::transport::{TransportError, TransportErrorKind, TransportResult};

/// How long a send waits for replicas.
const REPLICATION_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Client {
    server: Arc<Server>,
    wait: Duration,
    link: LazyConnection<Connection>,
    /// Whether too few replicas have confirmed the last send.
    lacks_replicas: AtomicBool,
}

impl Client {
    /// `wait` is how long the client's commands may block on the server.
    pub(super) fn new(server: Arc<Server>, wait: Duration) -> Self {
        Self { server, wait, link: LazyConnection::new(), lacks_replicas: AtomicBool::new(false) }
    }

    pub(super) async fn script<T: FromRedisValue + Send>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> TransportResult<T> {
        self.run(|mut connection| async move { script.invoke_async(&mut connection).await }).await
    }

    pub(super) async fn command<T: FromRedisValue + Send>(
        &self,
        command: &Cmd,
    ) -> TransportResult<T> {
        self.run(|mut connection| async move { command.query_async(&mut connection).await }).await
    }

    /// Runs a script that writes `key`, and returns once that many replicas have its writes.
    pub(super) async fn replicated(
        &self,
        script: &ScriptInvocation<'_>,
        key: &str,
        replicas: u32,
    ) -> TransportResult<()> {
        // A write without replicas is delivered and still fails, so none is made until they are
        // back.
        if self.lacks_replicas.load(Ordering::Relaxed) {
            let ready = self.wait_for_replicas(None, key, replicas).await;
            ready.map_err(|error| error.with_kind(TransportErrorKind::Transient))?;
        }
        self.wait_for_replicas(Some(script), key, replicas).await
    }

    /// Runs `script` and then `WAIT` on the same connection, since `WAIT` covers only that
    /// connection's writes.
    async fn wait_for_replicas(
        &self,
        script: Option<&ScriptInvocation<'_>>,
        key: &str,
        replicas: u32,
    ) -> TransportResult<()> {
        let mut wait = redis::cmd("WAIT");
        let wait: &Cmd = wait
            .arg(replicas)
            .arg(millis(REPLICATION_TIMEOUT.min(self.server.response_timeout / 2)));
        let both = |mut connection: Connection| async move {
            if let Some(script) = script {
                script.invoke_async::<()>(&mut connection).await?;
            }
            // The error of `WAIT` is kept apart, since the script has run by then.
            Ok(match connection {
                _ if replicas == 0 => Ok(0),
                Connection::Single(mut single) => wait.query_async(&mut single).await,
                Connection::Cluster(mut cluster) => {
                    let node =
                        SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
                    let count = cluster.route_command(wait.clone(), RoutingInfo::SingleNode(node));
                    count.await.and_then(|count| Ok(u32::from_redis_value(count)?))
                }
            })
        };
        let confirmed = self.run(both).await?;
        let is_short = !confirmed.as_ref().is_ok_and(|count| *count >= replicas);
        self.lacks_replicas.store(is_short, Ordering::Relaxed);
        if !is_short {
            return Ok(());
        }
        // The master may have been replaced, so the next send looks it up again.
        self.close().await;
        let count = confirmed
            .map_err(|error| self.explain(error).with_kind(TransportErrorKind::UnknownOutcome))?;
        Err(TransportError::unknown_outcome(format!(
            "{}: only {count} of {replicas} replicas confirmed it; start them, or lower `replicas`",
            printable(&self.server.label())
        )))
    }

    /// Runs `work`. A connection from before a restart or a failover is replaced, and the work is
    /// done again.
    async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        work: impl Fn(Connection) -> F,
    ) -> TransportResult<T> {
        let mut kind = TransportErrorKind::Transient;
        loop {
            let link = self.link.get(|_| true, self.server.connect(self.wait)).await;
            let (connection, is_new) = link.map_err(|error| self.explain(error).with_kind(kind))?;
            let error = match work(Connection::clone(&connection)).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let is_broken = error.is_io_error()
                || error.is_unrecoverable_error()
                || error.code() == Some("READONLY");
            if is_broken {
                self.link.discard(&connection).await;
            }
            // Only an error that the server has sent shows that the command did not run.
            if error.code().is_none() {
                kind = TransportErrorKind::UnknownOutcome;
            }
            if kind == TransportErrorKind::Transient && is_too_large(&error) {
                kind = TransportErrorKind::Permanent;
            }
            if is_new || !is_broken || error.is_timeout() {
                return Err(self.explain(error).with_kind(kind));
            }
        }
    }

    pub(super) async fn close(&self) {
        self.link.take().await;
    }

    fn explain(&self, error: RedisError) -> TransportError {
        let cause = error.to_string();
        let advice = match (error.code(), error.kind()) {
            (Some("NOAUTH" | "WRONGPASS"), _) | (_, ErrorKind::AuthenticationFailed) => {
                "check the user and the password"
            }
            (Some("NOPERM"), _) => {
                "let the user run scripts and stream commands on its keys, and on `{cqrs}:*`"
            }
            _ if is_too_large(&error) => "raise the server's `proto-max-bulk-len`, or send less",
            (Some("NOGROUP"), _) => "run `setup-transports`, or switch `auto_setup` on",
            (Some("OOM"), _) => "run more workers, or raise the server's `maxmemory`",
            (Some("WRONGTYPE"), _) => "something else has that key; choose another `stream`",
            (Some("READONLY"), _) => "name the master, or its sentinels with `sentinel_master`",
            (Some("MOVED" | "CROSSSLOT"), _) => "this is a cluster; add `redis_cluster=true`",
            (_, ErrorKind::MasterNameNotFoundBySentinel) => "check `sentinel_master`",
            _ if cause.contains("DB index") || cause.contains("switch database") => {
                "check `dbindex`"
            }
            _ if ["certificate", "cannot read", "TLS"].iter().any(|word| cause.contains(word)) => {
                CHECK_TLS
            }
            (None, _) => CHECK_THE_SERVER,
            _ => "check that the server is Redis 6.2 or later, and its log",
        };
        TransportError::new(printable(&format!("{}: {cause}; {advice}", self.server.label())))
            .with_source(error)
    }
}

fn is_too_large(error: &RedisError) -> bool {
    error.detail().is_some_and(|text| text.contains("invalid bulk length"))
}

/// The milliseconds in `time`, rounded up.
pub(super) fn millis(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000) as u64
}

impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        match self {
            Self::Single(single) => single.req_packed_command(command),
            Self::Cluster(cluster) => cluster.req_packed_command(command),
        }
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        match self {
            Self::Single(single) => single.req_packed_commands(commands, offset, count),
            Self::Cluster(cluster) => cluster.req_packed_commands(commands, offset, count),
        }
    }

    fn get_db(&self) -> i64 {
        match self {
            Self::Single(single) => single.get_db(),
            Self::Cluster(cluster) => cluster.get_db(),
        }
    }
}
