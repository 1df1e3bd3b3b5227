//! Whether the app's database is away. While it is, workers hold back the messages that need it.
//!
//! A transaction that cannot begin starts an outage. One that breaks later only raises a doubt, since
//! its handler may have caused that. A worker's monitor then probes until a transaction can write.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::leases::Reaper;
use super::{AppDatabase, Transaction, commit};
use crate::LOG;
use crate::backoff::Backoff;
use crate::db::{Access, Connection, RESPONSE_TIMEOUT, transact};
use crate::deadline::within;
use crate::message::BusError;
use crate::stall::Stall;
use crate::transport::{TransportError, io};

const PROBE_BACKOFF: Backoff =
    Backoff::new(Duration::from_millis(100), Duration::from_secs(2)).with_jitter(0.2);

/// How often a worker checks that its connections still lead to the primary.
const CHECK_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Availability {
    outage: watch::Sender<Option<Stall>>,
    doubted: Notify,
    /// How many workers are monitoring. Without one, nothing would end an outage, so none begins.
    monitors: AtomicUsize,
}

impl Availability {
    pub(super) fn note_away(&self, error: &dyn Display) {
        if self.monitors.load(Ordering::Acquire) == 0 {
            return;
        }
        self.outage.send_modify(|outage| {
            let since = outage.as_ref().map(|outage| outage.since).unwrap_or_else(|| {
                tracing::error!(target: LOG, %error, "the database is away; the messages that need it wait");
                Instant::now()
            });
            let what = "the database has been away".to_owned();
            *outage = Some(Stall::blocked(what, error.to_string(), since));
        });
        self.doubt();
    }

    pub(super) fn doubt(&self) {
        self.doubted.notify_one();
    }

    pub(super) fn stall(&self) -> Option<Stall> {
        self.outage.borrow().clone()
    }
}

/// Counts as a monitor until it is dropped.
struct Monitoring<'a>(&'a Availability);

impl Drop for Monitoring<'_> {
    fn drop(&mut self) {
        if self.0.monitors.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.outage.send_replace(None);
        }
    }
}

impl AppDatabase {
    pub(crate) fn is_away(&self) -> bool {
        self.availability.outage.borrow().is_some()
    }

    pub(crate) async fn until_back(&self) {
        let _ = self.availability.outage.subscribe().wait_for(Option::is_none).await;
    }

    /// Tracks outages, and ends the transactions of frozen processes, for as long as it is polled.
    pub(crate) async fn monitor(self: &Arc<Self>) {
        self.availability.monitors.fetch_add(1, Ordering::AcqRel);
        let _monitoring = Monitoring(&self.availability);
        tokio::join!(
            self.probe_when_doubted(),
            self.check_periodically(),
            self.reap_periodically()
        );
    }

    async fn probe_when_doubted(self: &Arc<Self>) {
        let availability = &self.availability;
        loop {
            availability.doubted.notified().await;
            for delay in PROBE_BACKOFF.delays() {
                sleep(delay).await;
                let Err(error) = self.probe().await else { break };
                availability.note_away(&error);
            }
            if availability.outage.send_replace(None).is_some() {
                tracing::warn!(target: LOG, "the database is back");
            }
        }
    }

    /// Does what a unit of work does: begins a transaction on one of the app's connections, and writes.
    async fn probe(self: &Arc<Self>) -> Result<(), BusError> {
        let mut transaction = Transaction::new(self, &[]);
        transaction.is_probe = true;
        let transaction = Arc::new(transaction);
        let mut written = Ok(());
        if let Some(session) = &mut *transaction.ready().await? {
            let write = session.script("DELETE FROM cqrs_shared WHERE name = ''");
            written = match within(RESPONSE_TIMEOUT, write).await {
                Err(error) if transaction.dialect().is_outage(&error) => {
                    Err(transaction.failed("cannot write", &error))
                }
                _ => Ok(()),
            };
        }
        commit::roll_back(&transaction).await;
        written
    }

    /// Notices an outage or a switchover even while no handler begins a transaction. Connections that
    /// only read would otherwise stay with the old primary.
    async fn check_periodically(&self) {
        let pool = &self.pool.source.pool;
        while self.pool.source.dialect.server.is_some() {
            sleep(CHECK_INTERVAL).await;
            match self.is_read_only().await {
                Ok(true) => pool.discard_all(),
                Err(error) if pool.is_unreachable() => self.availability.note_away(&error),
                _ => {}
            }
        }
    }

    /// Asks the server, on one of the toolkit's own connections, whether it refuses writes.
    pub(super) async fn is_read_only(&self) -> Result<bool, TransportError> {
        let Some(server) = self.pool.source.dialect.server else { return Ok(false) };
        let sessions = Arc::clone(&self.sessions);
        io::run(
            async move { transact!(sessions, Access::Read, |db| db.has_row(server.is_read_only)) },
        )
        .await
    }

    async fn reap_periodically(&self) {
        let Some(mut reaper) = self.leases.as_ref().map(Reaper::new) else { return };
        loop {
            if let Err(error) = reaper.pass().await {
                tracing::debug!(target: LOG, %error, "cannot look for the transactions of frozen processes; trying again later");
            }
            sleep(reaper.interval()).await;
        }
    }
}
