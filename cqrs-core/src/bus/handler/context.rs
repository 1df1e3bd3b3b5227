//! The parameter through which a handler learns about its message.

use std::fmt;
use std::sync::Arc;

use futures_util::future::OptionFuture;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::LOG;
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::{Inject, Injector};
use crate::message::{
    BoxError, BusError, CausationChain, ErrorKind, MessageId, Phase, Stamp, Stamps, finite,
};
use crate::registry::{Need, Needs};

const MAX_PROGRESS_BYTES: usize = 64 << 10;

/// What is known about the message that is being handled.
///
/// ```
/// use cqrs_core::prelude::*;
///
/// struct WhoAmI;
///
/// #[command_handler]
/// fn who_am_i(_: WhoAmI, context: Context) -> cqrs_core::MessageId {
///     context.message_id()
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let receipt = command_bus().dispatch_tracked(WhoAmI, ()).await?;
/// assert_eq!(receipt.id(), receipt.into_output());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Context(Arc<CausationChain>, Stamps, Option<Phase>);

impl Context {
    pub(crate) fn of(frame: &Frame) -> Self {
        Self(Arc::clone(frame.causation()), frame.stamps.clone(), frame.phase)
    }

    pub(crate) fn causation(&self) -> &Arc<CausationChain> {
        &self.0
    }

    /// The message's id. It stays the same through transports and retries.
    pub fn message_id(&self) -> MessageId {
        self.causation().id()
    }

    /// The id of the first message in the chain that led to this one.
    pub fn correlation_id(&self) -> MessageId {
        self.causation().correlation_id()
    }

    /// The id of the message whose handler sent this one.
    pub fn causation_id(&self) -> Option<MessageId> {
        self.causation().causation_id()
    }

    /// Which delivery this is, counted from 1. A dispatch is attempt 1.
    pub fn attempt(&self) -> u32 {
        self.causation().attempt()
    }

    /// The transport from which a worker delivers the message, or `None` for a dispatch.
    pub fn transport(&self) -> Option<&str> {
        self.causation().transport()
    }

    /// The phase for which a subscriber is running. `None` for any other handler.
    pub fn phase(&self) -> Option<Phase> {
        self.2
    }

    /// The message's stamps.
    pub fn stamps(&self) -> &Stamps {
        &self.1
    }

    /// The newest stamp of one type.
    pub fn stamp<S: Stamp>(&self) -> Option<&S> {
        self.stamps().get()
    }

    /// Stores how far the running job has come, for [`JobStatus::progress`](crate::jobs::JobStatus::progress).
    ///
    /// It is seen at once, even while the handler's transaction is open. Outside a job this does nothing.
    /// A value that cannot be stored is logged as a warning, and the job goes on.
    pub fn progress<T: Serialize>(&self, value: T) -> impl Future<Output = ()> + Send + use<T> {
        let (stored, id) = (self.try_progress(value), self.message_id());
        async move {
            if let Err(error) = stored.await {
                tracing::warn!(target: LOG, %id, %error, "a job's progress is not stored");
            }
        }
    }

    /// Like [`progress`](Self::progress), and returns the error.
    ///
    /// # Errors
    /// If the value takes more than 64 KiB of JSON or cannot be serialized, or the database is away.
    pub fn try_progress<T: Serialize>(
        &self,
        value: T,
    ) -> impl Future<Output = Result<(), BusError>> + Send + use<T> {
        let refusal =
            |why: String| BusError::caused(ErrorKind::Codec, "cannot keep the progress", why);
        let json = finite::to_json(&value).map_err(|error| refusal(error.to_string()));
        let stored = json.and_then(|json| match json.len() {
            0..=MAX_PROGRESS_BYTES => {
                let json = String::from_utf8_lossy(&json).into_owned();
                Ok(self.causation().job().map(|(job, _)| job.report(json)))
            }
            size => Err(refusal(format!(
                "it takes {size} bytes of JSON, and the limit is {MAX_PROGRESS_BYTES}; report less"
            ))),
        });
        async { OptionFuture::from(stored?).await.unwrap_or(Ok(())) }
    }

    /// Whether the running job has been cancelled. Its unit of work will then not commit, so a long
    /// handler should return. It hears within a second. Outside a job this is always false.
    pub fn is_cancelled(&self) -> bool {
        self.causation().job().is_some_and(|(job, _)| job.cancelled().is_cancelled())
    }

    /// Waits until [the job is cancelled](Self::is_cancelled): for ever, outside a job.
    pub async fn cancelled(&self) {
        match self.causation().job() {
            Some((job, _)) => job.cancelled().cancelled().await,
            None => std::future::pending().await,
        }
    }

    /// Whether the worker that runs this handler has been told to stop.
    pub fn is_shutting_down(&self) -> bool {
        self.causation().shutdown().is_some_and(CancellationToken::is_cancelled)
    }

    /// Tells the worker that runs this handler to stop, as a signal would. The running handlers
    /// finish first, this one included. Outside a worker it does nothing.
    pub fn stop_worker(&self) {
        if let Some(signal) = self.causation().shutdown() {
            signal.cancel();
        }
    }

    /// Waits until the worker that runs this handler is told to stop: for ever, outside a worker.
    pub async fn shutdown(&self) {
        match self.causation().shutdown() {
            Some(signal) => signal.cancelled().await,
            None => std::future::pending().await,
        }
    }

    /// Whether the worker has lost its lease on the message, or could not renew it in time.
    ///
    /// Another worker may then be handling the same message. A long handler should return an error,
    /// which counts as no attempt. Outside a worker this is always false.
    pub fn is_lease_lost(&self) -> bool {
        self.causation().lease_lost().is_some_and(CancellationToken::is_cancelled)
    }

    /// Waits until [the lease is lost](Self::is_lease_lost): for ever, outside a worker.
    pub async fn lease_lost(&self) {
        match self.causation().lease_lost() {
            Some(signal) => signal.cancelled().await,
            None => std::future::pending().await,
        }
    }
}

impl Inject for Context {
    fn needs(needs: &mut Needs) {
        needs.all.push(Need::PerMessage("Context"));
    }

    fn inject(_: &Injector) -> Result<Self, BoxError> {
        Ok(Frame::with_current(Self::of).ok_or("no handler is running")?)
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("message", &self.causation().name())
            .field("transport", &self.transport())
            .field("attempt", &self.attempt())
            .finish_non_exhaustive()
    }
}
