//! Looks through a queue that can only be read from its head: it takes each message, and at the end
//! puts all back. Meanwhile other processes do not see them.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::ControlFlow;
use std::time::Duration;

use super::holds::Hold;
use super::transport::Shared;
use super::{Answer, Broker, Pulled};
use crate::codec::{Headers, History, Packet, header};
use crate::transport::{Claim, Delivery, Position, Shelf, TransportError};

/// How long a scan that dies hides its messages, where the server times leases.
const HIDDEN_FOR: Duration = Duration::from_secs(300);

/// The last full scan of each shelf, from which the further pages of a listing come.
#[derive(Default)]
pub(super) struct Listings([Vec<(Position, Headers)>; 2]);

impl<B: Broker> Shared<B> {
    /// `visit` returns the receipt of each message that it does not keep.
    async fn scan(
        &self,
        shelf: Shelf,
        mut visit: impl FnMut(
            Position,
            Pulled<B>,
        ) -> ControlFlow<Option<B::Receipt>, Option<B::Receipt>>,
    ) -> Answer<()> {
        self.broker.begin_scan(shelf).await?;
        let (mut passed, mut seen): (Vec<B::Receipt>, HashMap<String, u32>) = Default::default();
        let (mut is_over, mut outcome, mut step) = (false, Ok(()), 8);
        while !is_over {
            let claim = Claim { bytes: 16 << 20, ..Claim::new(step, HIDDEN_FOR) };
            step = (2 * step).min(256);
            let pulled = self.broker.pull(shelf, claim, true).await.unwrap_or_else(|error| {
                outcome = Err(error);
                Vec::new()
            });
            let mut has_news = false;
            for message in pulled {
                let Some(position) = position(&message, &mut seen).filter(|_| !is_over) else {
                    passed.push(message.receipt);
                    continue;
                };
                let flow = visit(position, message);
                (has_news, is_over) = (true, flow.is_break());
                let (ControlFlow::Break(left) | ControlFlow::Continue(left)) = flow;
                passed.extend(left);
            }
            is_over |= !has_news;
        }
        for some in passed.chunks(1024) {
            let put_back = self.broker.put_back(&some.iter().collect::<Vec<&B::Receipt>>()).await;
            outcome = outcome.and(put_back.map(drop));
        }
        self.broker.end_scan(shelf).await;
        outcome
    }

    pub(super) async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Answer<Vec<(Position, Headers)>> {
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
                let note = |position: Position, message: Pulled<B>| {
                    listing.push((position, shown(message.packet).headers));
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

    pub(super) async fn peek(&self, shelf: Shelf, at: &Position) -> Answer<Option<Packet>> {
        let (_turn, mut found) = (self.listings.lock().await, None);
        let look = |position: Position, message: Pulled<B>| {
            if position != *at {
                return ControlFlow::Continue(Some(message.receipt));
            }
            found = Some(shown(message.packet));
            ControlFlow::Break(Some(message.receipt))
        };
        self.scan(shelf, look).await.map(|()| found)
    }

    pub(super) async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Answer<Vec<Delivery>> {
        let (_turn, mut taken) = (self.listings.lock().await, Vec::new());
        // Twins are numbered anew by each scan, and one is as good as another.
        let mut missing: Vec<&str> = wanted.iter().map(without_number).collect();
        let keep = |position: Position, message: Pulled<B>| {
            let Some(at) = missing.iter().position(|name| *name == without_number(&position))
            else {
                return ControlFlow::Continue(Some(message.receipt));
            };
            missing.swap_remove(at);
            taken.push(self.holds.deliver(Hold::new(message, shelf, lease.min(HIDDEN_FOR))));
            if missing.is_empty() { ControlFlow::Break(None) } else { ControlFlow::Continue(None) }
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

fn shown(mut packet: Packet) -> Packet {
    packet.headers.remove(header::CRASHES);
    packet
}

/// `None` for a message that has come round again, because the scan has outlasted its lease.
fn position<B: Broker>(message: &Pulled<B>, seen: &mut HashMap<String, u32>) -> Option<Position> {
    if let Some(id) = &message.id {
        return seen.insert(id.clone(), 0).is_none().then(|| Position::new(id));
    }
    let mut hasher = DefaultHasher::new();
    (&message.packet.headers, &message.packet.body).hash(&mut hasher);
    let name = format!("{:016x}", hasher.finish());
    let twins = seen.entry(name.clone()).or_default();
    *twins += 1;
    Some(Position::new(format!("{name}#{twins}")))
}

fn without_number(position: &Position) -> &str {
    position.as_str().split('#').next().unwrap_or_default()
}
