//! Drops, at the commit, each message whose deduplication key another message holds.
//!
//! A key is reserved, its message is sent, and only then the key is confirmed. A duplicate is dropped
//! only for a confirmed key, and waits while one is reserved. So no sender is told `Ok` on the
//! strength of a message that never reached its queue. Keys in the app's database are taken in the
//! unit's transaction instead, by `database::keys`.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::OutboundMessage;
use crate::LOG;
use crate::codec::{Packet, header};
use crate::message::BusError;
use crate::transport::{DeduplicationKey, SharedState, TransportError};

/// How long a sender that dies between reserving and confirming holds its duplicates up.
const RESERVATION_TIMEOUT: Duration = Duration::from_secs(10);

/// What a worker needs to free a message's key. Stored data, in [`header::DEDUPLICATE`].
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeduplicationHeader {
    key: String,
    #[serde(default)]
    pub(crate) while_waiting: bool,
    /// The transport whose back end has the key. The worker's own choice of shared state may differ.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kept_by: Option<String>,
}

impl DeduplicationHeader {
    pub(crate) fn new(key: &str, while_waiting: bool, kept_in: Option<&SharedState>) -> Self {
        let kept_by = kept_in.and_then(|state| state.transport.as_deref()).map(str::to_owned);
        Self { key: key.to_owned(), while_waiting, kept_by }
    }

    pub(crate) fn of(packet: &Packet) -> Option<Self> {
        serde_json::from_str(packet.header(header::DEDUPLICATE)?).ok()
    }

    pub(crate) fn is_kept_in(&self, shared_state: &SharedState) -> bool {
        self.kept_by.as_deref() == shared_state.transport.as_deref()
    }

    /// Frees the key, if `packet`'s message still holds it.
    pub(crate) async fn free_in(
        &self,
        shared_state: &SharedState,
        packet: &Packet,
    ) -> Result<(), TransportError> {
        let Some(owner) = packet.header(header::ID).map(str::to_owned) else { return Ok(()) };
        self.free_for(shared_state, owner).await
    }

    /// Frees the key, if the message with the id `owner` still holds it.
    pub(crate) async fn free_for(
        &self,
        shared_state: &SharedState,
        owner: String,
    ) -> Result<(), TransportError> {
        let key = DeduplicationKey { name: self.key.clone(), owner, ttl: Duration::ZERO };
        shared_state.release_keys(vec![key]).await
    }
}

/// Keys that are reserved while their messages are being sent.
pub(super) struct Reservation<'a> {
    shared_state: &'a SharedState,
    keys: Vec<DeduplicationKey>,
}

/// Removes the duplicates from `messages`, and reserves the keys of the rest.
pub(super) async fn reserve<'a>(
    shared_state: Option<&'a SharedState>,
    messages: &mut Vec<OutboundMessage>,
) -> Result<Option<Reservation<'a>>, BusError> {
    let wanted = keys(messages);
    let Some(shared_state) = shared_state.filter(|_| !wanted.is_empty()) else { return Ok(None) };
    let reserved = shared_state.reserve_keys(wanted, RESERVATION_TIMEOUT).await;
    let keys =
        reserved.map_err(|error| shared_state.failed("cannot check for duplicates", error))?;
    drop_duplicates(messages, &keys);
    Ok((!keys.is_empty()).then_some(Reservation { shared_state, keys }))
}

impl Reservation<'_> {
    /// A failure here loses nothing: the reservation runs out, and at worst a duplicate gets through.
    pub(super) async fn conclude(self, were_sent: bool) {
        let Self { shared_state, keys } = self;
        let concluded = match were_sent {
            true => shared_state.confirm_keys(keys).await,
            false => shared_state.release_keys(keys).await,
        };
        if let Err(error) = concluded {
            tracing::warn!(target: LOG, place = shared_state.location(), %error, "cannot update deduplication keys");
        }
    }
}

/// The first key of each name, sorted, so that two senders lock them in the same order.
pub(super) fn keys(messages: &[OutboundMessage]) -> Vec<DeduplicationKey> {
    let mut firsts = BTreeMap::new();
    for key in messages.iter().filter_map(|message| message.key.as_ref()) {
        firsts.entry(&key.name).or_insert(key);
    }
    firsts.into_values().cloned().collect()
}

/// Removes each message that has a key, and is not that key's owner in `taken`.
pub(super) fn drop_duplicates(messages: &mut Vec<OutboundMessage>, taken: &[DeduplicationKey]) {
    let owners: HashMap<_, _> = taken.iter().map(|key| (&key.name, &key.owner)).collect();
    messages.retain(|message| {
        let is_duplicate =
            message.key.as_ref().is_some_and(|key| owners.get(&key.name) != Some(&&key.owner));
        message.causation.set_duplicate(is_duplicate);
        !is_duplicate
    });
}
