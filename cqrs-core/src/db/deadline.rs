//! Deadlines for the statements on the toolkit's own connections.
//!
//! They are short, so that a new connection is tried well within a lease. They grow with a statement's
//! size, and for a statement that has missed one, so that a slow link or a large table delays the work
//! and does not prevent it.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use fnv::FnvHashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::connection::Visitor;
use super::statement::key_of;
use super::{Cells, Connection, Dialect, Statement};
use crate::deadline::{answer_by, no_answer};

/// How long a server may take to answer a small statement, or to send the next row. The server in
/// turn ends a transaction of the toolkit's own whose client has been silent for this long.
pub(crate) const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);

/// The same for the first answer on a connection that has been idle. Nothing has been done on it
/// yet, so it is cheap to replace.
pub(crate) const FIRST_RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

/// The deadline for statements that read or create a whole table, and the most to which any other grows.
pub(super) const LONG_TIMEOUT: Duration = Duration::from_secs(60);

/// How long one statement waits for a lock. It is shorter than any deadline, so that the server
/// gives up first, and keeps no blocked session for a client that has gone.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// A statement gets one more second for each so many bytes that it sends. That is less than a broker's
/// call gets, since the server keeps a silent client's locks for as long.
const BYTES_PER_SECOND: usize = 256 << 10;

/// The time that a slow link needs to carry `bytes`.
pub(crate) fn time_to_send(bytes: usize) -> Duration {
    Duration::from_secs((bytes / BYTES_PER_SECOND) as u64)
}

pub(crate) fn timed_out(text: String) -> sqlx::Error {
    io::Error::new(io::ErrorKind::TimedOut, text).into()
}

pub(crate) fn is_timeout(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Io(error) if error.kind() == io::ErrorKind::TimedOut)
}

/// The largest statement that a server takes. It hangs up on a larger one, which would look like an
/// outage.
pub(crate) struct PacketLimit(AtomicUsize);

impl PacketLimit {
    pub(super) const OPTION: &str = "`max_allowed_packet`";

    pub(super) fn new() -> Self {
        Self(AtomicUsize::new(usize::MAX))
    }

    /// Asks the server for its limit, if it has one.
    pub(crate) async fn learn(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        if let Some(query) = db.dialect().server.and_then(|server| server.max_packet) {
            let limit = db.number(super::sql(query)).await?.and_then(|it| it.try_into().ok());
            self.0.store(limit.unwrap_or(usize::MAX), Ordering::Relaxed);
        }
        Ok(())
    }

    pub(crate) fn check(&self, statement: &Statement) -> sqlx::Result<()> {
        let (size, limit) = (statement.size(), self.0.load(Ordering::Relaxed));
        if size <= limit {
            return Ok(());
        }
        Err(sqlx::Error::InvalidArgument(format!(
            "a statement of {size} bytes is over the server's {} of {limit}",
            Self::OPTION
        )))
    }
}

/// How often each statement has missed its deadline since it was last quick. Each miss doubles it.
#[derive(Default)]
pub(super) struct MissedDeadlines(Mutex<FnvHashMap<u64, u32>>);

/// A connection whose statements each have a deadline.
pub(crate) struct TimedConnection {
    pub(super) inner: Box<dyn Connection>,
    pub(super) limits: Limits,
    /// Whether it is inside a transaction.
    pub(super) is_open: bool,
}

pub(super) struct Limits {
    /// The deadline of a small statement. `None` on SQLite, which has no server to lose.
    pub(super) timeout: Option<Duration>,
    pub(super) missed: Arc<MissedDeadlines>,
    pub(super) packet: Arc<PacketLimit>,
}

impl Limits {
    fn deadline(&self, key: u64, size: usize) -> Option<Duration> {
        let misses = self.missed.0.lock().get(&key).copied().unwrap_or(0);
        let grown = self.timeout?.saturating_mul(2_u32.saturating_pow(misses));
        Some(grown.min(LONG_TIMEOUT) + time_to_send(size))
    }

    /// Runs the statement `key`. Its deadline starts anew if `has_rows` has been set meanwhile.
    async fn run<T>(
        &self,
        key: u64,
        deadline: Option<Duration>,
        has_rows: &AtomicBool,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        let Some(deadline) = deadline else { return work.await };
        let started = Instant::now();
        let mut work = pin!(work);
        loop {
            if let Some(outcome) = answer_by(Instant::now() + deadline, work.as_mut()).await {
                if started.elapsed() < deadline / 4 {
                    self.missed.0.lock().remove(&key);
                }
                return outcome;
            }
            if !has_rows.swap(false, Ordering::Relaxed) {
                *self.missed.0.lock().entry(key).or_default() += 1;
                return Err(no_answer(deadline).into());
            }
        }
    }
}

impl TimedConnection {
    /// Returns the statement's key and deadline, and makes the server wait as long for its client.
    async fn prepare(&mut self, statement: &Statement) -> sqlx::Result<(u64, Option<Duration>)> {
        self.limits.packet.check(statement)?;
        let key = statement.key();
        let deadline = self.limits.deadline(key, statement.size());
        if let Some((server, longer)) = self.dialect().server.zip(deadline)
            && self.is_open
            && deadline > self.limits.timeout.max(Some(RESPONSE_TIMEOUT))
        {
            self.script(&(server.limits)(longer, LOCK_TIMEOUT)).await?;
        }
        Ok((key, deadline))
    }
}

#[async_trait]
impl Connection for TimedConnection {
    fn dialect(&self) -> &'static Dialect {
        self.inner.dialect()
    }

    async fn script(&mut self, text: &str) -> sqlx::Result<()> {
        let key = key_of(text);
        let deadline = self.limits.deadline(key, 0);
        self.limits.run(key, deadline, &false.into(), self.inner.script(text)).await
    }

    async fn has_row(&mut self, query: &'static str) -> sqlx::Result<bool> {
        let key = key_of(query);
        let deadline = self.limits.deadline(key, 0);
        self.limits.run(key, deadline, &false.into(), self.inner.has_row(query)).await
    }

    fn keeps_statements(&self) -> bool {
        self.inner.keeps_statements()
    }

    async fn change(&mut self, statement: Statement) -> sqlx::Result<u64> {
        let (key, deadline) = self.prepare(&statement).await?;
        self.limits.run(key, deadline, &false.into(), self.inner.change(statement)).await
    }

    async fn visit(&mut self, statement: Statement, visit: &mut Visitor<'_>) -> sqlx::Result<()> {
        let (key, deadline) = self.prepare(&statement).await?;
        let has_rows = AtomicBool::new(false);
        let mut note_and_visit = |row: &dyn Cells| {
            has_rows.store(true, Ordering::Relaxed);
            visit(row)
        };
        let rows = self.inner.visit(statement, &mut note_and_visit);
        self.limits.run(key, deadline, &has_rows, rows).await
    }
}
