//! Step 4 of `docs/unit-of-work.md`: writes a unit's messages, in its transaction if it has one.

use std::sync::Arc;

use super::jobs::JobWrites;
use super::{AppDatabase, OutboundMessage, Participant, Savepoint, deduplication, messages};
use crate::message::{BusError, Interruption};
use crate::transport::SharedState;

/// A commit that has something to write.
pub(crate) struct Commit {
    destination: Destination,
    participants: Vec<Arc<dyn Participant>>,
    messages: Vec<OutboundMessage>,
    /// It is among the participants too.
    job_writes: Option<Arc<JobWrites>>,
}

enum Destination {
    /// The transaction that the unit's handlers have used.
    Transaction(Arc<Savepoint>),
    /// A transaction for the messages alone: to store their jobs with them, or to put them behind those
    /// in the outbox.
    NewTransaction(Arc<Savepoint>),
    /// A transaction that concurrent commits share, which have nothing but starts and events for workflows.
    SharedTransaction,
    /// The transports, one after the other.
    Transports,
}

impl Commit {
    /// Ends the handlers' use of the transaction. `None` means that there is nothing to write, and
    /// that the unit has committed already.
    #[inline]
    pub(crate) fn prepare(
        database: Option<&Arc<AppDatabase>>,
        transaction: Option<Arc<Savepoint>>,
        mut participants: Vec<Arc<dyn Participant>>,
        messages: Vec<OutboundMessage>,
        job_writes: Option<JobWrites>,
    ) -> Result<Option<Self>, BusError> {
        participants.iter().try_for_each(|participant| participant.validate())?;
        participants.iter().try_for_each(|participant| participant.after_validation())?;
        let has_writes = !messages.is_empty() || job_writes.is_some();
        let destination = match transaction {
            Some(own) if own.prepare(has_writes)? => Destination::Transaction(own),
            _ if !has_writes => {
                participants.iter().for_each(|participant| participant.after_commit());
                return Ok(None);
            }
            _ if messages.is_empty()
                && job_writes.as_ref().is_some_and(JobWrites::has_only_intakes) =>
            {
                Destination::SharedTransaction
            }
            _ => job_writes
                .as_ref()
                .and_then(|writes| writes.jobs().database())
                .or(database.filter(|database| could_overtake_outbox(database, &messages)))
                .map_or(Destination::Transports, |it| {
                    Destination::NewTransaction(Savepoint::outermost(it, &[]))
                }),
        };
        let job_writes = job_writes.map(Arc::new);
        participants.extend(job_writes.clone().map(|writes| writes as _));
        Ok(Some(Self { destination, participants, messages, job_writes }))
    }

    /// Returns the messages that were written, which excludes duplicates. It must run to its end.
    pub(crate) async fn run(
        mut self,
        shared_state: Option<&SharedState>,
    ) -> Result<Vec<OutboundMessage>, BusError> {
        let takes_keys = match &self.destination {
            Destination::Transaction(own) | Destination::NewTransaction(own) => {
                shared_state.is_some_and(|state| own.can_take_keys(state))
            }
            Destination::SharedTransaction | Destination::Transports => false,
        };
        let reservation =
            deduplication::reserve(shared_state.filter(|_| !takes_keys), &mut self.messages)
                .await?;
        let written = self.write(takes_keys).await;
        if let Some(reservation) = reservation {
            // A queue drops a schedule's tick that it has had, and nobody would free that tick's key.
            let may_be_dropped = self.messages.iter().any(OutboundMessage::is_repeated_tick);
            reservation.conclude(written.is_ok() && !may_be_dropped).await;
        }
        written?;
        if let Some(job_writes) = &self.job_writes {
            job_writes.clean_up().await;
        }
        Ok(self.messages)
    }

    async fn write(&mut self, takes_keys: bool) -> Result<(), BusError> {
        match &self.destination {
            Destination::Transaction(own) => {
                return own.commit(&self.participants, &mut self.messages, takes_keys).await;
            }
            Destination::NewTransaction(new) => {
                let own = Vec::from_iter(self.job_writes.clone().map(|writes| writes as _));
                let written = new.commit(&own, &mut self.messages, takes_keys).await;
                if let Some(cause) = new.interruption() {
                    self.participants.iter().for_each(|it| it.interrupted(cause));
                }
                written?;
            }
            Destination::SharedTransaction => {
                if let Some(job_writes) = &self.job_writes {
                    let interrupt = |_: &_| {
                        self.participants
                            .iter()
                            .for_each(|it| it.interrupted(Interruption::NotSent))
                    };
                    job_writes.take_in().await.inspect_err(interrupt)?;
                }
            }
            Destination::Transports => {
                if let Some(job_writes) = &self.job_writes {
                    job_writes.write_in_memory(&mut self.messages);
                }
                for (queue, batch) in messages::by_queue(&self.messages) {
                    queue.send(batch).await?;
                }
            }
        }
        self.participants.iter().for_each(|participant| participant.after_commit());
        Ok(())
    }
}

/// A message with an ordering key must not overtake one that is still in the outbox.
fn could_overtake_outbox(database: &AppDatabase, messages: &[OutboundMessage]) -> bool {
    messages.iter().any(|message| {
        message.outgoing.packet.ordering_key().is_some() && database.relays_to(&message.queue)
    })
}
