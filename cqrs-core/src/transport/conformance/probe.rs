//! One check's queue, and the steps that checks are made of. A test message's body is its number.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Outcome, Suite};
use crate::message::BoxError;
use crate::transport::{Claim, Delivery, Headers, Lease, Outgoing, Packet, Transport, Verdict};

/// A lease or a delay that outlasts any check.
pub(super) const LONG: Duration = Duration::from_secs(3600);
/// A lease or a delay that a check waits out.
pub(super) const SHORT: Duration = Duration::from_secs(1);
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How long something that should happen may take.
pub(super) const WAIT_TIMEOUT: Duration = Duration::from_secs(45);

/// Fails the check unless the two are equal.
macro_rules! require {
    ($actual:expr, $expected:expr, $what:literal) => {{
        let (actual, expected) = ($actual, $expected);
        if actual != expected {
            return Err(format!("{}: expected {expected:?}, and got {actual:?}", $what).into());
        }
    }};
}

pub(super) use require;

pub(super) struct Probe<'a> {
    pub(super) suite: &'a Suite,
    pub(super) name: String,
    pub(super) queue: Arc<dyn Transport>,
}

pub(super) fn headers(note: &str) -> Headers {
    Headers::from([("type".to_owned(), "Probe".to_owned()), ("X-Note".to_owned(), note.to_owned())])
}

pub(super) fn message(number: u32, delay: Duration) -> Outgoing {
    Outgoing::new(Packet::new(headers("sent"), number.to_string()), delay)
}

pub(super) fn numbers(deliveries: &[Delivery]) -> Vec<u32> {
    let number = |delivery: &Delivery| str::from_utf8(&delivery.packet.body).ok()?.parse().ok();
    deliveries.iter().map(|delivery| number(delivery).unwrap_or(u32::MAX)).collect()
}

pub(super) fn sorted(mut numbers: Vec<u32>) -> Vec<u32> {
    numbers.sort_unstable();
    numbers
}

impl<'a> Probe<'a> {
    pub(super) fn new(suite: &'a Suite) -> Result<Self, BoxError> {
        let name = format!("conformance_{}", uuid::Uuid::now_v7().simple());
        Ok(Self { suite, queue: (suite.open)(&name)?, name })
    }

    /// The same queue through another connection.
    pub(super) fn reopen(&self) -> Result<Self, BoxError> {
        Ok(Self {
            suite: self.suite,
            name: self.name.clone(),
            queue: (self.suite.open)(&self.name)?,
        })
    }

    pub(super) async fn send(&self, numbers: Range<u32>) -> Outcome {
        Ok(self
            .queue
            .send(&numbers.map(|number| message(number, Duration::ZERO)).collect::<Vec<_>>())
            .await?)
    }

    /// Receives the messages that are ready now, without waiting.
    pub(super) async fn poll(&self) -> Result<Vec<Delivery>, BoxError> {
        Ok(self.queue.receive(Claim::new(100, LONG)).await?)
    }

    /// Waits for exactly `count` messages.
    pub(super) async fn receive(
        &self,
        count: usize,
        lease: Duration,
    ) -> Result<Vec<Delivery>, BoxError> {
        let mut all = Vec::new();
        let started = tokio::time::Instant::now();
        loop {
            all.extend(self.queue.receive(Claim::new(count - all.len(), lease)).await?);
            if all.len() >= count || started.elapsed() > WAIT_TIMEOUT {
                require!(all.len(), count, "the number of messages that came");
                return Ok(all);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Settles all deliveries with one verdict, and returns whether each was still held.
    pub(super) async fn settle(
        &self,
        deliveries: &[Delivery],
        verdict: Verdict,
    ) -> Result<Vec<bool>, BoxError> {
        let batch: Vec<(Lease, Verdict)> =
            deliveries.iter().map(|delivery| (delivery.lease.clone(), verdict.clone())).collect();
        Ok(self.queue.settle(&batch).await?)
    }
}
