//! The stack of savepoints in a unit, and whose turn it is to use the connection.

use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, watch};

use super::unit::{Control, Guard, Reader, Unit, misuse, too_late};
use super::{Store, commit};
use crate::bus::outbound::send::OutboundMessage;
use crate::bus::storage::{InboxKey, Level};
use crate::message::BusError;

type Turn = Arc<tokio::sync::Mutex<()>>;

/// The outermost level is the transaction itself. A nested one becomes a savepoint at its first
/// statement, and from then until its end it has its parent's turn.
pub(super) struct Savepoint {
    pub(super) unit: Arc<Unit>,
    parent: Option<Arc<Self>>,
    /// Held by a statement of this level, or by a level nested in it.
    turn: Turn,
    /// Held while this level waits for its parent's turn.
    entering: tokio::sync::Mutex<()>,
    stage: Mutex<Stage>,
}

enum Stage {
    Unused,
    Made(u32, #[expect(dead_code, reason = "it is only held")] OwnedMutexGuard<()>),
    Ended,
}

/// The right to run one statement. Unless it is [`finish`](Self::finish)ed well, the unit is in doubt.
pub(super) struct Checkout {
    pub(super) session: Guard,
    pub(super) unit: Arc<Unit>,
    pub(super) only_reads: bool,
    had_spare: bool,
    _turn: OwnedMutexGuard<()>,
}

impl Savepoint {
    pub(super) fn outermost(store: Arc<Store>) -> Arc<Self> {
        let unit = Unit {
            store,
            session: Arc::default(),
            state: Mutex::default(),
            reader: watch::Sender::new(None),
        };
        Self::new(Arc::new(unit), None)
    }

    fn new(unit: Arc<Unit>, parent: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self {
            unit,
            parent,
            turn: Turn::default(),
            entering: tokio::sync::Mutex::default(),
            stage: Mutex::new(Stage::Unused),
        })
    }

    /// This level and those around it, innermost first.
    fn path(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |level| level.parent.as_deref())
    }

    pub(super) fn has_ended(&self) -> bool {
        self.path().any(|level| matches!(*level.stage.lock(), Stage::Ended))
    }

    pub(super) async fn check_out(&self) -> Result<Checkout, BusError> {
        let turn = self.wait_for_turn().await?;
        let session = self.unit.ready().await?;
        if self.has_ended() {
            return Err(too_late());
        }
        let mut state = self.unit.state.lock();
        (state.is_in_doubt, state.statements) = (true, state.statements + 1);
        let (unit, had_spare) = (Arc::clone(&self.unit), std::mem::take(&mut state.has_spare));
        Ok(Checkout { session, unit, only_reads: false, had_spare, _turn: turn })
    }

    /// Whoever has the turn may be a future that nobody polls until this one ends.
    async fn wait_for_turn(&self) -> Result<OwnedMutexGuard<()>, BusError> {
        if self.has_ended() {
            return Err(too_late());
        }
        let mut turn = pin!(async {
            for level in self.path().collect::<Vec<&Self>>().into_iter().rev() {
                level.make().await;
            }
            Arc::clone(&self.turn).lock_owned().await
        });
        let (mut reader, patience) = (self.unit.reader.subscribe(), self.unit.store.pool.patience);
        let own = Some(Reader::current());
        loop {
            let before = self.unit.state.lock().statements;
            tokio::select! {
                biased;
                turn = &mut turn => return Ok(turn),
                true = async { reader.wait_for(|reader| *reader == own).await.is_ok() } => {
                    return Err(misuse("`Tx` was used while one of its streams of rows is open; drop the stream first, or use `fetch_all`"));
                }
                () = tokio::time::sleep(patience) => {}
            }
            if before > 0 && before == self.unit.state.lock().statements {
                return Err(misuse(&format!(
                    "a stream, a statement or a nested command has kept `Tx` for more than the pool's `acquire_timeout` of {patience:?}; \
                     let it end first: one in a buffered stream does not run during the loop's body"
                )));
            }
        }
    }

    async fn make(&self) {
        let is_unused = || matches!(*self.stage.lock(), Stage::Unused);
        let Some(parent) = self.parent.as_ref().filter(|_| is_unused()) else { return };
        let _entering = self.entering.lock().await;
        if !is_unused() {
            return;
        }
        let turn = Arc::clone(&parent.turn).lock_owned().await;
        if parent.has_ended() {
            return;
        }
        let mut stage = self.stage.lock();
        if matches!(*stage, Stage::Unused) {
            let mut state = self.unit.state.lock();
            state.last_savepoint += 1;
            let number: u32 = state.last_savepoint;
            if !std::mem::take(&mut state.has_spare) {
                state.queued.push((Control::Make, number));
            }
            *stage = Stage::Made(number, turn);
        }
    }

    /// Fails if a task or a future that the handler left behind is still using the level.
    fn check_is_idle(&self) -> Result<(), BusError> {
        match self.turn.try_lock() {
            Ok(_) => Ok(()),
            Err(_) => Err(misuse(
                "a handler returned while a statement or a nested command was still using its `Tx`; await those first",
            )),
        }
    }

    /// Ends the level, and tells whether it had not ended before.
    fn end(&self, control: Control) -> bool {
        let is_inside_ended = self.parent.as_ref().is_some_and(|parent| parent.has_ended());
        // The parent's turn is given up only once the statement is queued.
        let stage: Stage = std::mem::replace(&mut self.stage.lock(), Stage::Ended);
        if let (Stage::Made(number, _), false) = (&stage, is_inside_ended) {
            let queued = &mut self.unit.state.lock().queued;
            let is_made = !queued.contains(&(Control::Make, *number));
            if control == Control::RollBack {
                queued.retain(|(_, other)| other < number);
            }
            if is_made || control == Control::Release {
                queued.push((control, *number));
            }
        }
        !matches!(stage, Stage::Ended)
    }
}

impl Checkout {
    pub(super) fn finish<T>(&self, outcome: &sqlx::Result<T>) {
        let mut state = self.unit.state.lock();
        match outcome {
            Ok(_) => {
                (state.is_in_doubt, state.has_spare) = (false, self.had_spare && self.only_reads)
            }
            Err(error) => {
                state.has_lost_race |= (self.unit.dialect().is_conflict)(error);
                state.first_error.get_or_insert_with(|| self.unit.store.pool.source.explain(error));
            }
        }
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        self.unit.reader.send_if_modified(|reader| reader.take().is_some());
    }
}

#[async_trait]
impl Level for Savepoint {
    fn nest(self: Arc<Self>) -> Arc<dyn Level> {
        Self::new(Arc::clone(&self.unit), Some(self))
    }

    fn keep(&self) -> Result<(), BusError> {
        self.check_is_idle()?;
        self.end(Control::Release);
        Ok(())
    }

    fn undo(&self) {
        if self.end(Control::RollBack) && self.parent.is_none() {
            commit::roll_back_soon(&self.unit);
        }
    }

    fn want(&self) {
        self.unit.state.lock().is_wanted = true;
    }

    fn is_wanted(&self) -> bool {
        self.unit.state.lock().is_wanted
    }

    fn has_lost_race(&self) -> bool {
        self.unit.state.lock().has_lost_race
    }

    fn can_take_keys(&self) -> bool {
        // With MariaDB's snapshot isolation, a conflict on a key would end the whole transaction.
        !self.unit.dialect().is_mysql || self.unit.store.sees_renewals.get() != Some(&false)
    }

    fn after_commit(&self, news: &watch::Sender<()>) {
        self.unit.state.lock().news = Some(news.clone());
    }

    fn expect(&self, tickets: Vec<InboxKey>) {
        self.unit.state.lock().tickets = tickets;
    }

    fn withdraw(&self, places: Vec<usize>) {
        self.unit.state.lock().withdrawn = places;
    }

    fn repeats(&self) -> Vec<usize> {
        self.unit.state.lock().repeats.clone()
    }

    fn seal(&self, has_sends: bool) -> Result<bool, BusError> {
        self.check_is_idle()?;
        // A statement that was dropped may have left the transaction beginning.
        let is_busy = self.unit.session.try_lock().is_err();
        let has_transaction = {
            let state = self.unit.state.lock();
            is_busy || state.is_begun || (state.is_wanted && has_sends)
        };
        self.end(Control::Release);
        Ok(has_transaction)
    }

    async fn commit(
        &self,
        sends: &mut Vec<OutboundMessage>,
        takes_keys: bool,
    ) -> Result<(), BusError> {
        commit::commit(&self.unit, sends, takes_keys).await
    }
}
