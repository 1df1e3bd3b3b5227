//! Browses a queue that can only be read from its front. A scan fetches each message, and requeues
//! all of them at the end. Meanwhile other processes do not see them.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::ControlFlow;
use std::time::Duration;

use super::leases::LeaseState;
use super::transport::Inner;
use super::{Broker, Fetched};
use crate::codec::{Headers, History, Packet, header};
use crate::transport::{Claim, Delivery, Position, Shelf, TransportError, TransportResult};

/// How long messages stay hidden after a scan has died, if the server times leases.
const SCAN_LEASE: Duration = Duration::from_secs(300);

// A scan fetches batches that double in size, within these bounds.
const FIRST_BATCH_SIZE: usize = 8;
pub(crate) const MAX_BATCH_SIZE: usize = 256;
const MAX_BATCH_BYTES: usize = 16 << 20;

const REQUEUE_BATCH_SIZE: usize = 1024;

/// The last full scan of each shelf, from which the further pages of a listing come.
#[derive(Default)]
pub(super) struct Listings([Vec<(Position, Headers)>; 2]);

impl<B: Broker> Inner<B> {
    /// Passes each message on `shelf` to `visit`, which returns the message's receipt unless it
    /// keeps the message.
    pub(super) async fn scan(
        &self,
        shelf: Shelf,
        mut visit: impl FnMut(
            Position,
            Fetched<B>,
        ) -> ControlFlow<Option<B::Receipt>, Option<B::Receipt>>,
    ) -> TransportResult<()> {
        self.broker.begin_scan(shelf).await?;
        let mut passed = Vec::new();
        let mut seen = HashMap::new();
        let mut is_over = false;
        let mut outcome = Ok(());
        let mut batch_size = FIRST_BATCH_SIZE;
        while !is_over {
            let claim = Claim { bytes: MAX_BATCH_BYTES, ..Claim::new(batch_size, SCAN_LEASE) };
            batch_size = (2 * batch_size).min(MAX_BATCH_SIZE);
            let fetched = self.broker.fetch(shelf, claim, true).await.unwrap_or_else(|error| {
                outcome = Err(error);
                Vec::new()
            });
            let mut has_new_messages = false;
            for message in fetched {
                let Some(position) = position(&message, &mut seen).filter(|_| !is_over) else {
                    passed.push(message.receipt);
                    continue;
                };
                let flow = visit(position, message);
                has_new_messages = true;
                is_over = flow.is_break();
                let (ControlFlow::Break(left) | ControlFlow::Continue(left)) = flow;
                passed.extend(left);
            }
            is_over |= !has_new_messages;
        }
        for chunk in passed.chunks(REQUEUE_BATCH_SIZE) {
            let requeue = self.broker.requeue(&chunk.iter().collect::<Vec<_>>()).await;
            outcome = outcome.and(requeue.map(drop));
        }
        self.broker.end_scan(shelf).await;
        outcome
    }

    pub(super) async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> TransportResult<Vec<(Position, Headers)>> {
        let mut listings = self.listings.lock().await;
        let listing = &mut listings.0[shelf as usize];
        let start = match from {
            Some(from) => {
                let at = listing.iter().position(|(at, _)| at == from);
                1 + at.ok_or_else(|| {
                    TransportError::new("it changed while it was being listed; try again")
                })?
            }
            None => {
                listing.clear();
                let note = |position: Position, message: Fetched<B>| {
                    listing.push((position, without_crash_count(message.packet).headers));
                    ControlFlow::Continue(Some(message.receipt))
                };
                self.scan(shelf, note).await?;
                if B::SCANS_REORDER {
                    listing.sort_by_cached_key(|(_, headers)| failed_at(headers));
                }
                0
            }
        };
        Ok(listing.iter().skip(start).take(most).cloned().collect())
    }

    pub(super) async fn peek(
        &self,
        shelf: Shelf,
        at: &Position,
    ) -> TransportResult<Option<Packet>> {
        let _guard = self.listings.lock().await;
        let mut found = None;
        let look = |position: Position, message: Fetched<B>| {
            if position != *at {
                return ControlFlow::Continue(Some(message.receipt));
            }
            found = Some(without_crash_count(message.packet));
            ControlFlow::Break(Some(message.receipt))
        };
        self.scan(shelf, look).await.map(|()| found)
    }

    pub(super) async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> TransportResult<Vec<Delivery>> {
        let _guard = self.listings.lock().await;
        self.snapshots.forget(shelf, wanted);
        let mut taken = Vec::new();
        // Identical messages get new ordinals in each scan, and one is as good as another.
        let mut missing = HashMap::<&str, usize>::new();
        wanted.iter().for_each(|at| *missing.entry(without_ordinal(at)).or_default() += 1);
        let keep = |position: Position, message: Fetched<B>| {
            match missing.get_mut(without_ordinal(&position)) {
                Some(count @ 1..) => *count -= 1,
                _ => return ControlFlow::Continue(Some(message.receipt)),
            }
            taken.push(self.leases.deliver(LeaseState::new(message, shelf, lease.min(SCAN_LEASE))));
            let has_all = taken.len() == wanted.len();
            if has_all { ControlFlow::Break(None) } else { ControlFlow::Continue(None) }
        };
        if !wanted.is_empty() {
            self.scan(shelf, keep).await?;
        }
        Ok(taken)
    }
}

/// The time of a message's last error, and its id for a tie. `None` if it has never failed.
fn failed_at(headers: &Headers) -> Option<(u64, Option<String>)> {
    let history: History = serde_json::from_str(headers.get(header::HISTORY)?).ok()?;
    Some((history.errors.last()?.at, headers.get(header::ID).cloned()))
}

pub(super) fn without_crash_count(mut packet: Packet) -> Packet {
    packet.headers.remove(header::CRASHES);
    packet
}

/// The position of a message: its id, or else a hash of its content and an ordinal. `None` for a
/// message that has been seen before, because the scan has outlasted its lease.
fn position<B: Broker>(message: &Fetched<B>, seen: &mut HashMap<String, u32>) -> Option<Position> {
    if let Some(id) = &message.id {
        return seen.insert(id.clone(), 0).is_none().then(|| Position::new(id));
    }
    let mut hasher = DefaultHasher::new();
    (&message.packet.headers, &message.packet.body).hash(&mut hasher);
    let name = format!("{:016x}", hasher.finish());
    let ordinal = seen.entry(name.clone()).or_default();
    *ordinal += 1;
    Some(Position::new(format!("{name}#{ordinal}")))
}

fn without_ordinal(position: &Position) -> &str {
    position.as_str().split('#').next().unwrap_or_default()
}
