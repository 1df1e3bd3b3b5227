//! Ends jobs in the commit of their handler's unit of work, so that a result commits with its writes.

use std::sync::Arc;

use parking_lot::Mutex;

use super::record::{Ending, JobName};
use super::{JobRun, Jobs};
use crate::message::{BusError, CausationChain, ErrorKind, Interruption};
use crate::transaction::Participant;
#[cfg(feature = "_sql")]
use {
    super::store::RequestFreeze,
    crate::{db::Connection, transaction::database::Transaction},
};

/// The jobs of one unit of work: one, or those in a batch. If one has ended, the unit rolls back.
///
/// A unit that writes nothing has no transaction. Its worker ends the jobs afterwards, together with
/// others.
pub(crate) struct JobEnding {
    jobs: Arc<Jobs>,
    runs: Vec<Arc<JobRun>>,
    /// All messages that the unit handles, jobs or not.
    messages: Vec<Arc<CausationChain>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    written: Vec<(JobName, Ending)>,
    #[cfg(feature = "_sql")]
    /// It is held until the commit.
    _freeze: Option<RequestFreeze>,
}

impl JobEnding {
    /// `None` if none of the runs is a job's.
    pub(crate) fn new(
        mut runs: Vec<Arc<JobRun>>,
        messages: Vec<Arc<CausationChain>>,
    ) -> Option<Self> {
        runs.retain(|run| run.job.is_some());
        let jobs = Arc::clone(runs.first()?.jobs());
        Some(Self { jobs, runs, messages, state: Mutex::default() })
    }

    pub(crate) fn jobs(&self) -> &Arc<Jobs> {
        &self.jobs
    }

    fn endings(&self) -> Vec<(JobName, Ending)> {
        self.runs.iter().filter_map(|run| Some((run.job?, run.success()))).collect()
    }

    /// Those that have not ended go back to their queue with no attempt counted.
    fn refusal(&self) -> BusError {
        self.interrupted(Interruption::HandledElsewhere);
        let text = "a job was cancelled or has ended elsewhere, so this run is rolled back";
        BusError::new(ErrorKind::Cancelled, text)
    }
}

#[async_trait::async_trait]
impl Participant for JobEnding {
    fn after_validation(&self) -> Result<(), BusError> {
        if let Some(store) = self.jobs.store().memory() {
            let endings = self.endings();
            if !store.end_all(&endings, self.jobs.now()) {
                return Err(self.refusal());
            }
            self.state.lock().written = endings;
        }
        Ok(())
    }

    #[cfg(feature = "_sql")]
    async fn before_commit(
        &self,
        transaction: &Transaction,
        db: &mut dyn Connection,
    ) -> Result<(), BusError> {
        let Some(store) = self.jobs.store().sql() else { return Ok(()) };
        let freeze = store.freeze_requests().await.map_err(|error| {
            self.interrupted(Interruption::TransactionLost);
            super::store_failed(error)
        })?;
        let written = self.endings();
        let ended = store.end_in(db, &written, &freeze, self.jobs.now()).await;
        if !ended.map_err(|error| transaction.failed("cannot end a job", &error))? {
            return Err(self.refusal());
        }
        *self.state.lock() = State { written, _freeze: Some(freeze) };
        Ok(())
    }

    fn interrupted(&self, cause: Interruption) {
        self.messages.iter().for_each(|message| message.interrupt(cause));
    }

    fn after_commit(&self) {
        let written = std::mem::take(&mut *self.state.lock()).written;
        for (run, (name, ending)) in self.runs.iter().zip(written) {
            run.state.lock().has_committed = true;
            self.jobs.tell_ended(name, ending);
        }
    }
}
