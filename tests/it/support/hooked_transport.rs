//! A transport in memory whose calls wait, fail, panic or misbehave as a test decides.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cqrs_core::transport::*;

use super::Trace;

type Answer<T> = Result<T, TransportError>;

/// A call to the transport.
pub enum Call<'a> {
    Send(&'a [Outgoing]),
    Receive,
    Renew,
    Settle(&'a [(Lease, Verdict)]),
    Counts,
}

/// What becomes of a call.
pub enum CallOutcome {
    Works,
    Hangs,
    Takes(Duration),
    Fails(TransportError),
    /// A send stores these messages in place of its own, and gives this answer.
    Stores(Vec<Outgoing>, Answer<()>),
    /// These verdicts are applied in place of the call's own.
    Settles(Vec<(Lease, Verdict)>),
}

#[derive(Clone)]
pub struct HookedTransport {
    pub inner: Arc<dyn Transport>,
    hook: Arc<dyn Fn(Call<'_>) -> CallOutcome + Send + Sync>,
    does_io: bool,
    has_ordering_keys: bool,
}

impl HookedTransport {
    pub fn new(hook: impl Fn(Call<'_>) -> CallOutcome + Send + Sync + 'static) -> Self {
        let inner = conformance::open("in-memory://", "hooked").unwrap();
        Self { inner, hook: Arc::new(hook), does_io: true, has_ordering_keys: false }
    }

    /// Given a batch that is sent, `script` returns the messages to store and the answer.
    pub fn scripted(
        script: impl Fn(&[Outgoing]) -> (Vec<Outgoing>, Answer<()>) + Send + Sync + 'static,
    ) -> Self {
        let hook = move |call: Call<'_>| {
            let Call::Send(batch) = call else { return CallOutcome::Works };
            let (stored, answer) = script(batch);
            CallOutcome::Stores(stored, answer)
        };
        Self { has_ordering_keys: true, ..Self::new(hook) }
    }

    /// Breaks the transport contract: it ignores delays, and deletes what it should store as failed.
    /// `counted` gets a line each time that the queue is counted.
    pub fn faulty(counted: Trace) -> Self {
        let at_once = |one: &Outgoing| Outgoing::new(one.packet.clone(), Duration::ZERO);
        let deleted = |(lease, verdict)| match verdict {
            Verdict::Fail { .. } => (lease, Verdict::Done),
            verdict => (lease, verdict),
        };
        let hook = move |call: Call<'_>| match call {
            Call::Send(batch) => CallOutcome::Stores(batch.iter().map(at_once).collect(), Ok(())),
            Call::Settle(all) => CallOutcome::Settles(all.iter().cloned().map(deleted).collect()),
            Call::Counts => {
                counted.note("counted");
                CallOutcome::Works
            }
            _ => CallOutcome::Works,
        };
        Self::new(hook).without_io()
    }

    /// Keeps its calls on the caller's runtime, whose time a test can pause.
    pub fn without_io(self) -> Self {
        Self { does_io: false, ..self }
    }

    /// Adds this transport to the builder, under `name`.
    pub fn add_to(
        &self,
        builder: cqrs_core::AppBuilder,
        name: &str,
        options: &str,
    ) -> cqrs_core::AppBuilder {
        let this = self.clone();
        builder
            .transport_factory("hooked", move |_| Ok::<_, String>(this.clone()))
            .transport(name, format!("hooked://?{options}"))
    }

    async fn ask(&self, call: Call<'_>) -> Answer<CallOutcome> {
        match (self.hook)(call) {
            CallOutcome::Hangs => std::future::pending().await,
            CallOutcome::Takes(time) => tokio::time::sleep(time).await,
            CallOutcome::Fails(error) => return Err(error),
            outcome => return Ok(outcome),
        }
        Ok(CallOutcome::Works)
    }
}

#[async_trait]
impl Transport for HookedTransport {
    fn does_io(&self) -> bool {
        self.does_io
    }

    fn check_ordering(&self) -> Answer<()> {
        self.has_ordering_keys.then_some(()).ok_or(TransportError::new("it has no ordering keys"))
    }

    async fn send(&self, batch: &[Outgoing]) -> Answer<()> {
        match self.ask(Call::Send(batch)).await? {
            CallOutcome::Stores(other, answer) => self.inner.send(&other).await.and(answer),
            _ => self.inner.send(batch).await,
        }
    }

    async fn receive(&self, claim: Claim) -> Answer<Vec<Delivery>> {
        self.ask(Call::Receive).await?;
        self.inner.receive(claim).await
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Answer<Vec<bool>> {
        self.ask(Call::Renew).await?;
        self.inner.renew(leases, length).await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Answer<Vec<bool>> {
        match self.ask(Call::Settle(batch)).await? {
            CallOutcome::Settles(other) => self.inner.settle(&other).await,
            _ => self.inner.settle(batch).await,
        }
    }

    async fn is_empty(&self) -> Answer<bool> {
        self.inner.is_empty().await
    }

    async fn counts(&self) -> Answer<Counts> {
        self.ask(Call::Counts).await?;
        self.inner.counts().await
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Answer<Vec<(Position, Headers)>> {
        self.inner.browse(shelf, from, most).await
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> Answer<Option<Packet>> {
        self.inner.peek(shelf, at).await
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Answer<Vec<Delivery>> {
        self.inner.take(shelf, wanted, lease).await
    }
}
