//! A broker's steps on one queue of SQS.

use std::collections::HashMap;
use std::time::Duration;

use async_trait::async_trait;
use aws_sdk_sqs::types::{
    BatchResultErrorEntry, ChangeMessageVisibilityBatchRequestEntry,
    DeleteMessageBatchRequestEntry, Message, MessageSystemAttributeName, QueueAttributeName,
};
use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::account::{self, Account};
use super::fifo::{self, Fifo};
use super::message::{self, Content};
use crate::codec::Packet;
use crate::transport::backends::broker::{
    Answer, Broker, Copy, Place, Pulled, Waves, take_due, whole_seconds,
};
use crate::transport::{Claim, Counts, Outgoing, Shelf, TransportError};

/// The server's 12 hours count from the receipt, so this leaves some.
pub(super) const LONGEST_VISIBILITY: u64 = 11 * 3600;
pub(super) const LONGEST_DELAY: Duration = Duration::from_secs(900);

pub(super) const MOST_PER_CALL: usize = 10;
pub(super) const MOST_CALLS: usize = 8;

/// How long a message that a long poll has brought stays hidden, until a claim extends that.
const HIDDEN_ON_ARRIVAL: Duration = Duration::from_secs(5);

pub(super) struct Sqs {
    pub(super) account: Account,
    /// For each shelf.
    pub(super) names: [String; 2],
    pub(super) urls: Mutex<[Option<String>; 2]>,
    pub(super) fifo: Option<Fifo>,
    pub(super) attributes: HashMap<String, String>,
    pub(super) tags: HashMap<String, String>,
    pub(super) per_request: usize,
    /// The seconds of a long poll.
    pub(super) wait: i32,
    pub(super) room: usize,
    pub(super) is_symfony: bool,
    pub(super) auto_setup: bool,
}

pub(super) struct Handle {
    shelf: Shelf,
    text: String,
    receipts: u32,
    /// `None` after a long poll, in which the message may have come at any time.
    asked_at: Option<Instant>,
}

impl Sqs {
    pub(super) fn fifo_on(&self, shelf: Shelf) -> Option<&Fifo> {
        self.fifo.as_ref().filter(|_| shelf == Shelf::Queue)
    }

    pub(super) fn outcome(
        &self,
        shelf: Shelf,
        call: &Answer<Vec<BatchResultErrorEntry>>,
        id: &str,
    ) -> Answer<()> {
        match call.as_ref().map_err(Clone::clone)?.iter().find(|entry| entry.id == id) {
            Some(entry) => {
                Err(account::refusal(&self.names[shelf as usize], &entry.code, entry.message()))
            }
            None => Ok(()),
        }
    }

    async fn receive(
        &self,
        shelf: Shelf,
        url: &str,
        most: usize,
        lease: Duration,
        wait: i32,
    ) -> Answer<Vec<Pulled<Self>>> {
        let request = self
            .account
            .client()
            .await
            .receive_message()
            .queue_url(url)
            .max_number_of_messages(most as i32);
        let asked_at = (wait == 0).then(Instant::now);
        let received = request
            .visibility_timeout(whole_seconds(lease).clamp(1, LONGEST_VISIBILITY) as i32)
            .wait_time_seconds(wait)
            .message_attribute_names("All")
            .message_system_attribute_names(MessageSystemAttributeName::ApproximateReceiveCount)
            .send()
            .await;
        let messages =
            received.map_err(|error| self.failed(shelf, error))?.messages.unwrap_or_default();
        Ok(messages.into_iter().map(|message| self.pulled(shelf, message, asked_at)).collect())
    }

    fn pulled(
        &self,
        shelf: Shelf,
        mut message: Message,
        asked_at: Option<Instant>,
    ) -> Pulled<Self> {
        let count = message
            .attributes()
            .and_then(|all| all.get(&MessageSystemAttributeName::ApproximateReceiveCount));
        let receipts: u32 = count.and_then(|count| count.parse().ok()).unwrap_or(1);
        let mut packet = message::read(&mut message);
        let left = take_due(&mut packet);
        let id = message.message_id.unwrap_or_default();
        let crashes: u32 = match self.fifo_on(shelf) {
            Some(fifo) => fifo.recall(&id, &mut packet, receipts),
            None if shelf == Shelf::Queue => receipts.saturating_sub(1),
            None => 0,
        };
        let is_plain = shelf == Shelf::Queue && self.fifo.is_none();
        Pulled {
            receipt: Handle {
                shelf,
                text: message.receipt_handle.unwrap_or_default(),
                receipts,
                asked_at,
            },
            original: (),
            packet,
            id: Some(id),
            crashes,
            detour: left
                .filter(|_| is_plain)
                .map(|left| Place::Queue(left.min(crate::transport::units::MAX_DURATION))),
        }
    }

    /// Hides each for that long, or without a time deletes it. `false` marks a handle that is stale.
    async fn change(&self, held: &[&Handle], hidden_for: Option<Duration>) -> Vec<Answer<bool>> {
        let calls: Vec<&[&Handle]> = held
            .chunk_by(|a, b| a.shelf == b.shelf)
            .flat_map(|run| run.chunks(MOST_PER_CALL))
            .collect();
        let requests: Vec<_> =
            calls.into_iter().map(|some| self.change_some(some, hidden_for)).collect();
        stream::iter(requests).buffered(MOST_CALLS).concat().await
    }

    async fn change_some(
        &self,
        held: &[&Handle],
        hidden_for: Option<Duration>,
    ) -> Vec<Answer<bool>> {
        let (shelf, each) = (
            held[0].shelf,
            held.iter().enumerate().map(|(at, handle)| (at.to_string(), &handle.text)),
        );
        let call = async {
            let (client, url) = (self.account.client().await, self.url(shelf, false).await?);
            let Some(time) = hidden_for else {
                let entries = each.flat_map(|(id, text)| {
                    DeleteMessageBatchRequestEntry::builder().id(id).receipt_handle(text).build()
                });
                let request = client
                    .delete_message_batch()
                    .queue_url(url)
                    .set_entries(Some(entries.collect()));
                return request
                    .send()
                    .await
                    .map(|output| output.failed)
                    .map_err(|error| self.failed(shelf, error));
            };
            let seconds = whole_seconds(time).min(LONGEST_VISIBILITY) as i32;
            let entries = each.flat_map(|(id, text)| {
                ChangeMessageVisibilityBatchRequestEntry::builder()
                    .id(id)
                    .receipt_handle(text)
                    .visibility_timeout(seconds)
                    .build()
            });
            let request = client
                .change_message_visibility_batch()
                .queue_url(url)
                .set_entries(Some(entries.collect()));
            request
                .send()
                .await
                .map(|output| output.failed)
                .map_err(|error| self.failed(shelf, error))
        };
        let call = call.await;
        let is_stale =
            |id: &str| call.iter().flatten().any(|entry| entry.id == id && entry.sender_fault);
        let answer = |id: String| {
            if is_stale(&id) { Ok(false) } else { self.outcome(shelf, &call, &id).map(|()| true) }
        };
        (0..held.len()).map(|at| answer(at.to_string())).collect()
    }

    /// Ready, delayed and in flight.
    async fn lengths(&self, shelf: Shelf) -> Answer<[u64; 3]> {
        use QueueAttributeName::{
            ApproximateNumberOfMessages, ApproximateNumberOfMessagesDelayed,
            ApproximateNumberOfMessagesNotVisible,
        };
        let Some(url) = self.readable(shelf).await? else { return Ok([0; 3]) };
        let names = [
            ApproximateNumberOfMessages,
            ApproximateNumberOfMessagesDelayed,
            ApproximateNumberOfMessagesNotVisible,
        ];
        let request = self
            .account
            .client()
            .await
            .get_queue_attributes()
            .queue_url(url)
            .set_attribute_names(Some(names.to_vec()));
        let all = request
            .send()
            .await
            .map_err(|error| self.failed(shelf, error))?
            .attributes
            .unwrap_or_default();
        Ok(names.map(|name| all.get(&name).and_then(|count| count.parse().ok()).unwrap_or(0)))
    }
}

#[async_trait]
impl Broker for Sqs {
    type Receipt = Handle;
    type Original = ();

    const TIMES_LEASES: bool = true;
    const WAITS_INSTEAD_OF_LOOKING: bool = true;

    fn asked_at(handle: &Handle) -> Option<Instant> {
        handle.asked_at
    }

    fn room(&self) -> usize {
        // The rest is for the header of a long delay.
        self.room.saturating_sub(64)
    }

    fn size(&self, packet: &Packet) -> usize {
        Content::of(packet).size()
    }

    fn check(&self, Outgoing { packet, delay, .. }: &Outgoing) -> Answer<()> {
        let checked = match self.fifo {
            Some(_) if delay.is_zero() => fifo::check(packet),
            Some(_) => Err("a FIFO queue cannot delay a single message; drop the `Delay`, or use a standard queue".to_owned()),
            None if self.is_symfony && *delay > LONGEST_DELAY => {
                Err("a PHP worker would handle it after 15 minutes; shorten the `Delay`, or drop `layout=symfony`".to_owned())
            }
            None => Ok(()),
        };
        checked.map_err(TransportError::permanent)
    }

    fn check_ordering(&self) -> Answer<()> {
        self.fifo.as_ref().map(drop).ok_or_else(|| {
            TransportError::new(
                "a standard queue keeps no order; use one whose name ends in `.fifo`",
            )
        })
    }

    async fn send(&self, batch: &[Outgoing]) -> Answer<Vec<Answer<()>>> {
        self.post(batch.iter().map(|one| (Shelf::Queue, &one.packet, one.delay)).collect()).await
    }

    async fn pull(&self, shelf: Shelf, claim: Claim, scan: bool) -> Answer<Vec<Pulled<Self>>> {
        let Some(url) = self.readable(shelf).await? else { return Ok(Vec::new()) };
        // One call can bring several messages of a group, which a worker would then run side by side.
        let per_request = if self.fifo_on(shelf).is_some() && !scan { 1 } else { self.per_request };
        let mut waves = Waves::new(claim);
        while let count @ 1.. = waves.next().min(per_request * MOST_CALLS) {
            let sizes = (0..count).step_by(per_request).map(|first| per_request.min(count - first));
            // Only a long poll asks all of the queue's servers.
            let calls: Vec<_> = sizes
                .map(|most| self.receive(shelf, &url, most, claim.lease, scan.into()))
                .collect();
            let (mut added, mut outcome) = (0, Ok(()));
            for answer in join_all(calls).await {
                outcome = outcome.and(answer.map(|wave| added += waves.add(wave)));
            }
            if added == 0 || outcome.is_err() {
                let pulled = waves.finish();
                return if pulled.is_empty() { outcome.map(|()| pulled) } else { Ok(pulled) };
            }
        }
        Ok(waves.finish())
    }

    async fn wait(&self) -> Option<Answer<Vec<Pulled<Self>>>> {
        let poll = async {
            let url = self.url(Shelf::Queue, self.auto_setup).await?;
            self.receive(Shelf::Queue, &url, 1, HIDDEN_ON_ARRIVAL, self.wait).await
        };
        if self.wait == 0 { None } else { Some(poll.await) }
    }

    async fn touch(&self, held: &[&Handle], length: Duration) -> Answer<Vec<bool>> {
        self.change(held, Some(length)).await.into_iter().collect()
    }

    async fn settle_in_place(&self, copy: &Copy<'_, Self>) -> Option<Answer<bool>> {
        let Pulled { receipt, id, .. } = copy.of;
        let fifo = self.fifo_on(receipt.shelf).filter(|_| copy.to != Place::Failed)?;
        fifo.remember(id.as_deref()?, copy.packet(), receipt.receipts);
        self.change_some(&[receipt], Some(copy.delay())).await.pop()
    }

    async fn store(&self, copies: &[Copy<'_, Self>]) -> Answer<Vec<Answer<()>>> {
        let shelf = |to: Place| if to == Place::Failed { Shelf::Failed } else { Shelf::Queue };
        self.post(copies.iter().map(|copy| (shelf(copy.to), copy.packet(), copy.delay())).collect())
            .await
    }

    async fn remove(&self, held: &[(&Handle, bool)]) -> Answer<Vec<Answer<bool>>> {
        Ok(self
            .change(&held.iter().map(|(handle, _)| *handle).collect::<Vec<&Handle>>(), None)
            .await)
    }

    async fn put_back(&self, held: &[&Handle]) -> Answer<Vec<bool>> {
        self.touch(held, Duration::ZERO).await
    }

    fn tells_releases(&self) -> bool {
        false
    }

    async fn counts(&self, _: u64) -> Answer<Counts> {
        let [ready, delayed, in_flight] = self.lengths(Shelf::Queue).await?;
        Ok(Counts {
            ready,
            delayed,
            in_flight,
            failed: self.lengths(Shelf::Failed).await?.iter().sum(),
            oldest: None,
        })
    }

    async fn is_empty(&self) -> Answer<bool> {
        // The three are not counted at one moment, so a message can slip between them.
        Ok(self.lengths(Shelf::Queue).await? == [0; 3]
            && self.lengths(Shelf::Queue).await? == [0; 3])
    }

    async fn set_up(&self) -> Answer<()> {
        self.url(Shelf::Queue, true).await?;
        if self.auto_setup { Ok(()) } else { self.url(Shelf::Failed, true).await.map(drop) }
    }

    async fn close(&self) {
        self.account.close().await;
    }
}
