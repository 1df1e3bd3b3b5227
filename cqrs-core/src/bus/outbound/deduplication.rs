//! Drops a message whose key another message has.
//!
//! A key is reserved, its message is sent, and only then the key is confirmed. A duplicate is dropped
//! for a confirmed key alone, and waits while one is reserved. So no sender is told `Ok` on the
//! strength of a message that never reached its queue.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::send::OutboundMessage;
use crate::bus::{AppInner, LOG};
use crate::codec::{Packet, header};
use crate::message::{BusError, Deduplicate, Envelope, ErrorKind};
use crate::transport::{DeduplicationKey, SharedState, TransportError, units};

/// How long a sender that dies between reserving and confirming holds its duplicates up.
const HOLD: Duration = Duration::from_secs(10);

/// What a worker needs to free the key. Stored data, in [`header::DEDUPLICATE`].
#[derive(Serialize, Deserialize)]
pub(crate) struct DeduplicationHeader {
    key: String,
    #[serde(default)]
    pub(crate) while_waiting: bool,
    /// The transport whose back end has the key. The worker's own choice of shared state may differ.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    kept_by: Option<String>,
}

impl DeduplicationHeader {
    pub(crate) fn of(packet: &Packet) -> Option<Self> {
        serde_json::from_str(packet.header(header::DEDUPLICATE)?).ok()
    }

    pub(crate) async fn free(&self, app: &AppInner, packet: &Packet) -> Result<(), TransportError> {
        let named = self.kept_by.as_deref().and_then(|name| app.transport(name)?.shared_state());
        match named.as_ref().or(app.shared_state.as_ref()) {
            Some(board) => self.free_in(board, packet).await,
            None => Ok(()),
        }
    }

    pub(crate) fn is_kept_in(&self, board: &SharedState) -> bool {
        self.kept_by.as_deref() == board.transport.as_deref()
    }

    pub(crate) async fn free_in(
        &self,
        board: &SharedState,
        packet: &Packet,
    ) -> Result<(), TransportError> {
        let Some(owner) = packet.header(header::ID) else { return Ok(()) };
        let key = DeduplicationKey {
            name: self.key.clone(),
            owner: owner.to_owned(),
            ttl: Duration::ZERO,
        };
        board.release_keys(vec![key]).await
    }
}

/// The message's key, from its stamp or else its attribute. It is also written into `packet`.
pub(crate) fn key_of(
    app: &AppInner,
    envelope: &Envelope,
    packet: &mut Packet,
) -> Result<Option<DeduplicationKey>, BusError> {
    let failed = |cause: String| {
        BusError::caused(
            ErrorKind::Codec,
            format!("cannot make the key of `{}`", envelope.name()),
            cause,
        )
    };
    let rule = match (
        envelope.stamps.get::<Deduplicate>(),
        envelope.ty.wire().and_then(|wire| wire.unique),
    ) {
        (Some(stamp), _) => stamp.clone(),
        (None, Some(unique)) => {
            let field = (unique.field)(envelope.payload.as_any());
            let Some(field) = field.map_err(|error| failed(error.to_string()))? else {
                return Ok(None);
            };
            let ttl = unique
                .ttl
                .map(|ttl| units::duration(ttl, units::SECONDS))
                .transpose()
                .map_err(failed)?;
            let plain = Deduplicate::new(format!("{}:{field}", envelope.name()));
            Deduplicate {
                ttl: ttl.unwrap_or(plain.ttl),
                while_waiting: unique.while_waiting,
                ..plain
            }
        }
        (None, None) => return Ok(None),
    };
    let kept_by =
        app.shared_state.as_ref().and_then(|board| board.transport.as_deref()).map(str::to_owned);
    let name = [app.namespace.as_deref().unwrap_or_default(), &rule.key].concat();
    let claimed =
        DeduplicationHeader { key: name.clone(), while_waiting: rule.while_waiting, kept_by };
    packet.set_header(
        header::DEDUPLICATE,
        serde_json::to_string(&claimed).map_err(|error| failed(error.to_string()))?,
    );
    Ok(Some(DeduplicationKey {
        name,
        owner: envelope.id().to_string(),
        ttl: rule.ttl.min(units::MAX_DURATION),
    }))
}

/// Removes the duplicates from `sends`, and returns the keys that it has reserved for the rest.
pub(crate) async fn reserve(
    app: &AppInner,
    sends: &mut Vec<OutboundMessage>,
) -> Result<Vec<DeduplicationKey>, BusError> {
    let keys = keys(sends);
    let Some(board) = app.shared_state.as_ref().filter(|_| !keys.is_empty()) else {
        return Ok(Vec::new());
    };

    let reserving = board.reserve_keys(keys, HOLD);
    let reserved =
        reserving.await.map_err(|error| board.failed("cannot check for duplicates", error))?;
    drop_duplicates(sends, &reserved);
    Ok(reserved)
}

/// The first of each name, sorted, so that two senders lock them in one order.
pub(crate) fn keys(sends: &[OutboundMessage]) -> Vec<DeduplicationKey> {
    let mut firsts = BTreeMap::new();
    for key in sends.iter().filter_map(|sending| sending.key.as_ref()) {
        firsts.entry(&key.name).or_insert(key);
    }
    firsts.into_values().cloned().collect()
}

/// Removes the messages whose keys are not theirs among `reserved`.
pub(crate) fn drop_duplicates(sends: &mut Vec<OutboundMessage>, reserved: &[DeduplicationKey]) {
    let owners: HashMap<&str, &str> =
        reserved.iter().map(|key| (key.name.as_str(), key.owner.as_str())).collect();
    sends.retain(|sending| {
        let is_duplicate = sending
            .key
            .as_ref()
            .is_some_and(|key| owners.get(key.name.as_str()) != Some(&key.owner.as_str()));
        sending.causation.is_duplicate.store(is_duplicate, Ordering::Relaxed);
        !is_duplicate
    });
}

/// A failure here loses nothing: the reservation runs out, and at worst a duplicate gets through.
pub(crate) async fn conclude(app: &AppInner, keys: Vec<DeduplicationKey>, were_sent: bool) {
    let Some(board) = app.shared_state.as_ref().filter(|_| !keys.is_empty()) else { return };
    let concluded =
        if were_sent { board.confirm_keys(keys).await } else { board.release_keys(keys).await };
    if let Err(error) = concluded {
        tracing::warn!(target: LOG, place = board.location(), %error, "cannot update deduplication keys");
    }
}
