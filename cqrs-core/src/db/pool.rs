//! The toolkit's own connections to one database, which all transports and apps of a process share.
//!
//! They never come from the user's pool, so claims and lease renewals do not wait for handlers.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit, watch};
use tokio::time::{Instant, timeout_at};

use super::deadline::{FIRST_RESPONSE_TIMEOUT, PacketLimit, RESPONSE_TIMEOUT};
use super::{Access, Connection, Source};
use crate::deadline::within;

/// With the one for `LISTEN`, and the one that a unit of work may take out of the app's pool, that
/// makes eight.
const MAX_CONNECTIONS: usize = 6;

/// Scans can take long, so they leave connections for the rest.
const MAX_SCANS: usize = 2;

/// An idle connection that has been used within this time is still needed by its login.
const NEEDED_FOR: Duration = Duration::from_secs(2);

/// How long a caller waits for a connection of its own login, before it closes one that is needed.
const MAX_WAIT_FOR_OWN: Duration = Duration::from_millis(500);

pub(crate) struct ConnectionPool {
    permits: Semaphore,
    /// One connection is kept for renewals, which must not wait behind other work.
    renewal_permit: Semaphore,
    scan_permits: Semaphore,
    state: Mutex<State>,
    /// Notified when a connection is no longer in use.
    released: Notify,
    /// Counts the calls of [`discard_all`](Self::discard_all).
    pub(super) generation: watch::Sender<u64>,
    pub(crate) packet_limit: Arc<PacketLimit>,
}

#[derive(Default)]
struct State {
    /// The most recently used is the last.
    idle: Vec<Idle>,
    /// The login of each connection that is in use, or is being opened.
    in_use: Vec<u64>,
    /// The last attempt to connect, if it has not reached the server.
    failure: Option<ConnectFailure>,
}

impl State {
    fn connections_of(&self, login: u64) -> usize {
        let all = self.idle.iter().map(|idle| idle.login).chain(self.in_use.iter().copied());
        all.filter(|other| *other == login).count()
    }

    /// Returns whether `login` may open a connection, and closes an idle one if that takes its place.
    ///
    /// Two busy logins would keep closing each other's connections. So unless it `is_urgent`, a login
    /// takes a needed one only from another that has more than its share.
    fn make_room(&mut self, login: u64, is_urgent: bool) -> bool {
        if self.idle.len() + self.in_use.len() < MAX_CONNECTIONS {
            return true;
        }
        let own = self.connections_of(login);
        let is_spare = |idle: &Idle| {
            idle.since.elapsed() > NEEDED_FOR || self.connections_of(idle.login) > own + 1
        };
        let oldest = (is_urgent || own == 0).then_some(0).filter(|_| !self.idle.is_empty());
        self.idle.iter().position(is_spare).or(oldest).map(|at| self.idle.remove(at)).is_some()
    }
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
    pool: &'a ConnectionPool,
    asked_at: Instant,
    is_renewal: bool,
    generation: u64,
    /// Its entry in [`State::in_use`], once it has one.
    login: Option<u64>,
    _permits: [Option<SemaphorePermit<'a>>; 2],
}

impl PoolPermit<'_> {
    fn occupy(&mut self, state: &mut State, login: u64) {
        state.in_use.push(*self.login.insert(login));
    }

    fn vacate(&mut self, state: &mut State) {
        let login = self.login.take();
        if let Some(at) = state.in_use.iter().position(|other| Some(*other) == login) {
            state.in_use.swap_remove(at);
            self.pool.released.notify_waiters();
        }
    }
}

impl Drop for PoolPermit<'_> {
    fn drop(&mut self) {
        let pool = self.pool;
        if self.login.is_some() {
            self.vacate(&mut pool.state.lock());
        }
    }
}

impl ConnectionPool {
    pub(super) fn new() -> Self {
        Self {
            permits: Semaphore::new(MAX_CONNECTIONS - 1),
            renewal_permit: Semaphore::new(1),
            scan_permits: Semaphore::new(MAX_SCANS),
            state: Mutex::default(),
            released: Notify::new(),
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
        let is_renewal = matches!(access, Access::Renew(_));
        let permit = tokio::select! {
            biased;
            permit = self.renewal_permit.acquire(), if is_renewal => permit,
            permit = self.permits.acquire() => permit,
        };
        PoolPermit {
            pool: self,
            asked_at,
            is_renewal,
            generation: 0,
            login: None,
            _permits: [scan, permit.ok()],
        }
    }

    /// Returns an idle connection and the time of its last answer, or else a new connection.
    pub(super) async fn take(
        &self,
        source: &Source,
        permit: &mut PoolPermit<'_>,
    ) -> sqlx::Result<(Box<dyn Connection>, Option<Instant>)> {
        let urgent_at = Instant::now() + MAX_WAIT_FOR_OWN;
        loop {
            let released = self.released.notified();
            permit.generation = *self.generation.borrow();
            {
                let state = &mut *self.state.lock();
                permit.vacate(state);
                if let Some(at) = state.idle.iter().rposition(|idle| idle.login == source.login) {
                    let Idle { connection, since, .. } = state.idle.remove(at);
                    permit.occupy(state, source.login);
                    return Ok((connection, Some(since)));
                }
                // Callers that have waited for a permit would otherwise time out one after the other.
                if let Some(failure) = &state.failure
                    && failure.login == source.login
                    && failure.at > permit.asked_at
                {
                    return Err(io::Error::new(failure.kind, failure.text.clone()).into());
                }
                if state.make_room(source.login, permit.is_renewal || Instant::now() >= urgent_at) {
                    permit.occupy(state, source.login);
                    break;
                }
            }
            let _ = timeout_at(urgent_at, released).await;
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
        mut permit: PoolPermit<'_>,
    ) {
        let state = &mut *self.state.lock();
        if permit.generation == *self.generation.borrow() {
            let idle = Idle { connection, login: source.login, since: Instant::now() };
            state.idle.push(idle);
        }
        permit.vacate(state);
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
