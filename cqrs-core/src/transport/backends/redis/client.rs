//! Runs commands and scripts, each under a deadline, on a connection that is replaced when it fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::aio::ConnectionLike;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{
    Cmd, FromRedisValue, Pipeline, RedisError, RedisFuture, RedisResult, ScriptInvocation, Value,
};
use tokio_util::sync::CancellationToken;

use super::errors;
use super::server::{Connection, Server};
use crate::deadline::no_answer;
use crate::message::text::printable;
use crate::transport::backends::connection::LazyConnection;
use crate::transport::backends::watchdog::{MIN_BYTES_PER_SECOND, Watchdog};
use crate::transport::{TransportError, TransportErrorKind, TransportResult};

/// How long a send waits for replicas at most.
const REPLICATION_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Client {
    server: Arc<Server>,
    wait: Duration,
    link: LazyConnection<Link>,
    /// Whether too few replicas have confirmed the last send.
    lacks_replicas: AtomicBool,
}

/// A connection, and what its calls share.
struct Link {
    connection: Connection,
    watchdog: Watchdog,
    /// Cancelled once a call has missed its deadline. The answers to the others would come after it.
    silent: CancellationToken,
}

impl Client {
    /// `wait` is how long the client's commands may block on the server.
    pub(super) fn new(server: Arc<Server>, wait: Duration) -> Self {
        Self { server, wait, link: LazyConnection::new(), lacks_replicas: AtomicBool::new(false) }
    }

    /// How many bytes one call should move, so that its deadline is at most twice the timeout.
    pub(super) fn chunk_bytes(&self) -> usize {
        MIN_BYTES_PER_SECOND * self.server.response_timeout.as_secs().clamp(1, 60) as usize
    }

    /// Runs a script whose arguments and answer are small.
    pub(super) async fn script<T: FromRedisValue + Send>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> TransportResult<T> {
        self.large_script(script, 0).await
    }

    /// Runs a script whose arguments and answer have up to about `bytes` together.
    pub(super) async fn large_script<T: FromRedisValue + Send>(
        &self,
        script: &ScriptInvocation<'_>,
        bytes: usize,
    ) -> TransportResult<T> {
        self.run(bytes, |mut connection| async move { script.invoke_async(&mut connection).await })
            .await
    }

    pub(super) async fn command<T: FromRedisValue + Send>(
        &self,
        command: &Cmd,
    ) -> TransportResult<T> {
        self.run(0, |mut connection| async move { command.query_async(&mut connection).await })
            .await
    }

    /// Runs a script that writes `bytes` to `key`, and returns once that many replicas have its writes.
    pub(super) async fn replicated(
        &self,
        script: &ScriptInvocation<'_>,
        bytes: usize,
        key: &str,
        replicas: u32,
    ) -> TransportResult<()> {
        // A write without replicas is delivered and still fails, so none is made until they are
        // back.
        if self.lacks_replicas.load(Ordering::Relaxed) {
            let ready = self.wait_for_replicas(None, 0, key, replicas).await;
            ready.map_err(|error| error.with_kind(TransportErrorKind::Transient))?;
        }
        self.wait_for_replicas(Some(script), bytes, key, replicas).await
    }

    /// Runs `script` and then `WAIT` on the same connection, since `WAIT` covers only that
    /// connection's writes.
    async fn wait_for_replicas(
        &self,
        script: Option<&ScriptInvocation<'_>>,
        bytes: usize,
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
        let confirmed = self.run(bytes, both).await?;
        let is_short = !confirmed.as_ref().is_ok_and(|count| *count >= replicas);
        self.lacks_replicas.store(is_short, Ordering::Relaxed);
        if !is_short {
            return Ok(());
        }
        // The master may have been replaced, so the next send looks it up again.
        self.close();
        let count = confirmed
            .map_err(|error| self.explain(error).with_kind(TransportErrorKind::UnknownOutcome))?;
        Err(TransportError::unknown_outcome(format!(
            "{}: only {count} of {replicas} replicas confirmed it; start them, or lower `replicas`",
            printable(&self.server.label())
        )))
    }

    async fn connect(&self) -> TransportResult<Link> {
        let connection = self.server.connect().await.map_err(|error| self.explain(error))?;
        Ok(Link { connection, watchdog: Watchdog::default(), silent: CancellationToken::new() })
    }

    /// Runs `work`, which moves about `bytes`. If a connection from earlier turns out to be broken
    /// or silent, or to lead to a former master, the work is done once more on a new one.
    async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        bytes: usize,
        work: impl Fn(Connection) -> F,
    ) -> TransportResult<T> {
        let timeout = self.server.response_timeout + self.wait;
        let mut kind = TransportErrorKind::Transient;
        let mut is_repeat = false;
        loop {
            let link = self.link.get(|_| true, self.connect()).await;
            let (link, is_new) = link.map_err(|error| error.with_kind(kind))?;
            let _in_flight = link.watchdog.expect(bytes);
            let call = link.watchdog.watch(timeout, work(link.connection.clone()));
            let error = match link.silent.run_until_cancelled(call).await {
                Some(Ok(answer)) => return Ok(answer),
                Some(Err(error)) => error,
                None => no_answer(timeout).into(),
            };
            let ends_connection = errors::ends_connection(&error);
            if ends_connection {
                self.link.discard(&link);
            }
            if error.is_timeout() {
                link.silent.cancel();
            }
            // Only an error that the server has sent shows that the command did not run.
            if error.code().is_none() {
                kind = TransportErrorKind::UnknownOutcome;
            }
            if kind == TransportErrorKind::Transient && errors::is_too_large(&error) {
                kind = TransportErrorKind::Permanent;
            }
            if is_new || is_repeat || !ends_connection {
                return Err(self.explain(error).with_kind(kind));
            }
            is_repeat = true;
        }
    }

    pub(super) fn close(&self) {
        self.link.take();
    }

    fn explain(&self, error: RedisError) -> TransportError {
        let text = format!("{}: {error}; {}", self.server.label(), errors::advice(&error));
        TransportError::new(printable(&text)).with_source(error)
    }

    /// The error for a command that failed inside a script, which then went on.
    pub(super) fn refusal(&self, cause: &str) -> TransportError {
        let advice = errors::advice_on_text(cause);
        TransportError::new(printable(&format!("{}: {cause}; {advice}", self.server.label())))
    }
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
