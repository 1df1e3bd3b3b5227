//! Deals with the failures that are not a message's fault: they count as no attempt.
//!
//! While the app's database is away, the messages that need it wait, and the others go on.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::attempt::{Attempt, Interrupted};
use super::error::AttemptError;
use super::slots::Slot;
use crate::bus::Handler;
use crate::codec::History;
use crate::message::Interruption;
use crate::message::markers::{self, RetryAdvice};
use crate::message::text::{clip, printable};
use crate::transport::{Verdict, unknown_outcome_backoff};
use crate::worker::LOG;

/// How long a message waits for the database before it goes back to its queue, where a worker that
/// can reach the database may find it.
const WAIT_FOR_DATABASE: Duration = Duration::from_secs(5);

/// The bounds on the delay after an interruption. The upper one is for the database only: a handler
/// whose messages could not be sent has run to its end, and should not do that too often.
const MIN_DELAY: Duration = Duration::from_millis(50);
const MAX_DELAY: Duration = Duration::from_secs(10);

/// The handlers that have failed to begin a transaction. Their parameters do not tell, since a nested
/// command may be what takes `Tx`.
#[derive(Default)]
pub(crate) struct DatabaseUsers(Mutex<HashSet<Arc<str>>>);

impl Attempt<'_> {
    /// Waits while the database is away, if one of the handlers is known to need it.
    pub(super) async fn wait_for_database(
        &self,
        handlers: &[Arc<Handler>],
        slot: &Slot,
    ) -> Result<(), Interrupted> {
        let Some(database) = &self.context.app.database else { return Ok(()) };
        let needs_it = |it: &Arc<Handler>| self.context.database_users.0.lock().contains(&it.name);
        if !database.is_away() || !handlers.iter().any(needs_it) {
            return Ok(());
        }
        self.wait_while_database_is_away(slot).await
    }

    pub(super) async fn wait_while_database_is_away(&self, slot: &Slot) -> Result<(), Interrupted> {
        let app = &self.context.app;
        let database = app.database.as_ref().or_else(|| app.jobs.as_ref()?.database());
        let Some(database) = database.filter(|database| database.is_away()) else { return Ok(()) };
        let counted = self.message.wait_for_permit();
        slot.park(self.message.packet.size());
        let is_back = tokio::time::timeout(WAIT_FOR_DATABASE, database.until_back());
        self.unless_stopped(is_back).await?.map_err(|_| Interrupted)?;
        drop(counted);
        slot.resume().await;
        Ok(())
    }

    /// Whether these errors, with which the attempt has failed, are not the message's fault.
    pub(super) fn is_excused(&self, errors: &[AttemptError]) -> bool {
        // Nothing has run, or the message has crashed a process.
        !errors.iter().all(|error| error.is_undeliverable)
            && !self.history.suspect
            && self.is_excused_by(self.interruption, errors)
    }

    pub(super) fn is_excused_by(
        &self,
        interruption: Option<Interruption>,
        errors: &[AttemptError],
    ) -> bool {
        let is_away = self.context.app.database.as_ref().is_some_and(|it| it.is_away());
        let may_come_from_pool = |error: &AttemptError| {
            error.advice != Some(RetryAdvice::Never) && error.deferral().is_none()
        };
        match interruption {
            _ if self.message.lost.is_cancelled() => true,
            Some(Interruption::TransactionLost) => {
                is_away || self.history.interruptions < Interruption::MAX_LOST
            }
            Some(_) => true,
            None => is_away && errors.iter().any(may_come_from_pool),
        }
    }

    /// Puts the message back with no attempt counted.
    pub(super) fn put_back(mut self, errors: &[AttemptError]) {
        let queue = Arc::clone(self.origin_queue());
        let handlers = || errors.iter().filter_map(|error| error.handler.as_ref());
        if self.interruption == Some(Interruption::NoTransaction) {
            let names = handlers().map(|handler| Arc::clone(&handler.name));
            self.context.database_users.0.lock().extend(names);
            // The outage has been logged. Without progress to store, the message keeps its place.
            let stored = History::from_packet(&self.message.packet);
            if stored.done == self.history.done && stored.parts_done == self.history.parts_done {
                return;
            }
        }
        let count = self.history.interruptions.saturating_add(1);
        self.history.interruptions = count;
        let policy = handlers().fold(queue.settings.retry_policy, |all, it| all.with(&it.retry));
        let usual = policy.delay(count).max(MIN_DELAY);
        let delay = match self.interruption {
            Some(Interruption::NotSent) => usual,
            Some(Interruption::MaybeSent) => usual.max(unknown_outcome_backoff(count)),
            _ => usual.min(MAX_DELAY),
        };
        let info = self.info();
        let causes = errors.first().map(|first| markers::causes(&*first.error)).unwrap_or_default();
        tracing::warn!(
            target: LOG,
            name = %printable(&info.name),
            id = %info.id,
            transport = &*queue.name,
            error = %printable(&clip(&causes.join(": "), queue.settings.max_error_size)),
            retry_in = ?delay,
            "was interrupted, and runs again with no attempt counted"
        );
        let headers = self.history.headers(&self.message.packet);
        self.message.settle(Verdict::Retry { headers, delay });
    }
}
