//! Handlers that take several messages at once.

use std::error::Error;
use std::fmt;
use std::ops::Index;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::frame::Frame;
use super::handler::{Handle, Handler, mismatch};
use super::scope::{Role, Scope};
use super::{AfterCommit, Context, Injector, current, unit};
use crate::message::probe::SubscriberReturn;
use crate::message::{
    AnyOutput, BusError, DispatchError, Failure, HandlerError, MessageId, MessageKind, MessageType,
    Payload, Stamps,
};

/// The first parameter of a handler that takes several messages at once.
///
/// ```standalone_crate
/// use cqrs_core::prelude::*;
///
/// #[as_message(transport = "async")]
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Reindex(u64);
///
/// #[command_handler(batch_size = 50, batch_wait = "2s")]
/// fn reindex(batch: Batch<Reindex>) {
///     for (at, Reindex(id)) in batch.iter().enumerate() {
///         if *id == 0 {
///             batch.fail(at, Unrecoverable::new("there is no document 0"));
///         }
///     }
/// }
/// ```
///
/// A worker hands over what it has when it has `batch_size` messages (100), when the first has waited
/// for `batch_wait` (100 ms), or when it stops. A message that is dispatched directly is a batch of one.
///
/// A batch is one unit of work. If the handler fails, all its messages fail.
pub struct Batch<M> {
    messages: Vec<(Arc<M>, Context)>,
    failures: Failures,
}

/// Each message's own failure, by its place.
type Failures = Arc<Mutex<Vec<Option<Failure>>>>;

impl<M> Batch<M> {
    /// How many messages it holds: at least one.
    #[expect(clippy::len_without_is_empty, reason = "a batch is never empty")]
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    /// The messages, in the order in which they came.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &M> + DoubleEndedIterator {
        self.messages.iter().map(|(message, _)| &**message)
    }

    /// The id, attempt and stamps of one message.
    ///
    /// # Panics
    /// If `index` is out of bounds.
    pub fn context(&self, index: usize) -> &Context {
        &self.messages[index].1
    }

    /// Fails one message, which is retried as usual. The others succeed if the handler does.
    ///
    /// What the handler raises or sends is committed unless all of its messages fail.
    ///
    /// # Panics
    /// If `index` is out of bounds.
    pub fn fail(&self, index: usize, error: impl HandlerError) {
        self.failures.lock()[index] = Some(DispatchError::Handler(error).erase());
    }
}

impl<M> Index<usize> for Batch<M> {
    type Output = M;

    fn index(&self, index: usize) -> &M {
        &self.messages[index].0
    }
}

impl<'a, M: Send + Sync> IntoIterator for &'a Batch<M> {
    type Item = &'a M;
    type IntoIter = Box<dyn ExactSizeIterator<Item = &'a M> + Send + 'a>;

    fn into_iter(self) -> Self::IntoIter {
        Box::new(self.iter())
    }
}

impl<M: fmt::Debug> fmt::Debug for Batch<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// A delivered message that has passed its middleware, and waits for its batch.
pub(crate) struct Member {
    pub(super) payload: Payload,
    pub(super) scope: Arc<Scope>,
    pub(super) ty: &'static MessageType,
}

impl Member {
    pub(crate) fn id(&self) -> MessageId {
        self.scope.lineage.id()
    }

    pub(crate) fn is_event(&self) -> bool {
        self.ty.kind == MessageKind::Event
    }
}

/// The worker's part: it collects members, and calls [`run`] for them.
pub(crate) trait Gather: Sync {
    fn join<'a>(
        &'a self,
        handler: &'a Arc<Handler>,
        member: Member,
    ) -> BoxFuture<'a, Result<(), Failure>>;
}

/// The payload with which [`run`] invokes a handler.
struct Gathered(Vec<(Payload, Context)>, Failures);

/// The body of a batch handler.
pub(super) async fn call<M: Send + Sync + 'static, H>(
    payload: Payload,
    injector: Injector,
) -> Result<AnyOutput, Failure>
where
    H: Handle<Message = Batch<M>, Returned: SubscriberReturn>,
{
    let alone = |payload: Payload| -> Result<Gathered, BusError> {
        Ok(Gathered(
            vec![(payload, Context(current::scope().ok_or_else(mismatch)?))],
            Arc::new(Mutex::new(vec![None])),
        ))
    };
    let (Gathered(members, failures), is_alone) = match payload {
        Payload::Owned(boxed) => match boxed.downcast::<Gathered>() {
            Ok(gathered) => (*gathered, false),
            Err(message) => (alone(Payload::Owned(message))?, true),
        },
        shared => (alone(shared)?, true),
    };
    let typed = members.into_iter().map(|(payload, context)| {
        Ok((payload.into_shared().downcast().map_err(|_| mismatch())?, context))
    });
    let batch: Batch<M> = Batch {
        messages: typed.collect::<Result<_, BusError>>()?,
        failures: Arc::clone(&failures),
    };
    H::call(batch, || injector).await?.into_outcome()?;
    let own: Option<Failure> = if is_alone { failures.lock()[0].take() } else { None };
    own.map_or_else(|| Ok(Box::new(()) as AnyOutput), Err)
}

/// Handles the members in one unit of work, and returns each one's failure.
pub(crate) async fn run(handler: &Arc<Handler>, members: Vec<Member>) -> Vec<Option<Failure>> {
    let Some(Member { scope: first, ty, .. }) = members.first() else { return Vec::new() };
    // No stamps: one message's tenant must not be passed on to what follows from another's.
    let frame: Frame = Frame::new(
        Scope::new(
            first.app.clone(),
            Role::Writer,
            Arc::clone(&first.lineage),
            Stamps::new(),
            None,
        ),
        ty,
    );
    let after: AfterCommit = AfterCommit::new(first.app.clone());
    let scopes: Vec<Arc<Scope>> = members.iter().map(|member| Arc::clone(&member.scope)).collect();
    let set_committing = |is: bool| {
        scopes.iter().for_each(|scope| scope.lineage.committing.store(is, Ordering::Relaxed))
    };
    let failures: Failures = Arc::new(Mutex::new(members.iter().map(|_| None).collect()));
    let gathered: Gathered = Gathered(
        members.into_iter().map(|member| (member.payload, Context(member.scope))).collect(),
        Arc::clone(&failures),
    );

    let whole = AssertUnwindSafe(async {
        let (frame, _) = handler.invoke(Payload::Owned(Box::new(gathered)), frame).await?;
        if failures.lock().iter().any(Option::is_none) {
            unit::commit_with(&frame, &after, set_committing).await?;
        }
        Ok::<(), Failure>(())
    });
    let whole =
        whole.catch_unwind().await.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()));
    let mut failures: Vec<Option<Failure>> = std::mem::take(&mut failures.lock());
    if let Err(failure) = whole {
        let shared: SharedError = SharedError(failure.into_cause().into());
        for own in failures.iter_mut().filter(|own| own.is_none()) {
            *own = Some(DispatchError::Handler(shared.clone()).erase());
        }
    }
    after.run().await;
    failures
}

/// The error of a whole batch, as each of its messages has it.
#[derive(Clone, Debug)]
struct SharedError(Arc<dyn Error + Send + Sync>);

impl fmt::Display for SharedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for SharedError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.0.source()
    }
}
