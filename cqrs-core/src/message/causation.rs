//! One message's place in a chain of causes: its ids, and the guard against endless chains.

use std::any::TypeId;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use tokio_util::sync::CancellationToken;

use super::descriptor::TypeKey;
use super::text::bare_name;
use super::trace_context::TraceContext;
use super::{BusError, ErrorKind, MessageId};

/// A cycle that branches fills memory long before it gets deep. So a chain also ends when this
/// many messages per allowed level have been left waiting by causes of their own type.
const REPEATS_PER_LEVEL: usize = 1000;

/// Chains no longer than this are not searched for repeats.
const SHORT_CHAIN: usize = 8;

/// How a message came from a transport.
pub(crate) struct Received {
    pub(crate) id: MessageId,
    pub(crate) correlation_id: MessageId,
    pub(crate) causation_id: Option<MessageId>,
    pub(crate) transport: Arc<str>,
    pub(crate) attempt: u32,
    pub(crate) shutdown: CancellationToken,
}

/// A cycle that was found to be endless.
struct Runaway {
    members: Vec<TypeId>,
    error: BusError,
}

/// A link in a chain of messages. Everything in it is computed only when someone asks.
pub(crate) struct CausationChain {
    subject: TypeKey,
    /// False for links that only hold messages together: a batch, or a service's constructor.
    pub(crate) is_message: bool,
    depth: usize,
    cause: Option<Arc<CausationChain>>,
    received: Option<Box<Received>>,
    /// The stop signal of the worker that began the chain.
    shutdown: Option<CancellationToken>,
    id: OnceLock<MessageId>,
    /// Set from the moment at which a unit that handles this message can no longer roll back.
    pub(crate) committing: AtomicBool,
    /// Set when deduplication has dropped the message.
    pub(crate) is_duplicate: AtomicBool,
    pub(crate) trace: TraceContext,
    /// These two are used on the first link of a chain only.
    repeats: AtomicUsize,
    runaway: OnceLock<Box<Runaway>>,
}

impl CausationChain {
    pub(crate) fn new(subject: TypeKey, cause: Option<Arc<Self>>) -> Self {
        Self {
            subject,
            is_message: true,
            depth: cause.as_ref().map_or(1, |cause| cause.depth + 1),
            trace: cause.as_ref().map(|cause| cause.trace.onward()).unwrap_or_default(),
            cause,
            received: None,
            shutdown: None,
            is_duplicate: AtomicBool::new(false),
            id: OnceLock::new(),
            committing: AtomicBool::new(false),
            repeats: AtomicUsize::new(0),
            runaway: OnceLock::new(),
        }
    }

    pub(crate) fn received(subject: TypeKey, received: Received) -> Self {
        let mut link = Self::in_worker(subject, received.shutdown.clone());
        link.received = Some(Box::new(received));
        link
    }

    pub(crate) fn in_worker(subject: TypeKey, shutdown: CancellationToken) -> Self {
        let mut link = Self::new(subject, None);
        link.shutdown = Some(shutdown);
        link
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

    pub(crate) fn name(&self) -> &'static str {
        bare_name(self.subject.path())
    }

    /// This link and its causes, newest first.
    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |link| link.cause.as_deref())
    }

    fn first(&self) -> &Self {
        self.chain().last().unwrap_or(self)
    }

    pub(crate) fn is_caused_by(&self, other: &Arc<Self>) -> bool {
        self.cause.as_ref().is_some_and(|cause| Arc::ptr_eq(cause, other))
    }

    pub(crate) fn involves(&self, subject: TypeId) -> bool {
        self.chain().any(|link| link.subject.id == subject)
    }

    pub(crate) fn id(&self) -> MessageId {
        match &self.received {
            Some(received) => received.id,
            None => *self.id.get_or_init(MessageId::generate),
        }
    }

    pub(crate) fn correlation_id(&self) -> MessageId {
        let first = self.chain().filter(|link| link.is_message).last().unwrap_or(self);
        first.received.as_ref().map_or_else(|| first.id(), |received| received.correlation_id)
    }

    pub(crate) fn causation_id(&self) -> Option<MessageId> {
        match &self.received {
            Some(received) => received.causation_id,
            None => self.chain().skip(1).find(|link| link.is_message).map(Self::id),
        }
    }

    pub(crate) fn transport(&self) -> Option<&str> {
        Some(&self.received.as_ref()?.transport)
    }

    pub(crate) fn attempt(&self) -> u32 {
        self.received.as_ref().map_or(1, |received| received.attempt)
    }

    /// The stop signal of the worker under which this chain runs.
    pub(crate) fn shutdown(&self) -> Option<&CancellationToken> {
        self.first().shutdown.as_ref()
    }

    /// Decides whether this message may cause another, of type `next`.
    pub(crate) fn admit(&self, next: TypeKey, limit: usize) -> Result<(), BusError> {
        if self.depth >= limit {
            return Err(self.give_up(next, &format!("is longer than {limit}")));
        }
        match self.first().runaway.get() {
            Some(runaway) if runaway.members.contains(&next.id) => Err(runaway.error.clone()),
            _ => Ok(()),
        }
    }

    /// Like [`admit`](Self::admit), for a message that will wait in memory for its turn.
    pub(crate) fn admit_waiting(&self, next: TypeKey, limit: usize) -> Result<(), BusError> {
        self.admit(next, limit)?;
        let most = limit.saturating_mul(REPEATS_PER_LEVEL);
        if self.depth > SHORT_CHAIN
            && self.involves(next.id)
            && self.first().repeats.fetch_add(1, Ordering::Relaxed) >= most
        {
            return Err(self.give_up(next, &format!("has repeated itself {most} times")));
        }
        Ok(())
    }

    /// The error with which this chain was ended, if it was.
    pub(crate) fn runaway(&self) -> Option<&BusError> {
        Some(&self.first().runaway.get()?.error)
    }

    /// Whether this message is one of those that went round in the cycle.
    pub(crate) fn ran_away(&self) -> bool {
        self.first().runaway.get().is_some_and(|cycle| cycle.members.contains(&self.subject.id))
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
        self.first().runaway.get_or_init(|| Box::new(Runaway { members, error: error.clone() }));
        error
    }
}

impl Drop for CausationChain {
    fn drop(&mut self) {
        // Unlinks in a loop, since the app may allow chains too long to drop by recursion.
        let mut cause = self.cause.take();
        while let Some(mut link) = cause.and_then(Arc::into_inner) {
            cause = link.cause.take();
        }
    }
}
