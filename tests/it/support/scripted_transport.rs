//! A transport in memory whose sends fail as a test decides.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cqrs_core::transport::*;

type Answer<T> = Result<T, TransportError>;

/// Given a batch, it returns the messages to store and the answer.
type Script = dyn Fn(&[Outgoing]) -> (Vec<Outgoing>, Answer<()>) + Send + Sync;

#[derive(Clone)]
pub struct ScriptedTransport {
    inner: Arc<dyn Transport>,
    script: Arc<Script>,
}

impl ScriptedTransport {
    pub fn new(
        script: impl Fn(&[Outgoing]) -> (Vec<Outgoing>, Answer<()>) + Send + Sync + 'static,
    ) -> Self {
        Self {
            inner: conformance::open("in-memory://", "scripted").unwrap(),
            script: Arc::new(script),
        }
    }

    /// Adds this transport to the builder, under `name`.
    pub fn add_to(&self, builder: cqrs_core::AppBuilder, name: &str) -> cqrs_core::AppBuilder {
        let this = self.clone();
        builder
            .transport_factory("scripted", move |_| Ok::<_, String>(this.clone()))
            .transport(name, "scripted://")
    }
}

#[async_trait]
impl Transport for ScriptedTransport {
    fn check_ordering(&self) -> Answer<()> {
        Ok(())
    }

    async fn send(&self, batch: &[Outgoing]) -> Answer<()> {
        let (stored, answer) = (self.script)(batch);
        self.inner.send(&stored).await.and(answer)
    }

    async fn receive(&self, claim: Claim) -> Answer<Vec<Delivery>> {
        self.inner.receive(claim).await
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Answer<Vec<bool>> {
        self.inner.renew(leases, length).await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Answer<Vec<bool>> {
        self.inner.settle(batch).await
    }

    async fn is_empty(&self) -> Answer<bool> {
        self.inner.is_empty().await
    }

    async fn counts(&self) -> Answer<Counts> {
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
