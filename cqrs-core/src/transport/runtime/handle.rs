//! The transport that `App::transport` returns. It sends each call through the [`Queue`], so that
//! the user's calls run on the same thread as the toolkit's own.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::transport::{
    Claim, Counts, Delivery, Headers, Lease, Outgoing, Packet, Position, Queue, Shelf, Transport,
    TransportResult, Verdict,
};

pub(crate) struct TransportHandle(pub(crate) Arc<Queue>);

#[async_trait]
impl Transport for TransportHandle {
    fn check(&self, message: &Outgoing) -> TransportResult<()> {
        self.0.backend.check(message)
    }

    fn check_ordering(&self) -> TransportResult<()> {
        self.0.backend.check_ordering()
    }

    async fn send(&self, batch: &[Outgoing]) -> TransportResult<()> {
        self.0.write(batch.to_vec()).await
    }

    async fn receive(&self, claim: Claim) -> TransportResult<Vec<Delivery>> {
        self.0.call(|backend| async move { backend.receive(claim).await }).await
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> TransportResult<Vec<bool>> {
        let leases = leases.to_vec();
        self.0.call(|backend| async move { backend.renew(&leases, length).await }).await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> TransportResult<Vec<bool>> {
        let batch = batch.to_vec();
        self.0.call(|backend| async move { backend.settle(&batch).await }).await
    }

    async fn is_empty(&self) -> TransportResult<bool> {
        self.0.call(|backend| async move { backend.is_empty().await }).await
    }

    async fn counts(&self) -> TransportResult<Counts> {
        self.0.call(|backend| async move { backend.counts().await }).await
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> TransportResult<Vec<(Position, Headers)>> {
        let from = from.cloned();
        self.0.call(|backend| async move { backend.browse(shelf, from.as_ref(), most).await }).await
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        let at = at.clone();
        self.0.call(|backend| async move { backend.peek(shelf, &at).await }).await
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> TransportResult<Vec<Delivery>> {
        let wanted = wanted.to_vec();
        self.0.call(|backend| async move { backend.take(shelf, &wanted, lease).await }).await
    }

    async fn set_up(&self) -> TransportResult<()> {
        self.0.call(|backend| async move { backend.set_up().await }).await
    }

    async fn close(&self) {
        self.0.close().await;
    }

    fn does_io(&self) -> bool {
        self.0.backend.does_io()
    }
}
