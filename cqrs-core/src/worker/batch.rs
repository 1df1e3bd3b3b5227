//! The parameter of a handler that takes several messages at once. `execute::batches` collects them.

use std::any::Any;
use std::fmt;
use std::ops::Index;
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::bus::{
    Body, Context, Frame, Handle, Injector, Nesting, Scope, SourceGuard, commit, in_own_frame,
    mismatch,
};
use crate::message::probe::SubscriberReturn;
use crate::message::{
    BusError, DispatchError, Failure, HandlerError, MessageType, Outcome, Payload, Recoverable,
    Reply,
};
use crate::registry::Target;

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
/// A batch is one unit of work. If the handler fails, all its messages fail. What the handler sends
/// inherits no stamps, unless it is sent [on behalf of](Self::on_behalf_of) one message.
pub struct Batch<M> {
    messages: Vec<(Arc<M>, Context)>,
    failures: Failures,
    /// The indexes of the messages on whose behalf something has succeeded.
    with_effects: Arc<Mutex<Vec<usize>>>,
    scope: Scope,
    injector: Injector,
}

/// Each message's own failure, by its index in the batch.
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

    /// Runs `work` as if it were the handler of one message. All that it sends, raises or saves has that
    /// message as its cause, and inherits its stamps, such as the tenant.
    ///
    /// If `work` fails, its messages and its writes through `Tx` are undone, that message
    /// [fails](Self::fail), and this gives `None`. For a message that has failed already, it is not run.
    /// If the message fails later, the whole batch is rolled back, and its other messages are retried.
    ///
    /// # Panics
    /// If `index` is out of bounds.
    pub async fn on_behalf_of<T, E: HandlerError>(
        &self,
        index: usize,
        work: impl Future<Output = Result<T, E>>,
    ) -> Option<T> {
        if self.failures.lock()[index].is_some() {
            return None;
        }
        let context = self.context(index);
        let (stamps, causation) = (context.stamps().clone(), Arc::clone(context.causation()));
        let mut frame = Frame::with_causation(self.scope.app(), self.scope.ty, stamps, causation);
        frame.nest_in(self.scope.as_parent(Nesting::Savepoint));
        let outcome = async move {
            let sources = SourceGuard::begin_part(&frame, &self.injector);
            let result = frame.run(pin!(work)).await;
            let scope = frame.take_or_open_scope();
            let output = result.map_err(|error| DispatchError::Handler(error).erase());
            let output = output.inspect_err(|failure| scope.note_failure(failure))?;
            if let Some(failure) = self.failures.lock()[index].take() {
                return Err(failure);
            }
            sources.into_iter().for_each(SourceGuard::succeed);
            commit::finish(scope, None, &[]).await?;
            self.with_effects.lock().push(index);
            Ok(output)
        };
        outcome.await.map_err(|failure| self.failures.lock()[index] = Some(failure)).ok()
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

/// The payload with which a worker's batch reaches its handler.
pub(crate) struct BatchInput {
    pub(crate) messages: Vec<(Arc<dyn Any + Send + Sync>, Context)>,
    pub(crate) failures: Failures,
}

impl BatchInput {
    pub(crate) fn new(messages: Vec<(Arc<dyn Any + Send + Sync>, Context)>) -> Self {
        let failures = Arc::new(Mutex::new(messages.iter().map(|_| None).collect()));
        Self { messages, failures }
    }
}

/// The target and the body of a batch handler, for generated code.
#[doc(hidden)]
pub fn batch<M, R, H>(ty: &'static MessageType) -> (Target, Body)
where
    M: Send + Sync + 'static,
    R: SubscriberReturn + 'static,
    H: Handle<Message = Batch<M>, Returned = R>,
{
    (Target::Message(ty), Body::new(call::<M, H>))
}

/// A message that was dispatched directly is a batch of one.
async fn call<M: Send + Sync + 'static, H>(mut payload: Payload, injector: Injector) -> Outcome
where
    H: Handle<Message = Batch<M>, Returned: SubscriberReturn>,
{
    let is_single = !payload.as_any().is::<BatchInput>();
    let BatchInput { messages, failures } = if is_single {
        BatchInput::new(vec![(payload.into_shared(), in_own_frame(Context::of))])
    } else {
        payload.downcast().ok_or_else(mismatch)?
    };
    let typed = messages
        .into_iter()
        .map(|(message, context)| Ok((message.downcast().map_err(|_| mismatch())?, context)));
    let messages = typed.collect::<Result<_, BusError>>()?;
    let with_effects = Arc::default();
    let batch = Batch {
        messages,
        failures: Arc::clone(&failures),
        with_effects: Arc::clone(&with_effects),
        scope: in_own_frame(Frame::scope),
        injector: Injector::new(&injector.app, &injector.instances),
    };
    H::call(batch, || injector).await?.into_outcome()?;
    let mut failures = failures.lock();
    if let Some(failure) = failures[0].take_if(|_| is_single) {
        return Err(failure);
    }
    // Committing would make those effects again at that message's retry.
    if with_effects.lock().iter().any(|index| failures[*index].is_some()) {
        let why = "another message of its batch has failed after work was done on its behalf, so all were rolled back";
        return Err(DispatchError::Handler(Recoverable::new(why)).erase());
    }
    Ok(Reply::new(()))
}
