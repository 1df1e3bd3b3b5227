//! `in-memory://`: a queue that lives and dies with its app.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Claim, Delivery, Lease, Outgoing, Transport, TransportError, Verdict};
use crate::codec::Packet;

/// A lease here lasts for as long as its holder keeps it, since no holder can die without the
/// queue. So a paused clock or a blocked thread never causes a second delivery.
#[derive(Default)]
pub(super) struct Memory(Mutex<State>);

#[derive(Default)]
struct State {
    last_id: u64,
    waiting: BTreeMap<(Instant, u64), Stored>,
    leased: BTreeMap<u64, (Stored, Weak<u64>)>,
    failed: Vec<Stored>,
}

struct Stored {
    id: u64,
    due: Instant,
    packet: Packet,
    crashes: u32,
}

impl State {
    fn enqueue(&mut self, message: Stored) {
        self.waiting.insert((message.due, message.id), message);
    }

    fn recover_abandoned(&mut self) {
        let abandoned: Vec<(u64, (Stored, Weak<u64>))> =
            self.leased.extract_if(.., |_, (_, holder)| holder.strong_count() == 0).collect();
        for (_, (message, _)) in abandoned {
            self.enqueue(Stored { crashes: message.crashes.saturating_add(1), ..message });
        }
    }

    /// The id of the message that `lease` still holds.
    fn held_by(&self, lease: &Lease) -> Option<u64> {
        let id: &u64 = lease.receipt()?;
        std::ptr::eq(self.leased.get(id)?.1.as_ptr(), id).then_some(*id)
    }

    fn settle(&mut self, lease: &Lease, verdict: &Verdict) -> Option<()> {
        let (mut message, _) = self.leased.remove(&self.held_by(lease)?)?;
        match verdict {
            Verdict::Done => {}
            Verdict::Release => self.enqueue(message),
            Verdict::Retry { headers, delay } => {
                message.packet.headers.clone_from(headers);
                self.enqueue(Stored { due: Instant::now() + *delay, crashes: 0, ..message });
            }
            Verdict::Fail { headers } => {
                message.packet.headers.clone_from(headers);
                self.failed.push(message);
            }
        }
        Some(())
    }
}

#[async_trait]
impl Transport for Memory {
    async fn send(&self, batch: &[Outgoing]) -> Result<(), TransportError> {
        let mut state = self.0.lock();
        let now: Instant = Instant::now();
        for Outgoing { packet, delay } in batch {
            state.last_id += 1;
            let id: u64 = state.last_id;
            state.enqueue(Stored { id, due: now + *delay, packet: packet.clone(), crashes: 0 });
        }
        Ok(())
    }

    async fn receive(&self, claim: Claim) -> Result<Vec<Delivery>, TransportError> {
        let mut state = self.0.lock();
        state.recover_abandoned();
        let now: Instant = Instant::now();
        let mut batch: Vec<Delivery> = Vec::new();
        let mut bytes: usize = 0;
        while batch.len() < claim.messages && bytes < claim.bytes {
            let Some(first) = state.waiting.first_entry().filter(|first| first.key().0 <= now)
            else {
                break;
            };
            let message: Stored = first.remove();
            let holder: Arc<u64> = Arc::new(message.id);
            let (packet, crashes) = (message.packet.clone(), message.crashes);
            bytes += packet.body.len();
            state.leased.insert(message.id, (message, Arc::downgrade(&holder)));
            batch.push(Delivery { packet, lease: Lease::new(holder), crashes });
        }
        Ok(batch)
    }

    async fn renew(&self, leases: &[Lease], _: Duration) -> Result<Vec<bool>, TransportError> {
        let state = self.0.lock();
        Ok(leases.iter().map(|lease| state.held_by(lease).is_some()).collect())
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Result<Vec<bool>, TransportError> {
        let mut state = self.0.lock();
        Ok(batch.iter().map(|(lease, verdict)| state.settle(lease, verdict).is_some()).collect())
    }

    async fn is_empty(&self) -> Result<bool, TransportError> {
        let state = self.0.lock();
        Ok(state.waiting.is_empty() && state.leased.is_empty())
    }

    fn does_io(&self) -> bool {
        false
    }
}
