//! An in-memory transport that breaks the transport contract on purpose.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cqrs_core::transport::*;

use super::Trace;

/// Ignores delays, and deletes what it should store as failed.
pub struct FaultyTransport {
    pub inner: Arc<dyn Transport>,
    /// Gets a line each time that the queue is counted.
    pub counted: Trace,
}

impl FaultyTransport {
    pub fn new(queue: &str) -> Self {
        Self { inner: conformance::open("in-memory://", queue).unwrap(), counted: Trace::default() }
    }
}

type Answer<T> = Result<T, TransportError>;

#[async_trait]
impl Transport for FaultyTransport {
    fn does_io(&self) -> bool {
        false
    }

    async fn send(&self, batch: &[Outgoing]) -> Answer<()> {
        self.inner
            .send(
                &batch
                    .iter()
                    .map(|one| Outgoing::new(one.packet.clone(), Duration::ZERO))
                    .collect::<Vec<_>>(),
            )
            .await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Answer<Vec<bool>> {
        let changed = |(lease, verdict)| {
            (lease, if matches!(verdict, Verdict::Fail { .. }) { Verdict::Done } else { verdict })
        };
        self.inner.settle(&batch.iter().cloned().map(changed).collect::<Vec<_>>()).await
    }

    async fn receive(&self, claim: Claim) -> Answer<Vec<Delivery>> {
        self.inner.receive(claim).await
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Answer<Vec<bool>> {
        self.inner.renew(leases, length).await
    }

    async fn is_empty(&self) -> Answer<bool> {
        self.inner.is_empty().await
    }

    async fn counts(&self) -> Answer<Counts> {
        self.counted.note("counted");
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
