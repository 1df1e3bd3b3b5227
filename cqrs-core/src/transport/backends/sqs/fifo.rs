//! Support for FIFO queues: a group id and a deduplication id on each message, and retries that
//! leave a message in its place.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::codec::{History, Packet, header};
use crate::transport::SqsStamp;
use crate::transport::digest::digest;
use crate::transport::stamps::stamp;

/// At this many records, all are dropped: other workers have settled most of those messages by
/// then.
const MAX_RETRY_RECORDS: usize = 4096;

/// How many receives beyond `max_retries` are put down to releases, and not counted as crashes.
const SPARE_RECEIVES: u32 = 3;

const MAX_ID_LEN: usize = 128;

/// The histories of the messages that this process has retried, by their ids on the server.
pub(super) struct Fifo {
    records: Mutex<HashMap<String, RetryRecord>>,
    /// How many receives in other processes can be put down to retries and releases.
    tolerated_receives: u32,
}

struct RetryRecord {
    history: History,
    /// How often the message had been received by then.
    receive_count: u32,
}

impl Fifo {
    pub(super) fn new(max_retries: u32) -> Self {
        Self {
            records: Mutex::default(),
            tolerated_receives: max_retries.saturating_add(SPARE_RECEIVES),
        }
    }

    pub(super) fn remember(&self, id: &str, packet: &Packet, receive_count: u32) {
        let mut records = self.records.lock();
        if records.len() >= MAX_RETRY_RECORDS {
            records.clear();
        }
        records.insert(
            id.to_owned(),
            RetryRecord { history: History::from_packet(packet), receive_count },
        );
    }

    /// Restores a received message's history. A message in a FIFO queue cannot be changed, so each
    /// receive that this process has no record of counts as an attempt. Returns how many receives
    /// are too many to be attempts, and so count as crashes.
    pub(super) fn recall(&self, id: &str, packet: &mut Packet, receive_count: u32) -> u32 {
        let record = self.records.lock().remove(id);
        let RetryRecord { mut history, receive_count: known } = record.unwrap_or_else(|| {
            RetryRecord { history: History::from_packet(packet), receive_count: 0 }
        });
        let unknown = receive_count.saturating_sub(known.saturating_add(1));
        if receive_count > 1 {
            history.attempts = history.attempts.saturating_add(unknown);
            packet.headers = history.headers(packet);
        }
        unknown.saturating_sub(self.tolerated_receives)
    }
}

pub(super) fn is_valid(id: &str) -> bool {
    (1..=MAX_ID_LEN).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic())
}

/// The message group for an ordering key or a fairness key.
pub(super) fn group_of(key: &str) -> String {
    if is_valid(key) { key.to_owned() } else { digest(&[key]) }
}

pub(super) fn check(packet: &Packet) -> Result<(), String> {
    let SqsStamp { group_id, deduplication_id } = stamp(packet).unwrap_or_default();
    if group_id.is_some() && packet.ordering_key().is_some() {
        return Err(
            "its ordering key is its group; take `group_id` out of its `SqsStamp`".to_owned()
        );
    }
    match group_id.iter().chain(&deduplication_id).all(|id| is_valid(id)) {
        true => Ok(()),
        false => Err(format!(
            "an id in its `SqsStamp` must be 1 to {MAX_ID_LEN} ASCII letters, digits and punctuation"
        )),
    }
}

/// The group id and the deduplication id. A replay gets a new deduplication id, or SQS would drop
/// it.
pub(super) fn ids(packet: &Packet) -> (String, String) {
    let SqsStamp { group_id, deduplication_id } = stamp(packet).unwrap_or_default();
    let own = deduplication_id.filter(|_| packet.header(header::HISTORY).is_none());
    let group = packet.ordering_key().map(group_of).or(group_id);
    (group.unwrap_or("cqrs".into()), own.unwrap_or_else(|| uuid::Uuid::now_v7().to_string()))
}
