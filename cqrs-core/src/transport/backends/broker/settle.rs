//! Carries verdicts out in a broker's steps.

use std::sync::Arc;
use std::time::Duration;

use super::holds::{Hold, State};
use super::transport::Shared;
use super::{Answer, Broker, Copy, Place};
use crate::codec::{Headers, Packet, fit, header};
use crate::transport::{LOG, Shelf, TransportError, Verdict};

/// How long a message is kept for while its copy is stored.
const WHILE_COPYING: Duration = Duration::from_secs(60);

/// A verdict, sorted by the steps that it takes.
enum Step<'a, B: Broker> {
    Remove,
    PutBack,
    Move(Copy<'a, B>),
}

impl<B: Broker> Shared<B> {
    /// After an error, each hold's state says how far it got, and another call goes on from there.
    pub(super) async fn settle(&self, batch: &[(&Hold<B>, &Verdict)]) -> Answer<()> {
        let (mut done, mut released, mut moved) = (Vec::new(), Vec::new(), Vec::new());
        let mut outcome = Ok(());
        for &(hold, verdict) in batch.iter().filter(|(hold, _)| hold.is_held()) {
            match self.step(hold, verdict) {
                Step::Remove => done.push(hold),
                Step::PutBack => released.push(hold),
                Step::Move(copy) => match self.broker.settle_in_place(&copy).await {
                    Some(Ok(was_held)) => self.holds.end(hold, was_held),
                    Some(Err(error)) => outcome = Err(error),
                    None => match hold.copy_backoff() {
                        Some(error) => outcome = Err(error),
                        None => moved.push((hold, copy)),
                    },
                },
            }
        }
        // What frees room on the server comes first, and a failure does not keep the rest waiting.
        outcome = outcome.and(self.remove(&done).await);
        outcome = outcome.and(self.put_back(&released).await);
        outcome.and(self.move_or_put_back(moved).await)
    }

    fn step<'a>(&self, hold: &'a Hold<B>, verdict: &Verdict) -> Step<'a, B> {
        match verdict {
            _ if matches!(hold.state(), State::Copied { .. }) => Step::Remove,
            Verdict::Done => Step::Remove,
            Verdict::Release if hold.shelf == Shelf::Failed || self.broker.tells_releases() => {
                Step::PutBack
            }
            Verdict::Release => {
                // One that is not yet due has to go on waiting.
                let to = hold.message.detour.unwrap_or(Place::Back);
                self.as_it_is(hold, to, 0).map_or(Step::PutBack, Step::Move)
            }
            Verdict::Retry { headers, delay } => {
                Step::Move(self.changed(hold, Place::Queue(*delay), headers))
            }
            Verdict::Fail { headers } => Step::Move(self.changed(hold, Place::Failed, headers)),
        }
    }

    /// A copy that remembers its crashes, and `more`. `None` if it has no room for them.
    fn as_it_is<'a>(&self, hold: &'a Hold<B>, to: Place, more: u32) -> Option<Copy<'a, B>> {
        let packet = match hold.message.crashes.saturating_add(more) {
            0 => None,
            crashes => {
                let mut packet = hold.message.packet.clone();
                packet.set_header(header::CRASHES, crashes);
                Some(self.fitted(packet)?)
            }
        };
        Some(Copy { of: &hold.message, to, packet })
    }

    fn changed<'a>(&self, hold: &'a Hold<B>, to: Place, headers: &Headers) -> Copy<'a, B> {
        let packet = Packet::new(headers.clone(), hold.message.packet.body.clone());
        let packet = self.fitted(packet);
        if packet.is_some() {
            return Copy { of: &hold.message, to, packet };
        }
        let is_replay = hold.shelf == Shelf::Failed && to != Place::Failed;
        if !is_replay {
            tracing::warn!(target: LOG, transport = self.name, "a message is too large to carry its errors, so it goes to the failure store as it is; if the server takes larger ones, raise `max_message_size`");
        }
        Copy { of: &hold.message, to: if is_replay { to } else { Place::Failed }, packet }
    }

    pub(super) fn fitted(&self, packet: Packet) -> Option<Packet> {
        fit(packet, |packet| self.broker.size(packet) <= self.broker.room())
    }

    async fn remove(&self, holds: &[&Hold<B>]) -> Answer<()> {
        if holds.is_empty() {
            return Ok(());
        }
        let has_failed = |hold: &Hold<B>| hold.state() == State::Copied { has_failed: true };
        let receipts: Vec<(&B::Receipt, bool)> =
            holds.iter().map(|hold| (&hold.message.receipt, has_failed(hold))).collect();
        let answers = holds.iter().zip(self.broker.remove(&receipts).await?);
        first_error(answers.map(|(hold, was_held)| was_held.map(|was| self.holds.end(hold, was))))
    }

    async fn put_back(&self, holds: &[&Hold<B>]) -> Answer<()> {
        if !holds.is_empty() {
            let were_held = self.broker.put_back(&receipts(holds)).await?;
            holds.iter().zip(were_held).for_each(|(hold, was)| self.holds.end(hold, was));
        }
        Ok(())
    }

    async fn move_or_put_back(&self, moves: Vec<(&Hold<B>, Copy<'_, B>)>) -> Answer<()> {
        let mut refused = Vec::new();
        let moved = self.move_all(moves, &mut refused).await;
        moved.and(self.put_back(&refused).await)
    }

    /// A message that was only to go back can do without its copy, and then joins `refused`.
    async fn move_all<'a>(
        &self,
        moves: Vec<(&'a Hold<B>, Copy<'_, B>)>,
        refused: &mut Vec<&'a Hold<B>>,
    ) -> Answer<()> {
        if moves.is_empty() {
            return Ok(());
        }
        // A copy of a message that another worker has by now would be one too many.
        let all: Vec<&Hold<B>> = moves.iter().map(|(hold, _)| *hold).collect();
        let are_held = self.touch(&all, WHILE_COPYING).await?;
        let (holds, copies): (Vec<&Hold<B>>, Vec<Copy<'_, B>>) =
            moves.into_iter().zip(are_held).filter_map(|(one, held)| held.then_some(one)).unzip();

        let (mut copied, mut errors) = (Vec::new(), Vec::new());
        let stored =
            self.broker.store(&copies).await.unwrap_or_else(|error| vec![Err(error); copies.len()]);
        for ((hold, copy), stored) in holds.into_iter().zip(&copies).zip(stored) {
            match stored {
                Ok(()) => {
                    *hold.state.lock() = State::Copied { has_failed: copy.to == Place::Failed };
                    copied.push(hold);
                }
                Err(_) if copy.to == Place::Back => refused.push(hold),
                Err(error) => {
                    hold.copy_failed(&error);
                    errors.push(Err(error));
                }
            }
        }
        errors.push(self.remove(&copied).await);
        errors.into_iter().collect()
    }

    /// Extends the holds, and ends those that turn out to be lost.
    pub(super) async fn touch(&self, holds: &[&Hold<B>], length: Duration) -> Answer<Vec<bool>> {
        let until = tokio::time::Instant::now() + length;
        let are_held = self.broker.touch(&receipts(holds), length).await?;
        for (hold, is_held) in holds.iter().zip(&are_held) {
            if *is_held { hold.extend(until) } else { self.holds.end(hold, false) }
        }
        Ok(are_held)
    }

    /// Gives back the messages whose leases have run out, each with one more crash.
    pub(super) async fn expire(&self) {
        let expired = self.holds.expire();
        if expired.is_empty() || B::TIMES_LEASES {
            return;
        }
        let (mut moves, mut rest) = (Vec::new(), Vec::new());
        for hold in &expired {
            match self.as_it_is(hold, Place::Back, 1).filter(|_| hold.shelf == Shelf::Queue) {
                Some(copy) => moves.push((&**hold, copy)),
                None => rest.push(&**hold),
            }
        }
        // After a failure, the server takes them back by itself.
        let _ = (self.move_or_put_back(moves).await, self.put_back(&rest).await);
        expired.iter().for_each(|hold| self.holds.end(hold, false));
    }

    /// Stores again those that ask for it, and returns the others.
    pub(super) async fn divert(&self, all: Vec<Arc<Hold<B>>>) -> Answer<Vec<Arc<Hold<B>>>> {
        let (mut moves, mut rest) = (Vec::new(), Vec::new());
        for hold in &all {
            match hold.message.detour.and_then(|to| self.as_it_is(hold, to, 0)) {
                Some(copy) => moves.push((&**hold, copy)),
                None => rest.push(Arc::clone(hold)),
            }
        }
        let diverted: Vec<&Hold<B>> = moves.iter().map(|(hold, _)| *hold).collect();
        let mut refused = Vec::new();
        let moved = self.move_all(moves, &mut refused).await;
        let is_refused = |hold: &Hold<B>| refused.iter().any(|other| std::ptr::eq(*other, hold));
        // A full queue takes no copy until its messages are handled, so these run as they are.
        rest.extend(all.iter().filter(|hold| is_refused(hold)).cloned());
        let left: Vec<&Hold<B>> =
            diverted.into_iter().filter(|hold| hold.is_held() && !is_refused(hold)).collect();
        let _ = self.put_back(&left).await;
        if rest.is_empty() { moved.map(|()| rest) } else { Ok(rest) }
    }
}

fn receipts<'a, B: Broker>(holds: &[&'a Hold<B>]) -> Vec<&'a B::Receipt> {
    holds.iter().map(|hold| &hold.message.receipt).collect()
}

/// Goes through all, unlike `collect`.
fn first_error(answers: impl Iterator<Item = Answer<()>>) -> Result<(), TransportError> {
    answers.collect::<Vec<Answer<()>>>().into_iter().collect()
}
