//! The transport `spool://FOLDER`. It rewrites a file at every step, so it suits only short queues.

mod file;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cqrs_core::transport::{
    Claim, Counts, Delivery, Headers, Lease, Outgoing, Packet, Position, Shelf, Transport,
    TransportConfig, TransportError, Verdict,
};
use cqrs_core::transport_factory;

use self::file::{Message, State, now};

type Answer<T> = Result<T, TransportError>;

#[transport_factory(scheme = "spool")]
fn open(config: &mut TransportConfig<'_>) -> Result<Spool, &'static str> {
    match config.location() {
        "" => Err("`spool://` needs a folder, as in `spool:///var/spool/shop`"),
        folder => Ok(Spool::new(folder.as_ref(), config.queue_name())),
    }
}

/// One queue.
#[derive(Debug)]
pub struct Spool(PathBuf);

/// What a [`Lease`] holds: the message's id, and a token that no later holder has.
struct Receipt(u64, u64);

impl Spool {
    /// The queue of that name in `folder`.
    pub fn new(folder: &Path, queue: &str) -> Self {
        Self(folder.join(format!("{queue}.json")))
    }

    /// Runs file access on the blocking pool, since all transports share one thread.
    async fn with<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut State) -> T + Send + 'static,
    ) -> Answer<T> {
        let path = self.0.clone();
        let outcome = tokio::task::spawn_blocking(move || file::update(&path, change)).await;
        outcome.map_err(TransportError::new)?.map_err(|error| {
            TransportError::new(format!(
                "{}: {error}; check that its folder is writable",
                self.0.display()
            ))
        })
    }
}

impl Message {
    fn is_on(&self, shelf: Shelf) -> bool {
        self.has_failed == (shelf == Shelf::Failed)
    }

    fn is_free(&self) -> bool {
        self.lease.is_none_or(|(_, end)| end <= now())
    }

    fn packet(&self) -> Packet {
        Packet::new(self.headers.clone(), self.body.clone())
    }
}

impl State {
    fn lease(&mut self, id: u64, shelf: Shelf, length: Duration) -> Option<Delivery> {
        let message = self.messages.get_mut(&id).filter(|one| one.is_on(shelf) && one.is_free())?;
        self.counter += 1;
        let has_crashed = message.lease.replace((self.counter, now() + length)).is_some();
        message.crashes += u32::from(has_crashed);
        Some(Delivery::new(
            message.packet(),
            Lease::new(Arc::new(Receipt(id, self.counter))),
            message.crashes,
        ))
    }

    fn held(&mut self, lease: &Lease) -> Option<&mut Message> {
        let Receipt(id, token) = lease.receipt()?;
        self.messages.get_mut(id).filter(|one| one.lease.is_some_and(|(own, _)| own == *token))
    }

    fn settle(&mut self, lease: &Lease, verdict: Verdict) -> Option<()> {
        let message = self.held(lease)?;
        message.lease = None;
        match verdict {
            Verdict::Done => drop(self.messages.remove(&lease.receipt::<Receipt>()?.0)),
            Verdict::Release => {}
            Verdict::Retry { headers, delay } => {
                (message.headers, message.has_failed) = (headers, false);
                (message.due, message.crashes) = (now() + delay, 0);
            }
            Verdict::Fail { headers } => (message.headers, message.has_failed) = (headers, true),
        }
        Some(())
    }
}

fn id(position: &Position) -> u64 {
    position.as_str().parse().unwrap_or(0)
}

#[async_trait]
impl Transport for Spool {
    async fn send(&self, batch: &[Outgoing]) -> Answer<()> {
        let batch = batch.to_vec();
        self.with(move |state| {
            for Outgoing { packet, delay, .. } in batch {
                state.counter += 1;
                let (headers, body) = (packet.headers, packet.body.into());
                state.messages.insert(
                    state.counter,
                    Message { headers, body, due: now() + delay, ..Message::default() },
                );
            }
        })
        .await
    }

    async fn receive(&self, claim: Claim) -> Answer<Vec<Delivery>> {
        self.with(move |state| {
            let mut waiting: Vec<_> =
                state.messages.iter().map(|(id, one)| (one.due, *id)).collect();
            waiting.sort_unstable();
            let (mut taken, mut bytes) = (Vec::new(), 0);
            for (due, id) in waiting {
                if due > now() || taken.len() >= claim.messages || bytes >= claim.bytes {
                    break;
                }
                if let Some(delivery) = state.lease(id, Shelf::Queue, claim.lease) {
                    bytes += delivery.packet.body.len();
                    taken.push(delivery);
                }
            }
            taken
        })
        .await
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Answer<Vec<bool>> {
        let leases = leases.to_vec();
        self.with(move |state| {
            let mut renew = |lease: &Lease| {
                state.held(lease)?.lease.as_mut().map(|(_, end)| *end = now() + length)
            };
            leases.iter().map(|lease| renew(lease).is_some()).collect()
        })
        .await
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Answer<Vec<bool>> {
        let batch = batch.to_vec();
        self.with(|state| {
            batch
                .into_iter()
                .map(|(lease, verdict)| state.settle(&lease, verdict).is_some())
                .collect()
        })
        .await
    }

    async fn is_empty(&self) -> Answer<bool> {
        self.with(|state| state.messages.values().all(|one| one.has_failed)).await
    }

    async fn counts(&self) -> Answer<Counts> {
        self.with(|state| {
            let mut counts = Counts::default();
            for message in state.messages.values() {
                match now().checked_sub(message.due) {
                    _ if message.has_failed => counts.failed += 1,
                    _ if !message.is_free() => counts.in_flight += 1,
                    None => counts.delayed += 1,
                    age => {
                        (counts.ready, counts.oldest) = (counts.ready + 1, counts.oldest.max(age))
                    }
                }
            }
            counts
        })
        .await
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Answer<Vec<(Position, Headers)>> {
        let last = from.map_or(0, id);
        self.with(move |state| {
            let later = state.messages.iter().filter(|(id, one)| **id > last && one.is_on(shelf));
            later.take(most).map(|(id, one)| (Position::new(id), one.headers.clone())).collect()
        })
        .await
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> Answer<Option<Packet>> {
        let id = id(at);
        self.with(move |state| {
            state.messages.get(&id).filter(|one| one.is_on(shelf)).map(Message::packet)
        })
        .await
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Answer<Vec<Delivery>> {
        let ids: Vec<_> = wanted.iter().map(id).collect();
        self.with(move |state| {
            ids.into_iter().filter_map(|id| state.lease(id, shelf, lease)).collect()
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use cqrs_core::transport::conformance::{Ability, Suite};

    use super::*;

    #[tokio::test]
    async fn it_conforms() {
        let folder = tempfile::tempdir().unwrap();
        let suite = Suite::new(move |queue| Ok(Arc::new(Spool::new(folder.path(), queue))));
        use Ability::{Age, Counts, Delay, Durable, FailureStore, Order, TimedLeases};
        let report = suite
            .can([Order, Delay, TimedLeases, FailureStore, Counts, Age, Durable])
            .largest_body(100_000)
            .run()
            .await
            .unwrap();
        assert!(report.skipped().filter(|name| !name.starts_with("keys")).eq(["server_restart"]));
    }
}
