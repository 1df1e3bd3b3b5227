//! Handlers that take several messages at once.

use std::any::Any;
use std::error::Error;
use std::fmt;
use std::ops::Index;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::adapter::{Handle, Handler, mismatch};
use crate::bus::dispatch::commit;
use crate::bus::dispatch::delivery::Permit;
use crate::bus::storage::{InboxKey, Stake};
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::scope::{Role, Scope};
use crate::bus::{AfterCommit, Context, Injector, current};
use crate::message::probe::SubscriberReturn;
use crate::message::{
    AnyOutput, BusError, DispatchError, Failure, HandlerError, MessageId, MessageType, Payload,
    Stamps,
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
    pub(crate) payload: Payload,
    pub(crate) scope: Arc<Scope>,
    pub(crate) ty: &'static MessageType,
}

impl Member {
    pub(crate) fn id(&self) -> MessageId {
        self.scope.causation.id()
    }
}

/// Each member's failure, by its place, and what is to run after the commit.
pub(crate) type Ended = (Vec<Option<Failure>>, Option<AfterCommit>);

/// The payload with which [`run`] invokes a handler.
struct Gathered(Vec<(Arc<dyn Any + Send + Sync>, Context)>, Failures);

/// The body of a batch handler.
pub(crate) async fn call<M: Send + Sync + 'static, H>(
    payload: Payload,
    injector: Injector,
) -> Result<AnyOutput, Failure>
where
    H: Handle<Message = Batch<M>, Returned: SubscriberReturn>,
{
    let alone = |payload: Payload| -> Result<Gathered, BusError> {
        Ok(Gathered(
            vec![(payload.into_shared(), Context(current::scope().ok_or_else(mismatch)?))],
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
    let typed = members
        .into_iter()
        .map(|(message, context)| Ok((message.downcast().map_err(|_| mismatch())?, context)));
    let batch = Batch {
        messages: typed.collect::<Result<_, BusError>>()?,
        failures: Arc::clone(&failures),
    };
    H::call(batch, || injector).await?.into_outcome()?;
    let own = if is_alone { failures.lock()[0].take() } else { None };
    own.map_or_else(|| Ok(Box::new(()) as AnyOutput), Err)
}

/// Handles the members in one unit of work, and returns each one's failure.
///
/// If the inbox knows some of them, those count as handled, and the rest get a new unit.
pub(crate) async fn run(handler: &Arc<Handler>, members: Vec<Member>, turn: Permit) -> Ended {
    let mut outcomes: Vec<Option<Failure>> = members.iter().map(|_| None).collect();
    let Some(first) = members.first() else { return (outcomes, None) };
    let (ty, after) = (first.ty, AfterCommit::new(first.scope.app.clone()));
    let mut places: Vec<usize> = (0..members.len()).collect();
    let all: Vec<(Arc<dyn Any + Send + Sync>, Context)> = members
        .into_iter()
        .map(|member| (member.payload.into_shared(), Context(member.scope)))
        .collect();
    while !places.is_empty() {
        let gathered = Gathered(
            places.iter().map(|place| all[*place].clone()).collect(),
            Arc::new(Mutex::new(places.iter().map(|_| None).collect())),
        );
        match run_once(handler, ty, gathered, &after, turn.clone()).await {
            Ok(failures) => std::mem::take(&mut places)
                .into_iter()
                .zip(failures)
                .for_each(|(place, failure)| outcomes[place] = failure),
            Err(repeats) => {
                for at in &repeats {
                    handler.note_repeat(ty, &all[places[*at]].1.0.causation);
                }
                places = places
                    .into_iter()
                    .enumerate()
                    .filter(|(at, _)| !repeats.contains(at))
                    .map(|(_, place)| place)
                    .collect()
            }
        }
    }
    (outcomes, Some(after))
}

/// Fails with the places of the messages that have been committed before.
async fn run_once(
    handler: &Arc<Handler>,
    ty: &'static MessageType,
    gathered: Gathered,
    after: &AfterCommit,
    turn: Permit,
) -> Result<Vec<Option<Failure>>, Vec<usize>> {
    let (scopes, failures): (Vec<Arc<Scope>>, Failures) = (
        gathered.0.iter().map(|(_, context)| Arc::clone(&context.0)).collect(),
        Arc::clone(&gathered.1),
    );
    let first = &scopes[0];
    // No stamps: one message's tenant must not be passed on to what follows from another's.
    let mut frame = Frame::new(
        Scope::new(
            first.app.clone(),
            Role::Writer,
            Arc::clone(&first.causation),
            Stamps::new(),
            None,
        ),
        ty,
    );
    frame.turn = turn;
    let level = frame.scope.stake.level.clone();
    let set_committing = |is: bool| {
        scopes.iter().for_each(|scope| scope.causation.committing.store(is, Ordering::Relaxed))
    };

    let whole = AssertUnwindSafe(async {
        let (frame, _) = handler.invoke(Payload::Owned(Box::new(gathered)), frame).await?;
        let failed: Vec<usize> = failures
            .lock()
            .iter()
            .enumerate()
            .filter_map(|(at, own)| own.as_ref().map(|_| at))
            .collect();
        if failed.len() < scopes.len() {
            frame.scope.stake.level.as_ref().inspect(|level| level.withdraw(failed));
            commit::commit_with(&frame, after, set_committing).await?;
        }
        Ok::<(), Failure>(())
    });
    let tickets =
        || scopes.iter().map(|scope| InboxKey::new(&scope.causation, handler, None)).collect();
    let whole = Stake::once(level, tickets, whole.catch_unwind())
        .await
        .inspect_err(|_| set_committing(false))?;
    let mut failures: Vec<Option<Failure>> = failures.lock().iter_mut().map(Option::take).collect();
    if let Err(failure) = whole.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into())) {
        let shared = SharedError(failure.into_cause().into());
        for own in failures.iter_mut().filter(|own| own.is_none()) {
            *own = Some(DispatchError::Handler(shared.clone()).erase());
        }
    }
    Ok(failures)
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
