//! One run of a message that is a job, or has a key of `Replace`: whether it may begin, and what it
//! holds while it lasts.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, try_join_all};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::record::{Ending, JobName, JobState, KeyUpdate, NoteName, NoteWrite};
use super::workflows::Follower;
use super::{Jobs, ReadAhead, store_failed};
use crate::clock::later;
use crate::codec::{Packet, header};
use crate::message::text::ascii_json;
use crate::message::{
    BusError, ErrorKind, JobSignals, MessageId, MessageType, Reply, Unrecoverable,
};
use crate::transport::{TransportResult, units};

/// The most bytes of JSON in a job's result.
pub(crate) const MAX_RESULT_BYTES: usize = 1 << 20;

/// A job whose `Expires` is this near is marked as running before it starts. Otherwise somebody could
/// find it expired while it runs.
const NEAR_DEADLINE: Duration = Duration::from_secs(2);

/// What a message's headers say about the conditions under which it may run.
#[derive(Clone)]
pub(crate) struct Ticket {
    pub(crate) id: MessageId,
    pub(crate) job: Option<JobName>,
    pub(crate) key: Option<String>,
    pub(crate) start_by: Option<i64>,
    pub(crate) follower: Option<Arc<Follower>>,
}

impl Ticket {
    const HEADERS: [&str; 4] = [header::JOB, header::REPLACE, header::EXPIRES, header::FOLLOWER];

    /// `None` for a message that has no such conditions.
    pub(crate) fn of(packet: &Packet, id: MessageId) -> Option<Self> {
        let job = packet.header(header::JOB).and_then(|name| name.parse().ok());
        let key = packet.header(header::REPLACE).map(str::to_owned);
        let start_by = packet.header(header::EXPIRES).and_then(|time| time.parse().ok());
        (job.is_some() || key.is_some() || start_by.is_some()).then(|| Self {
            id,
            job,
            key,
            start_by,
            follower: packet
                .header(header::FOLLOWER)
                .and_then(|json| serde_json::from_str(json).map(Arc::new).ok()),
        })
    }

    /// Makes the packet a plain message, as it has to be in a failure store.
    pub(crate) fn remove_from(packet: &mut Packet) {
        Self::HEADERS.iter().for_each(|name| drop(packet.headers.remove(*name)));
    }

    pub(crate) fn needs_store(&self) -> bool {
        self.job.is_some() || self.key.is_some()
    }

    pub(crate) fn is_late(&self, now: i64) -> bool {
        self.start_by.is_some_and(|time| now >= time)
    }
}

/// Whether a delivered message may run.
pub(crate) enum Admission {
    Run(RunGuard),
    /// Another message with its key is running.
    Wait,
    /// It is not to run, and its job is to end in this way.
    Drop(Ending),
    /// Its job has ended.
    Ended(Ending),
    /// The store knows nothing of it.
    Unknown,
}

/// The state of a run, which its handler, its unit of work and the [`watcher`](super::watcher) share.
pub(crate) struct JobRun {
    pub(super) jobs: Arc<Jobs>,
    pub(crate) job: Option<JobName>,
    follower: Option<Arc<Follower>>,
    /// The key of `Replace`, and the text of this run's lock on it.
    lock: Option<(String, String)>,
    pub(super) ty: &'static MessageType,
    pub(super) lease: Duration,
    pub(super) began: Instant,
    pub(super) cancelled: CancellationToken,
    pub(super) state: Mutex<RunState>,
}

#[derive(Default)]
pub(super) struct RunState {
    /// When the run's notes were last written. `None` if they have yet to be.
    pub(super) marked_at: Option<Instant>,
    is_released: bool,
    /// Whether the job's record has a deadline, against which a note has to show that it has started.
    has_deadline: bool,
    result: Option<Arc<str>>,
    /// How long the run took, once its handlers have returned.
    pub(super) handled_in: Option<Duration>,
    /// Whether the handler's unit of work has ended the job.
    pub(super) has_committed: bool,
}

impl Jobs {
    /// Decides whether a message may run. Its notes are written before its record and its key are read,
    /// and those who end a waiting job read them in the other order. So one of the two sees the other.
    pub(crate) async fn admit(
        self: &Arc<Self>,
        ticket: &Ticket,
        ty: &'static MessageType,
        lease: Duration,
        is_repeat: bool,
        mut ahead: Option<ReadAhead>,
    ) -> TransportResult<Admission> {
        let has_started = match ticket.job.filter(|_| ticket.is_late(self.now())) {
            Some(job) => self.notes.submit(NoteName::Run(job)).await?.is_some(),
            None => false,
        };
        let is_expired = || ticket.is_late(self.now()) && !has_started;
        if is_expired() {
            return Ok(Admission::Drop(Ending::expired()));
        }
        if let Some(refusal) = self.check_key(ticket, false).await? {
            return Ok(refusal);
        }

        let lock = ticket.key.clone().map(|key| (key, MessageId::generate().to_string()));
        let run = RunGuard::new(JobRun {
            follower: ticket.follower.clone(),
            lock,
            ..self.new_run(ticket.job, ty, lease)
        });
        if let Some(lock) = run.lock_write(lease)
            && !self.note_writes.submit(lock).await?
        {
            run.state.lock().is_released = true;
            return Ok(Admission::Wait);
        }
        // A mark would double the cost of jobs that end before anybody could see it.
        let is_near_deadline = ticket.is_late(later(self.now(), NEAR_DEADLINE));
        if is_repeat || is_near_deadline || ticket.key.is_some() || !self.watcher.is_quick(self, ty)
        {
            run.mark().await?;
            ahead = None;
        }
        self.watch(&run);

        if is_expired() {
            return Ok(Admission::Drop(Ending::expired()));
        }
        if OptionFuture::from(ahead.map(ReadAhead::finds_open)).await == Some(true) {
            run.state.lock().has_deadline = ticket.start_by.is_some();
        } else if let Some(job) = ticket.job {
            let Some(record) = self.records.submit(job).await? else {
                return Ok(Admission::Unknown);
            };
            if let Some((ending, _)) = record.end {
                run.handlers_end();
                return Ok(Admission::Ended(ending));
            }
            run.state.lock().has_deadline = record.details.start_by.is_some();
        }
        Ok(self.check_key(ticket, true).await?.unwrap_or(Admission::Run(run)))
    }

    fn new_run(
        self: &Arc<Self>,
        job: Option<JobName>,
        ty: &'static MessageType,
        lease: Duration,
    ) -> JobRun {
        JobRun {
            jobs: Arc::clone(self),
            job,
            follower: None,
            lock: None,
            ty,
            lease,
            began: Instant::now(),
            cancelled: CancellationToken::new(),
            state: Mutex::default(),
        }
    }

    /// Shows a workflow's job as running, if a worker has the instance for long enough for anybody to see it.
    pub(crate) fn run_instance(
        self: &Arc<Self>,
        id: MessageId,
        ty: &'static MessageType,
        lease: Duration,
    ) -> RunGuard {
        let run = RunGuard::new(self.new_run(Some(JobName::of(id)), ty, lease));
        if !self.does_io() {
            drop(run.mark());
        }
        self.watch(&run);
        run
    }

    /// Returns why the message's key keeps it from running, if it does. If it `is_starting`, the key's
    /// longest wait begins anew.
    async fn check_key(
        &self,
        ticket: &Ticket,
        is_starting: bool,
    ) -> TransportResult<Option<Admission>> {
        let Some(key) = &ticket.key else { return Ok(None) };
        match self.keys.submit(key.clone()).await? {
            None => return Ok(Some(Admission::Unknown)),
            Some(state) if !state.admits(ticket.id) => {
                return Ok(Some(Admission::Drop(Ending::replaced())));
            }
            Some(state)
                if is_starting && (state.overdue.is_some() || state.overdue_at.is_some()) =>
            {
                let started = KeyUpdate { key: key.clone(), id: ticket.id, has_ended: false };
                self.key_updates.submit(started).await?;
            }
            Some(_) => {}
        }
        Ok(None)
    }

    /// How the job has ended, if it has.
    pub(crate) async fn ending_of(&self, job: JobName) -> TransportResult<Option<Ending>> {
        Ok(self.records.submit(job).await?.and_then(|record| Some(record.end?.0)))
    }

    /// Fails the job, and frees the key, of a message that its transport has refused for good.
    #[cfg(feature = "_sql")]
    pub(crate) async fn end_unsent(
        &self,
        packet: &Packet,
        error: &crate::transport::TransportError,
    ) -> TransportResult<()> {
        let id = packet.header(header::ID).and_then(|id| id.parse().ok());
        let Some(Ticket { id, job, key, follower, .. }) = id.and_then(|id| Ticket::of(packet, id))
        else {
            return Ok(());
        };
        if let Some(job) = job {
            let why = format!("its transport has refused it: {error}");
            self.end(job, Ending::because(JobState::Failed, &why).followed_by(follower.as_ref()))
                .await?;
        }
        try_join_all(key.map(|key| self.free_key(key, id))).await.map(drop)
    }

    /// Frees the key of a message that will not run again, unless another has taken it.
    pub(crate) async fn free_key(&self, key: String, id: MessageId) -> TransportResult<()> {
        self.key_updates.submit(KeyUpdate { key, id, has_ended: true }).await
    }
}

impl JobRun {
    fn lock_write(&self, lease: Duration) -> Option<NoteWrite> {
        let (key, text) = self.lock.clone()?;
        Some(NoteWrite { name: NoteName::Lock(key), text, lease, lifetime: lease })
    }

    /// Writes the run's notes, unless it has been released. Their order among other writes is fixed
    /// before this returns.
    fn write_notes(
        &self,
        state: &RunState,
        lease: Duration,
        lifetime: Duration,
    ) -> impl Future<Output = TransportResult<()>> + use<> {
        let mark =
            |job| NoteWrite { name: NoteName::Run(job), text: String::new(), lease, lifetime };
        let writes = self.job.map(mark).into_iter().chain(self.lock_write(lease));
        let writes = writes.filter(|_| !state.is_released);
        let all = try_join_all(writes.map(|write| self.jobs.note_writes.submit(write)));
        async { all.await.map(drop) }
    }

    /// Shows the job as running, and holds its key, for one more lease.
    pub(super) fn mark(&self) -> impl Future<Output = TransportResult<()>> + use<> {
        let state = &mut *self.state.lock();
        state.marked_at = Some(Instant::now());
        self.write_notes(state, self.lease, self.lease.max(self.jobs.config.retention.jobs))
    }

    /// Gives up the run's notes. With `may_return`, the job has not ended, and may run again.
    pub(crate) fn release(
        &self,
        may_return: bool,
    ) -> impl Future<Output = TransportResult<()>> + use<> {
        let state = &mut *self.state.lock();
        let keeps_mark = may_return && state.has_deadline && !state.has_committed;
        state.is_released |= state.marked_at.is_none() && self.lock.is_none() && !keeps_mark;
        let lifetime = if keeps_mark { units::MAX_DURATION } else { Duration::ZERO };
        let written = self.write_notes(state, Duration::ZERO, lifetime);
        state.is_released = true;
        written
    }

    /// Keeps what the handler has returned, for the job's record.
    pub(crate) fn set_result(&self, reply: &Reply) -> Result<(), BusError> {
        let encoded = match self.ty.output_json.filter(|_| self.ty.result.is_some()) {
            Some(encode) => encode(reply.any_output()).map_err(|error| error.to_string()),
            None => Ok(b"null".to_vec()),
        };
        let checked = encoded.and_then(|json| match json.len() {
            0..=MAX_RESULT_BYTES => String::from_utf8(json).map_err(|error| error.to_string()),
            size => Err(format!(
                "it takes {size} bytes of JSON, and the limit is {MAX_RESULT_BYTES}; store it elsewhere, and return its name"
            )),
        });
        let json = checked.map_err(|why| {
            let what = format!("cannot keep the result of `{}`", self.ty.name());
            BusError::caused(ErrorKind::Codec, what, Unrecoverable::new(why))
        })?;
        self.state.lock().result = Some(ascii_json(json).into());
        Ok(())
    }

    /// Notes that the run's handlers have returned.
    pub(crate) fn handlers_end(&self) {
        self.state.lock().handled_in = Some(self.began.elapsed());
    }

    pub(crate) fn has_result(&self) -> bool {
        self.state.lock().result.is_some()
    }

    /// The ending of a job that has succeeded.
    pub(crate) fn success(&self) -> Ending {
        Ending::succeeded(self.state.lock().result.clone().unwrap_or_else(|| "null".into()))
            .followed_by(self.follower.as_ref())
    }

    pub(crate) fn has_committed(&self) -> bool {
        self.state.lock().has_committed
    }

    pub(crate) fn jobs(&self) -> &Arc<Jobs> {
        &self.jobs
    }

    /// Tells the handler that the job has ended in this way.
    pub(super) fn hear(&self, state: JobState) {
        if state != JobState::Succeeded {
            self.cancelled.cancel();
        }
    }
}

impl JobSignals for JobRun {
    fn cancelled(&self) -> &CancellationToken {
        &self.cancelled
    }

    fn report(&self, json: String) -> BoxFuture<'static, Result<(), BusError>> {
        let written = self.job.map(|job| {
            let (name, lifetime) = (NoteName::Progress(job), self.jobs.config.retention.jobs);
            let text = ascii_json(json);
            self.jobs.note_writes.submit(NoteWrite { name, text, lease: Duration::ZERO, lifetime })
        });
        Box::pin(async { try_join_all(written).await.map(drop).map_err(store_failed) })
    }
}

/// Ends a run when it is dropped. The handler's `Context` may keep the [`JobRun`] for longer.
pub(crate) struct RunGuard(Arc<JobRun>);

impl RunGuard {
    fn new(run: JobRun) -> Self {
        Self(Arc::new(run))
    }
}

impl Deref for RunGuard {
    type Target = Arc<JobRun>;

    fn deref(&self) -> &Arc<JobRun> {
        &self.0
    }
}

impl Drop for RunGuard {
    fn drop(&mut self) {
        self.jobs.watcher.forget(self);
        if !self.state.lock().is_released {
            drop(self.release(true));
        }
    }
}
