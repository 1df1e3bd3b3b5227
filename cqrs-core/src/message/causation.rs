//! One message's place in a chain of causes: its ids, and the guard against endless chains.

use std::any::TypeId;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use tokio_util::sync::CancellationToken;

use super::descriptor::TypeKey;
use super::text::bare_name;
use super::trace_context::TraceContext;
use super::{BusError, ErrorKind, Interruption, JobSignals, MessageId};
use crate::memory::Pool;

/// A cycle that branches fills memory long before it gets deep. So a chain also ends when this
/// many messages per allowed level have been left waiting by causes of their own type.
const REPEATS_PER_LEVEL: usize = 1000;

/// Chains no longer than this are not searched for repeats.
const SHORT_CHAIN: u32 = 8;

thread_local!(static SPARES: Pool<Arc<CausationChain>> = const { Pool::new() });

/// How a message came from a transport.
pub(crate) struct Received {
    pub(crate) id: MessageId,
    pub(crate) correlation_id: MessageId,
    pub(crate) causation_id: Option<MessageId>,
    pub(crate) transport: Arc<str>,
    pub(crate) attempt: u32,
    pub(crate) shutdown: CancellationToken,
    pub(crate) lease_lost: CancellationToken,
}

/// A cycle that was found to be endless.
struct Runaway {
    members: Vec<TypeId>,
    error: BusError,
}

/// A link in a chain of messages, each of which has caused the next.
///
/// Every raised event has one, so it is small, and the rest is made when somebody asks for it.
pub(crate) struct CausationChain {
    subject: TypeKey,
    cause: Option<Arc<Self>>,
    details: OnceLock<Box<Details>>,
    depth: u32,
    /// False for links that only hold messages together: a batch, or a service's constructor.
    pub(crate) is_message: bool,
    /// Set from the moment at which a unit that handles this message can no longer roll back.
    committing: AtomicBool,
    /// Set when deduplication has dropped the message.
    is_duplicate: AtomicBool,
}

/// A reference to a link. If it is the last, the link and its causes are kept for
/// [`CausationChain::shared`].
#[derive(Clone)]
pub(crate) struct Link(pub(crate) Arc<CausationChain>);

impl Deref for Link {
    type Target = Arc<CausationChain>;

    #[inline(always)]
    fn deref(&self) -> &Arc<CausationChain> {
        &self.0
    }
}

impl Drop for Link {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn recycle(link: &mut Arc<CausationChain>) {
            let Some(unused) = Arc::get_mut(link).filter(|it| it.depth <= SHORT_CHAIN) else {
                return;
            };
            unused.details.take();
            let _cause = unused.cause.take().map(Link);
            // A clone, since a destructor cannot move its field. `shared` skips one that is still counted twice.
            Pool::put(&SPARES, Arc::clone(link));
        }
        if Arc::strong_count(&self.0) == 1 {
            recycle(&mut self.0);
        }
    }
}

#[derive(Default)]
struct Details {
    id: OnceLock<MessageId>,
    received: Option<Received>,
    trace: TraceContext,
    /// The stop signal of the worker that began the chain.
    shutdown: Option<CancellationToken>,
    interruption: OnceLock<Interruption>,
    /// Set on the link of a delivered job.
    job: OnceLock<Arc<dyn JobSignals>>,
    /// How many messages have repeated the type of one of their causes. Only a chain's first link counts.
    repeats: AtomicUsize,
    /// Only a chain's first link has this.
    runaway: OnceLock<Runaway>,
}

impl CausationChain {
    #[inline]
    pub(crate) fn new(subject: TypeKey, cause: Option<Arc<Self>>) -> Self {
        Self {
            subject,
            depth: cause.as_ref().map_or(1, |cause| cause.depth.saturating_add(1)),
            cause,
            details: OnceLock::new(),
            is_message: true,
            committing: AtomicBool::new(false),
            is_duplicate: AtomicBool::new(false),
        }
    }

    /// Like [`new`](Self::new), in an `Arc`.
    #[inline(always)]
    pub(crate) fn shared(subject: &TypeKey, cause: Option<Arc<Self>>) -> Arc<Self> {
        if let Some(mut spare) = Pool::take(&SPARES)
            && let Some(link) = Arc::get_mut(&mut spare)
        {
            // A spare link has neither a cause nor details, so there is nothing to drop.
            std::mem::forget(std::mem::replace(link, Self::new(*subject, cause)));
            return spare;
        }
        Self::allocate(subject, cause)
    }

    #[cold]
    #[inline(never)]
    fn allocate(subject: &TypeKey, cause: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self::new(*subject, cause))
    }

    /// A link whose spans and profiler entries know where it was sent from.
    pub(crate) fn traced(
        subject: TypeKey,
        cause: Option<Arc<Self>>,
        mut trace: TraceContext,
    ) -> Self {
        trace.sent_in = cause.as_deref().map_or(0, Self::current_step);
        Self::new(subject, cause).with(Details { trace, ..Details::default() })
    }

    pub(crate) fn received(subject: TypeKey, received: Received) -> Self {
        let shutdown = Some(received.shutdown.clone());
        let details = Details { shutdown, received: Some(received), ..Details::default() };
        Self::new(subject, None).with(details)
    }

    pub(crate) fn in_worker(subject: TypeKey, shutdown: CancellationToken) -> Self {
        Self::new(subject, None).with(Details { shutdown: Some(shutdown), ..Details::default() })
    }

    fn with(mut self, details: Details) -> Self {
        self.details = Box::new(details).into();
        self
    }

    fn details(&self) -> &Details {
        self.details.get_or_init(Box::default)
    }

    fn delivery(&self) -> Option<&Received> {
        self.details.get()?.received.as_ref()
    }

    pub(crate) fn trace(&self) -> &TraceContext {
        &self.details().trace
    }

    /// The profiler's step in which a message is sent that this one causes now. 0 if there is none.
    fn current_step(&self) -> u64 {
        let mut traces = self.chain().filter_map(|link| Some(&link.details.get()?.trace));
        traces.find_map(TraceContext::current_step).unwrap_or(0)
    }

    pub(crate) fn holder(subject: TypeKey, cause: Option<Arc<Self>>) -> Self {
        let mut link = Self::new(subject, cause);
        link.is_message = false;
        link
    }

    /// A report about `cause`. It counts from 1 again, so that it gets through even when it
    /// reports an endless chain.
    pub(crate) fn report(subject: TypeKey, cause: Arc<Self>) -> Self {
        let mut link = Self::new(subject, Some(cause));
        link.depth = 1;
        link
    }

    #[inline]
    pub(crate) fn set_committing(&self, is_committing: bool) {
        self.committing.store(is_committing, Ordering::Relaxed);
    }

    pub(crate) fn is_committing(&self) -> bool {
        self.committing.load(Ordering::Relaxed)
    }

    pub(crate) fn set_duplicate(&self, is_duplicate: bool) {
        self.is_duplicate.store(is_duplicate, Ordering::Relaxed);
    }

    pub(crate) fn is_duplicate(&self) -> bool {
        self.is_duplicate.load(Ordering::Relaxed)
    }

    pub(crate) fn name(&self) -> &'static str {
        bare_name(self.subject.path())
    }

    /// This link and its causes, newest first.
    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |link| link.cause.as_deref())
    }

    #[inline]
    fn first(&self) -> &Self {
        self.chain().last().unwrap_or(self)
    }

    /// Whether `link` is the link of `message`, or of the group that holds it.
    pub(crate) fn stands_for(link: &Arc<Self>, message: &Arc<Self>) -> bool {
        let own = if link.is_message { Some(message) } else { message.cause.as_ref() };
        own.is_some_and(|own| Arc::ptr_eq(own, link))
    }

    pub(crate) fn involves(&self, subject: TypeId) -> bool {
        self.chain().any(|link| link.subject.id == subject)
    }

    pub(crate) fn id(&self) -> MessageId {
        match self.delivery() {
            Some(received) => received.id,
            None => *self.details().id.get_or_init(MessageId::generate),
        }
    }

    pub(crate) fn correlation_id(&self) -> MessageId {
        let first = self.chain().filter(|link| link.is_message).last().unwrap_or(self);
        first.delivery().map_or_else(|| first.id(), |received| received.correlation_id)
    }

    pub(crate) fn causation_id(&self) -> Option<MessageId> {
        match self.delivery() {
            Some(received) => received.causation_id,
            None => self.chain().skip(1).find(|link| link.is_message).map(Self::id),
        }
    }

    pub(crate) fn transport(&self) -> Option<&str> {
        Some(&self.delivery()?.transport)
    }

    pub(crate) fn attempt(&self) -> u32 {
        self.delivery().map_or(1, |received| received.attempt)
    }

    /// The stop signal of the worker under which this chain runs.
    pub(crate) fn shutdown(&self) -> Option<&CancellationToken> {
        self.first().details.get()?.shutdown.as_ref()
    }

    /// The signal that the worker has lost the message which began this chain.
    pub(crate) fn lease_lost(&self) -> Option<&CancellationToken> {
        Some(&self.first().delivery()?.lease_lost)
    }

    pub(crate) fn set_job(&self, job: Arc<dyn JobSignals>) {
        let _ = self.details().job.set(job);
    }

    /// The job that began this chain, with its message's id.
    pub(crate) fn job(&self) -> Option<(&dyn JobSignals, MessageId)> {
        let first = self.first();
        Some((&**first.details.get()?.job.get()?, first.id()))
    }

    /// Notes that a unit of work for this message was interrupted. The first cause counts.
    #[cold]
    pub(crate) fn interrupt(&self, cause: Interruption) {
        let _ = self.details().interruption.set(cause);
    }

    pub(crate) fn interruption(&self) -> Option<Interruption> {
        self.details.get()?.interruption.get().copied()
    }

    /// Decides whether this message may cause another, of type `next`.
    #[inline]
    pub(crate) fn admit(&self, next: &TypeKey, limit: usize) -> Result<(), BusError> {
        if self.depth as usize >= limit {
            return Err(self.too_long(*next, limit));
        }
        match self.cycle() {
            Some(runaway) if runaway.members.contains(&next.id) => Err(runaway.error.clone()),
            _ => Ok(()),
        }
    }

    /// Like [`admit`](Self::admit), for a message that will wait in memory until a later phase.
    #[inline]
    pub(crate) fn admit_waiting(&self, next: &TypeKey, limit: usize) -> Result<(), BusError> {
        self.admit(next, limit)?;
        if self.depth > SHORT_CHAIN { self.count_repeat(*next, limit) } else { Ok(()) }
    }

    #[cold]
    fn too_long(&self, next: TypeKey, limit: usize) -> BusError {
        self.give_up(next, &format!("is longer than {limit}"))
    }

    #[cold]
    fn count_repeat(&self, next: TypeKey, limit: usize) -> Result<(), BusError> {
        let max = limit.saturating_mul(REPEATS_PER_LEVEL);
        let repeats = &self.first().details().repeats;
        if self.involves(next.id) && repeats.fetch_add(1, Ordering::Relaxed) >= max {
            return Err(self.give_up(next, &format!("has repeated itself {max} times")));
        }
        Ok(())
    }

    #[inline]
    fn cycle(&self) -> Option<&Runaway> {
        self.first().details.get()?.runaway.get()
    }

    /// Keeps an error for whoever has begun the chain, even if the caller that gets it ignores it.
    pub(crate) fn refuse(&self, error: BusError) -> BusError {
        self.first()
            .details()
            .runaway
            .get_or_init(|| Runaway { members: Vec::new(), error })
            .error
            .clone()
    }

    /// The error with which this chain was ended, if it was.
    pub(crate) fn runaway(&self) -> Option<&BusError> {
        Some(&self.cycle()?.error)
    }

    /// Whether this message is one of those that went round in the cycle.
    pub(crate) fn ran_away(&self) -> bool {
        self.cycle().is_some_and(|cycle| cycle.members.contains(&self.subject.id))
    }

    /// The names from the last message of type `next` down to this one, and `next` again.
    pub(crate) fn path_to(&self, next: TypeKey) -> String {
        let names: Vec<&str> = self.lap(next).iter().map(|key| bare_name(key.path())).collect();
        names.join(" -> ")
    }

    fn lap(&self, next: TypeKey) -> Vec<TypeKey> {
        let mut lap = vec![next];
        for link in self.chain() {
            lap.push(link.subject);
            if link.subject.id == next.id {
                break;
            }
        }
        lap.reverse();
        lap
    }

    /// Ends the chain, for all its branches: a handler that ignores the error cannot go on.
    #[cold]
    fn give_up(&self, next: TypeKey, why: &str) -> BusError {
        // The message that meets the limit may be a bystander, which one in the cycle sends.
        let repeated = |key: &TypeKey| self.chain().filter(|l| l.subject.id == key.id).count() > 1;
        let member = std::iter::once(next)
            .chain(self.chain().map(|link| link.subject))
            .find(repeated)
            .unwrap_or(next);
        let end = match self.chain().find(|link| link.subject.id == member.id) {
            Some(link) if member.id != next.id => link.cause.as_deref().unwrap_or(self),
            _ => self,
        };
        let error = BusError::new(
            ErrorKind::Cycle,
            format!(
                "a chain of messages {why}: {}; break the cycle, send one of its messages through \
                 a transport, or raise `max_chain_length` on the app's builder",
                end.path_to(member)
            ),
        );
        let members: Vec<TypeId> = end.lap(member).iter().map(|key| key.id).collect();
        self.first().details().runaway.get_or_init(|| Runaway { members, error: error.clone() });
        error
    }
}

impl Drop for CausationChain {
    #[inline]
    fn drop(&mut self) {
        if self.depth <= SHORT_CHAIN {
            return;
        }
        // Unlinks in a loop, since the app may allow chains too long to drop by recursion.
        let mut cause = self.cause.take();
        while let Some(mut link) = cause.and_then(Arc::into_inner) {
            cause = link.cause.take();
        }
    }
}
