//! The toolkit's own connections to one database, which all transports and apps of a process share.
//!
//! They never come from the user's pool, so claims and lease renewals do not wait for handlers.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::Instant;

use super::deadline::{FIRST_RESPONSE_TIMEOUT, PacketLimit, RESPONSE_TIMEOUT};
use super::{Access, Connection, Source};
use crate::deadline::within;

/// With the one for `LISTEN`, and the one that a unit of work may take out of the app's pool, that
/// makes eight.
const MAX_CONNECTIONS: usize = 6;

/// Scans can take long, so they leave connections for the rest.
const MAX_SCANS: usize = 2;

pub(crate) struct ConnectionPool {
    permits: Semaphore,
    /// One connection is kept for renewals, which must not wait behind other work.
    renewal_permit: Semaphore,
    scan_permits: Semaphore,
    state: Mutex<State>,
    /// Counts the calls of [`discard_all`](Self::discard_all).
    pub(super) generation: watch::Sender<u64>,
    pub(crate) packet_limit: Arc<PacketLimit>,
}

#[derive(Default)]
struct State {
    /// The most recently used is the last.
    idle: Vec<Idle>,
    /// The last attempt to connect, if it has not reached the server.
    failure: Option<ConnectFailure>,
}

struct Idle {
    connection: Box<dyn Connection>,
    /// The [`Source::login`] with which it was opened.
    login: u64,
    since: Instant,
}

struct ConnectFailure {
    login: u64,
    at: Instant,
    kind: io::ErrorKind,
    text: String,
}

/// The right to use one connection.
pub(super) struct PoolPermit<'a> {
    asked_at: Instant,
    generation: u64,
    _permits: [Option<SemaphorePermit<'a>>; 2],
}

impl ConnectionPool {
    pub(super) fn new() -> Self {
        Self {
            permits: Semaphore::new(MAX_CONNECTIONS - 1),
            renewal_permit: Semaphore::new(1),
            scan_permits: Semaphore::new(MAX_SCANS),
            state: Mutex::default(),
            generation: watch::Sender::new(0),
            packet_limit: Arc::new(PacketLimit::new()),
        }
    }

    pub(super) async fn permit(&self, access: Access) -> PoolPermit<'_> {
        let asked_at = Instant::now();
        let scan = match access {
            Access::Scan => self.scan_permits.acquire().await.ok(),
            _ => None,
        };
        let permit = tokio::select! {
            biased;
            permit = self.renewal_permit.acquire(), if matches!(access, Access::Renew(_)) => permit,
            permit = self.permits.acquire() => permit,
        };
        PoolPermit { asked_at, generation: 0, _permits: [scan, permit.ok()] }
    }

    /// Returns an idle connection and the time of its last answer, or else a new connection.
    pub(super) async fn take(
        &self,
        source: &Source,
        permit: &mut PoolPermit<'_>,
    ) -> sqlx::Result<(Box<dyn Connection>, Option<Instant>)> {
        permit.generation = *self.generation.borrow();
        {
            let State { idle, failure } = &mut *self.state.lock();
            if let Some(at) = idle.iter().rposition(|idle| idle.login == source.login) {
                let Idle { connection, since, .. } = idle.remove(at);
                return Ok((connection, Some(since)));
            }
            // Callers that have waited for a permit would otherwise time out one after the other.
            if let Some(failure) = failure
                && failure.login == source.login
                && failure.at > permit.asked_at
            {
                return Err(io::Error::new(failure.kind, failure.text.clone()).into());
            }
            let unused = self.permits.available_permits() + self.renewal_permit.available_permits();
            idle.drain(..idle.len().saturating_sub(unused));
        }
        let connected = self.connect(source).await;
        self.state.lock().failure = match &connected {
            Err(sqlx::Error::Io(error)) => Some(ConnectFailure {
                login: source.login,
                at: Instant::now(),
                kind: error.kind(),
                text: error.to_string(),
            }),
            _ => None,
        };
        Ok((connected?, None))
    }

    async fn connect(&self, source: &Source) -> sqlx::Result<Box<dyn Connection>> {
        let mut connection = (source.connect)().await?;
        within(RESPONSE_TIMEOUT, self.packet_limit.learn(&mut *connection)).await?;
        Ok(connection)
    }

    /// Keeps a connection that is outside any transaction.
    pub(super) fn give_back(
        &self,
        source: &Source,
        connection: Box<dyn Connection>,
        permit: PoolPermit<'_>,
    ) {
        if permit.generation == *self.generation.borrow() {
            let idle = Idle { connection, login: source.login, since: Instant::now() };
            self.state.lock().idle.push(idle);
        }
    }

    /// Closes the idle connections, and those in use once they are given back. What has made one
    /// connection silent or read-only has probably done the same to the others.
    pub(crate) fn discard_all(&self) {
        self.generation.send_modify(|generation| *generation += 1);
        self.state.lock().idle.clear();
    }

    /// Whether the last attempt to connect has failed without any answer from the server.
    pub(crate) fn is_unreachable(&self) -> bool {
        self.state.lock().failure.is_some()
    }

    /// Says goodbye on the idle connections of `source`.
    pub(super) async fn close_idle(&self, source: &Source) {
        let own: Vec<Idle> =
            self.state.lock().idle.extract_if(.., |idle| idle.login == source.login).collect();
        for Idle { connection, .. } in own {
            let _ = tokio::time::timeout(FIRST_RESPONSE_TIMEOUT, connection.close()).await;
        }
    }
}
