//! Applies verdicts through a broker's operations: remove, requeue, or store a copy and then
//! remove.

use std::sync::Arc;
use std::time::Duration;

use super::leases::{LeaseState, LeaseStatus};
use super::transport::Inner;
use super::{Broker, Destination, MessageCopy};
use crate::codec::{Headers, Packet, fit, header};
use crate::transport::{LOG, Shelf, TransportError, TransportResult, Verdict};

/// How long a lease is extended for while the message's copy is stored.
const COPY_LEASE: Duration = Duration::from_secs(60);

/// The operations that a verdict needs.
enum Action<'a, B: Broker> {
    Remove,
    Requeue,
    Move(MessageCopy<'a, B>),
}

impl<B: Broker> Inner<B> {
    /// Applies each verdict. After an error, each lease's status records how far it got, and
    /// another call continues from there.
    pub(super) async fn settle(&self, batch: &[(&LeaseState<B>, &Verdict)]) -> TransportResult<()> {
        let mut done = Vec::new();
        let mut released = Vec::new();
        let mut moved = Vec::new();
        let mut outcome = Ok(());
        for &(lease, verdict) in batch.iter().filter(|(lease, _)| lease.is_held()) {
            match self.action_for(lease, verdict) {
                Action::Remove => done.push(lease),
                Action::Requeue => released.push(lease),
                Action::Move(copy) => match self.broker.settle_in_place(&copy).await {
                    Some(Ok(was_held)) => self.leases.end(lease, was_held),
                    Some(Err(error)) => outcome = Err(error),
                    None => match lease.copy_backoff() {
                        Some(error) => outcome = Err(error),
                        None => moved.push((lease, copy)),
                    },
                },
            }
        }
        // Removals come first, since they free space on the server. An error in one step does not
        // hold up the next.
        outcome = outcome.and(self.remove(&done).await);
        outcome = outcome.and(self.requeue(&released).await);
        outcome.and(self.move_or_requeue(moved).await)
    }

    fn action_for<'a>(&self, lease: &'a LeaseState<B>, verdict: &Verdict) -> Action<'a, B> {
        match verdict {
            _ if matches!(lease.status(), LeaseStatus::Copied { .. }) => Action::Remove,
            Verdict::Done => Action::Remove,
            Verdict::Release if lease.shelf == Shelf::Failed || self.broker.reports_releases() => {
                Action::Requeue
            }
            Verdict::Release => {
                // A message that is not yet due has to go on waiting.
                let to = lease.message.reroute.unwrap_or(Destination::Front);
                self.unchanged_copy(lease, to, 0).map_or(Action::Requeue, Action::Move)
            }
            Verdict::Retry { headers, delay } => {
                Action::Move(self.updated_copy(lease, Destination::Queue(*delay), headers))
            }
            Verdict::Fail { headers } => {
                Action::Move(self.updated_copy(lease, Destination::Failed, headers))
            }
        }
    }

    /// A copy whose only change is a header with its crashes, plus `more`. `None` if the header
    /// does not fit.
    fn unchanged_copy<'a>(
        &self,
        lease: &'a LeaseState<B>,
        to: Destination,
        more: u32,
    ) -> Option<MessageCopy<'a, B>> {
        let packet = match lease.message.crashes.saturating_add(more) {
            0 => None,
            crashes => {
                let mut packet = lease.message.packet.clone();
                packet.set_header(header::CRASHES, crashes);
                Some(self.fitted(packet)?)
            }
        };
        Some(MessageCopy { of: &lease.message, to, packet })
    }

    /// A copy with new headers. If they do not fit, the message goes to the failure store
    /// unchanged, unless it is being replayed from there.
    fn updated_copy<'a>(
        &self,
        lease: &'a LeaseState<B>,
        to: Destination,
        headers: &Headers,
    ) -> MessageCopy<'a, B> {
        let packet = Packet::new(headers.clone(), lease.message.packet.body.clone());
        let packet = self.fitted(packet);
        if packet.is_some() {
            return MessageCopy { of: &lease.message, to, packet };
        }
        let is_replay = lease.shelf == Shelf::Failed && to != Destination::Failed;
        if !is_replay {
            tracing::warn!(target: LOG, transport = self.name, "a message is too large to carry its errors, so it goes to the failure store as it is; if the server takes larger ones, raise `max_message_size`");
        }
        MessageCopy {
            of: &lease.message,
            to: if is_replay { to } else { Destination::Failed },
            packet,
        }
    }

    /// Shortens the packet's error history until the server would take it. `None` if that is not
    /// enough.
    pub(super) fn fitted(&self, packet: Packet) -> Option<Packet> {
        fit(packet, |packet| self.broker.size(packet) <= self.broker.max_size())
    }

    async fn remove(&self, leases: &[&LeaseState<B>]) -> TransportResult<()> {
        if leases.is_empty() {
            return Ok(());
        }
        let has_failed =
            |lease: &LeaseState<B>| lease.status() == LeaseStatus::Copied { has_failed: true };
        let receipts: Vec<(&B::Receipt, bool)> =
            leases.iter().map(|lease| (&lease.message.receipt, has_failed(lease))).collect();
        let answers = leases.iter().zip(self.broker.remove(&receipts).await?);
        first_error(
            answers.map(|(lease, was_held)| was_held.map(|was| self.leases.end(lease, was))),
        )
    }

    async fn requeue(&self, leases: &[&LeaseState<B>]) -> TransportResult<()> {
        if !leases.is_empty() {
            let were_held = self.broker.requeue(&receipts(leases)).await?;
            for (lease, was_held) in leases.iter().zip(were_held) {
                self.leases.end(lease, was_held);
            }
        }
        Ok(())
    }

    async fn move_or_requeue(
        &self,
        moves: Vec<(&LeaseState<B>, MessageCopy<'_, B>)>,
    ) -> TransportResult<()> {
        let mut refused = Vec::new();
        let moved = self.move_all(moves, &mut refused).await;
        moved.and(self.requeue(&refused).await)
    }

    /// Stores the copies and removes their originals. A message that was only to return to the
    /// front can do without its copy: if the server refuses that copy, the lease is added to
    /// `refused`.
    async fn move_all<'a>(
        &self,
        moves: Vec<(&'a LeaseState<B>, MessageCopy<'_, B>)>,
        refused: &mut Vec<&'a LeaseState<B>>,
    ) -> TransportResult<()> {
        if moves.is_empty() {
            return Ok(());
        }
        // Confirms the leases first: a copy of a message that another worker now holds would be a
        // duplicate.
        let all: Vec<&LeaseState<B>> = moves.iter().map(|(lease, _)| *lease).collect();
        let are_held = self.extend_leases(&all, COPY_LEASE).await?;
        let (leases, copies): (Vec<&LeaseState<B>>, Vec<MessageCopy<'_, B>>) =
            moves.into_iter().zip(are_held).filter_map(|(one, held)| held.then_some(one)).unzip();

        let mut copied = Vec::new();
        let mut errors = Vec::new();
        let stored =
            self.broker.store(&copies).await.unwrap_or_else(|error| vec![Err(error); copies.len()]);
        for ((lease, copy), stored) in leases.into_iter().zip(&copies).zip(stored) {
            match stored {
                Ok(()) => {
                    *lease.status.lock() =
                        LeaseStatus::Copied { has_failed: copy.to == Destination::Failed };
                    copied.push(lease);
                }
                Err(_) if copy.to == Destination::Front => refused.push(lease),
                Err(error) => {
                    lease.copy_failed(&error);
                    errors.push(Err(error));
                }
            }
        }
        errors.push(self.remove(&copied).await);
        errors.into_iter().collect()
    }

    /// Extends the leases, and ends those that turn out to be lost.
    pub(super) async fn extend_leases(
        &self,
        leases: &[&LeaseState<B>],
        length: Duration,
    ) -> TransportResult<Vec<bool>> {
        let until = tokio::time::Instant::now() + length;
        let are_held = self.broker.extend_leases(&receipts(leases), length).await?;
        for (lease, is_held) in leases.iter().zip(&are_held) {
            if *is_held { lease.extend(until) } else { self.leases.end(lease, false) }
        }
        Ok(are_held)
    }

    /// Requeues the messages whose leases have expired, each with one more crash.
    pub(super) async fn expire(&self) {
        let expired = self.leases.expire();
        if expired.is_empty() || B::SERVER_EXPIRES_LEASES {
            return;
        }
        let mut moves = Vec::new();
        let mut rest = Vec::new();
        for lease in &expired {
            match self
                .unchanged_copy(lease, Destination::Front, 1)
                .filter(|_| lease.shelf == Shelf::Queue)
            {
                Some(copy) => moves.push((&**lease, copy)),
                None => rest.push(&**lease),
            }
        }
        // If this fails, the server takes the messages back by itself.
        let _ = self.move_or_requeue(moves).await;
        let _ = self.requeue(&rest).await;
        for lease in &expired {
            self.leases.end(lease, false);
        }
    }

    /// Stores again each message that has a `reroute`, and returns the leases of the others.
    pub(super) async fn reroute_all(
        &self,
        all: Vec<Arc<LeaseState<B>>>,
    ) -> TransportResult<Vec<Arc<LeaseState<B>>>> {
        let mut moves = Vec::new();
        let mut rest = Vec::new();
        for lease in &all {
            match lease.message.reroute.and_then(|to| self.unchanged_copy(lease, to, 0)) {
                Some(copy) => moves.push((&**lease, copy)),
                None => rest.push(Arc::clone(lease)),
            }
        }
        let rerouted: Vec<&LeaseState<B>> = moves.iter().map(|(lease, _)| *lease).collect();
        let mut refused = Vec::new();
        let moved = self.move_all(moves, &mut refused).await;
        let is_refused =
            |lease: &LeaseState<B>| refused.iter().any(|other| std::ptr::eq(*other, lease));
        // A full queue takes no copy until its messages are handled, so a refused message runs as
        // it is.
        rest.extend(all.iter().filter(|lease| is_refused(lease)).cloned());
        let left: Vec<&LeaseState<B>> =
            rerouted.into_iter().filter(|lease| lease.is_held() && !is_refused(lease)).collect();
        let _ = self.requeue(&left).await;
        if rest.is_empty() { moved.map(|()| rest) } else { Ok(rest) }
    }
}

fn receipts<'a, B: Broker>(leases: &[&'a LeaseState<B>]) -> Vec<&'a B::Receipt> {
    leases.iter().map(|lease| &lease.message.receipt).collect()
}

/// Returns the first error. Unlike a plain `collect`, this runs the iterator to its end.
fn first_error(answers: impl Iterator<Item = TransportResult<()>>) -> Result<(), TransportError> {
    answers.collect::<Vec<_>>().into_iter().collect()
}
