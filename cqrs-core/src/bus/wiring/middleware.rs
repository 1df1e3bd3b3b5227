//! The middleware trait, and the chain that a bus's middleware forms in front of its handlers.

use std::any::type_name;
use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::bus::dispatch::Pipeline;
use crate::future::{Place, boxed, fill};
use crate::message::text::short_type;
use crate::message::{Envelope, Outcome};

/// Code that runs around every message on a bus.
///
/// ```
/// use cqrs_core::prelude::*;
///
/// #[derive(Stamp)]
/// struct User(&'static str);
///
/// struct SignedInOnly;
///
/// impl Middleware for SignedInOnly {
///     async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
///         // A worker's delivery was checked when it was dispatched.
///         if envelope.transport().is_none() && envelope.stamps().get::<User>().is_none() {
///             return Err(DispatchError::refused("sign in first"));
///         }
///         next.run(envelope).await
///     }
/// }
///
/// # struct Vote;
/// # #[command_handler] fn vote(_: Vote) {}
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let bus = App::builder().middleware_on("command", SignedInOnly).build()?.command_bus();
/// assert!(bus.dispatch(Vote).await.is_err());
/// bus.dispatch_with(Vote, User("ada")).await?;
/// # Ok(()) }
/// ```
///
/// - **Order.** A higher priority is further out: it sees the message first and the outcome last.
///   Among equals, the one that was added first is further out.
/// - **Extent.** For the outermost command, `next.run` covers the handler, the subscribers inside
///   its unit of work and the commit. After-commit subscribers run once the chain has returned.
/// - **Routed messages** pass twice: when they are dispatched, and when a worker delivers them.
///   [`Envelope::transport`] tells which.
/// - **An event that a handler raised** passes once for each [`Phase`](crate::Phase) in which there
///   is something to do, and at least once if its unit commits. One with `#[as_message]` always passes
///   before the commit, where a `Via` can still route it.
pub trait Middleware: Send + Sync + 'static {
    /// Passes the message on with `next.run(envelope)`, or stops it by returning without that call.
    fn handle(&self, envelope: Envelope, next: Next<'_>) -> impl Future<Output = Outcome> + Send;

    /// Its place in the chain. Default: 0.
    fn priority(&self) -> i32 {
        0
    }

    /// Its name in the debug listing. Default: the type's name.
    fn name(&self) -> String {
        short_type(type_name::<Self>())
    }

    /// The same middleware in another place in the chain.
    fn with_priority(self, priority: i32) -> WithPriority<Self>
    where
        Self: Sized,
    {
        WithPriority { inner: self, priority }
    }
}

/// See [`Middleware::with_priority`].
#[derive(Clone, Debug)]
pub struct WithPriority<M> {
    inner: M,
    priority: i32,
}

impl<M: Middleware> Middleware for WithPriority<M> {
    fn handle(&self, envelope: Envelope, next: Next<'_>) -> impl Future<Output = Outcome> + Send {
        self.inner.handle(envelope, next)
    }

    fn priority(&self) -> i32 {
        self.priority
    }

    fn name(&self) -> String {
        self.inner.name()
    }
}

/// Room for the future of a chain's first middleware, which its pipeline holds without an allocation.
type FirstSpace = [u64; 64];

/// [`Middleware`] as a trait object.
pub(crate) trait DynMiddleware: Send + Sync {
    fn start_in<'a>(
        &'a self,
        envelope: Envelope,
        next: Next<'a>,
        place: Place<'_, 'a, Outcome, FirstSpace>,
    );

    fn start_boxed<'a>(&'a self, envelope: Envelope, next: Next<'a>) -> BoxFuture<'a, Outcome>;
}

impl<M: Middleware> DynMiddleware for M {
    fn start_in<'a>(
        &'a self,
        envelope: Envelope,
        next: Next<'a>,
        place: Place<'_, 'a, Outcome, FirstSpace>,
    ) {
        // `handle` may do work before it returns its future, and that belongs in the pipeline's frame.
        fill(place, || async move { self.handle(envelope, next).await });
    }

    fn start_boxed<'a>(&'a self, envelope: Envelope, next: Next<'a>) -> BoxFuture<'a, Outcome> {
        boxed(|| self.handle(envelope, next))
    }
}

/// One middleware in a chain.
#[derive(Clone)]
pub(crate) struct BoxedMiddleware {
    pub(crate) name: String,
    pub(crate) priority: i32,
    pub(crate) middleware: Arc<dyn DynMiddleware>,
}

impl BoxedMiddleware {
    pub(crate) fn new(middleware: impl Middleware) -> Self {
        Self {
            name: middleware.name(),
            priority: middleware.priority(),
            middleware: Arc::new(middleware),
        }
    }
}

/// The rest of the chain: further middleware, and then the handler or the transport.
pub struct Next<'a> {
    pub(crate) rest: &'a [BoxedMiddleware],
    pub(crate) pipeline: &'a Pipeline<'a>,
}

impl<'a> Next<'a> {
    /// Passes the message on.
    #[inline]
    pub fn run(self, envelope: Envelope) -> impl Future<Output = Outcome> + Send + 'a {
        // Programs can see that this future is `Unpin`, and may rely on it.
        self.pipeline.pass_on(self.rest, envelope)
    }
}

impl fmt::Debug for Next<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.rest.iter().map(|middleware| &middleware.name)).finish()
    }
}
