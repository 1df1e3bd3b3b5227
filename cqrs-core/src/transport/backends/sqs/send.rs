//! Sends messages to SQS, in as few calls as its limits and their order allow.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use aws_sdk_sqs::Client;
use aws_sdk_sqs::types::SendMessageBatchRequestEntry;
use futures_util::stream::{self, StreamExt};

use super::message::Content;
use super::queue::{MAX_CONCURRENT_CALLS, MAX_DELAY, MAX_ENTRIES_PER_CALL, Sqs};
use super::{account, fifo};
use crate::codec::Packet;
use crate::transport::backends::broker::{set_due, whole_seconds};
use crate::transport::stamps::stamp;
use crate::transport::{Shelf, SqsStamp, TransportError, TransportErrorKind, TransportResult};

/// A message's destination, content and delay.
type SendRequest<'a> = (Shelf, &'a Packet, Duration);

impl Sqs {
    /// Sends the messages, and returns a result for each.
    ///
    /// Each entry of a call can fail alone. So a message with an ordering key is sent only once the
    /// one before it has been taken, and otherwise fails with a transient error.
    pub(super) async fn send_all(
        &self,
        messages: Vec<SendRequest<'_>>,
    ) -> TransportResult<Vec<TransportResult<()>>> {
        let key =
            |at: usize| messages[at].1.ordering_key().filter(|_| messages[at].0 == Shelf::Queue);
        // The nth message of each ordering key goes in round n.
        let mut rounds: Vec<Vec<usize>> = Vec::new();
        let mut ahead: HashMap<&str, usize> = HashMap::new();
        for at in 0..messages.len() {
            let round = key(at)
                .map_or(0, |key| *ahead.entry(key).and_modify(|count| *count += 1).or_default());
            rounds.resize_with(rounds.len().max(round + 1), Vec::new);
            rounds[round].push(at);
        }
        let mut answers = vec![Ok(()); messages.len()];
        let mut stopped: HashMap<&str, TransportError> = HashMap::new();
        for mut round in rounds {
            round.retain(|at| {
                answers[*at] =
                    key(*at).and_then(|key| stopped.get(key).cloned()).map_or(Ok(()), Err);
                answers[*at].is_ok()
            });
            let unsent = |error: TransportError| error.with_kind(TransportErrorKind::Transient);
            let sent = self.send_batches(round.iter().map(|at| messages[*at]).collect()).await;
            let sent = sent.unwrap_or_else(|error| vec![Err(unsent(error)); round.len()]);
            for (at, mut answer) in round.iter().copied().zip(sent) {
                // A call can be refused as a whole for one of its entries.
                let is_refused = |error: &TransportError| error.refuses_whole_batch();
                if round.len() > 1 && answer.as_ref().is_err_and(is_refused) {
                    let alone = self.send_batches(vec![messages[at]]).await;
                    answer = alone.map_err(unsent).and_then(|each| each.into_iter().collect());
                }
                if let (Some(key), Err(error)) = (key(at), &answer) {
                    stopped.insert(key, unsent(error.clone()));
                }
                answers[at] = answer;
            }
        }
        Ok(answers)
    }

    /// Lowers the limit if the queue has a lower one, as queues have that were created when 256 KiB
    /// was the most. The next try of a copy then shortens its errors to fit.
    fn learn_size_limit(&self, outcome: &TransportResult<()>) {
        if let Some(limit) =
            outcome.as_ref().err().and_then(|it| account::size_limit(&it.to_string()))
        {
            self.max_size.fetch_min(limit, Ordering::Relaxed);
        }
    }

    /// The batch entry for a message, and its size. A delay that is too long for the server is
    /// served in parts.
    fn entry(
        &self,
        at: usize,
        (shelf, packet, delay): SendRequest<'_>,
    ) -> (SendMessageBatchRequestEntry, usize) {
        let mut packet = packet.clone();
        if delay > MAX_DELAY {
            set_due(&mut packet, delay);
        }
        let content = Content::of(&packet);
        let size = content.size();
        let attributes = content.attributes();
        let entry =
            SendMessageBatchRequestEntry::builder().id(at.to_string()).message_body(content.body);
        let entry = entry.set_message_attributes(Some(attributes).filter(|all| !all.is_empty()));
        let entry = match self.fifo_on(shelf).map(|_| fifo::ids(&packet)) {
            Some((group, id)) => entry.message_group_id(group).message_deduplication_id(id),
            // On a standard queue, a group is a tenant whose backlog is not to delay the others.
            None => entry
                .set_message_group_id(
                    stamp(&packet)
                        .and_then(|own: SqsStamp| own.group_id)
                        .filter(|id| fifo::is_valid(id))
                        .or_else(|| packet.fairness_key().map(fifo::group_of)),
                )
                .set_delay_seconds(
                    (!delay.is_zero()).then(|| whole_seconds(delay.min(MAX_DELAY)) as i32),
                ),
        };
        (entry.build().expect("it has its id and its body"), size)
    }

    /// Sends the messages in as few calls as possible. The outer error occurs only before anything
    /// is sent.
    async fn send_batches(
        &self,
        messages: Vec<SendRequest<'_>>,
    ) -> TransportResult<Vec<TransportResult<()>>> {
        let mut calls: Vec<(Shelf, Vec<SendMessageBatchRequestEntry>, usize)> = Vec::new();
        // A call goes to one queue, so retries and failures must not alternate.
        let mut order: Vec<usize> = (0..messages.len()).collect();
        order.sort_by_key(|at| messages[*at].0 as usize);
        for (at, message) in order.iter().map(|at| (*at, &messages[*at])) {
            let (entry, size) = self.entry(at, *message);
            match calls.last_mut() {
                Some((shelf, entries, bytes))
                    if *shelf == message.0
                        && entries.len() < MAX_ENTRIES_PER_CALL
                        && *bytes + size <= self.max_size.load(Ordering::Relaxed) =>
                {
                    entries.push(entry);
                    *bytes += size;
                }
                _ => calls.push((message.0, vec![entry], size)),
            }
        }
        let mut requests = Vec::new();
        for (shelf, entries, bytes) in calls {
            let url = self.url(shelf, self.auto_setup).await?;
            requests.push(async move {
                let send = |client: Client| {
                    client
                        .send_message_batch()
                        .queue_url(&url)
                        .set_entries(Some(entries.clone()))
                        .send()
                };
                let sent = self
                    .call(shelf, (bytes, Duration::ZERO), send)
                    .await
                    .map(|output| output.failed);
                let outcomes = entries.iter().map(|entry| self.outcome(shelf, &sent, &entry.id));
                outcomes.inspect(|outcome| self.learn_size_limit(outcome)).collect::<Vec<_>>()
            });
        }
        let at_once = if self.fifo.is_some() { 1 } else { MAX_CONCURRENT_CALLS };
        let sent = stream::iter(requests).buffered(at_once).concat().await;
        let mut answers = vec![Ok(()); messages.len()];
        order.into_iter().zip(sent).for_each(|(at, answer)| answers[at] = answer);
        Ok(answers)
    }
}
