//! Finds a message's deduplication key. The commit takes the key, or drops the message.

use crate::bus::wiring::AppInner;
use crate::codec::{Packet, header};
use crate::message::{BusError, Deduplicate, Envelope, ErrorKind};
use crate::transaction::DeduplicationHeader;
use crate::transport::{DeduplicationKey, TransportError, units};

/// The message's key, if it has one. The key is also written into `packet`, for the worker to free.
pub(super) fn key_of(
    app: &AppInner,
    envelope: &Envelope,
    packet: &mut Packet,
) -> Result<Option<DeduplicationKey>, BusError> {
    let failed = |cause: String| {
        let text = format!("cannot make the key of `{}`", envelope.name());
        BusError::caused(ErrorKind::Codec, text, cause)
    };
    let Some(rule) = rule_of(envelope).map_err(failed)? else { return Ok(None) };
    let scope = match packet.fairness_key() {
        _ if !rule.per_fairness_key => String::new(),
        // With the length, no other pair of keys gives the same name.
        Some(key) => format!("fairness key {}:{key}:", key.len()),
        None => {
            let why =
                "it is deduplicated for each fairness key, and has none; add a `FairnessKey` stamp";
            return Err(failed(why.to_owned()));
        }
    };
    let name = [app.namespace.as_deref().unwrap_or_default(), &scope, &rule.key].concat();
    let note = DeduplicationHeader::new(&name, rule.while_waiting, app.shared_state.as_ref());
    let json = serde_json::to_string(&note).map_err(|error| failed(error.to_string()))?;
    packet.set_header(header::DEDUPLICATE, json);
    Ok(Some(DeduplicationKey {
        name,
        owner: envelope.id().to_string(),
        ttl: rule.ttl.min(units::MAX_DURATION),
    }))
}

/// The message's `Deduplicate` stamp, or else the equivalent of its `#[as_message]` options.
fn rule_of(envelope: &Envelope) -> Result<Option<Deduplicate>, String> {
    if let Some(stamp) = envelope.parts.stamps.get::<Deduplicate>() {
        return Ok(Some(stamp.clone()));
    }
    let Some(unique) = envelope.parts.ty.wire().and_then(|wire| wire.unique) else {
        return Ok(None);
    };
    let field =
        (unique.field)(envelope.parts.payload.as_any()).map_err(|error| error.to_string())?;
    let Some(field) = field else { return Ok(None) };
    let mut rule = Deduplicate::new(format!("{}:{field}", envelope.name()));
    rule.while_waiting = unique.while_waiting;
    rule.per_fairness_key = unique.per_fairness_key;
    if let Some(ttl) = unique.ttl {
        rule.ttl = units::duration(ttl, units::SECONDS)?;
    }
    Ok(Some(rule))
}

impl DeduplicationHeader {
    /// Frees the key where its sender has taken it, or else in this app's own shared state.
    pub(crate) async fn free(&self, app: &AppInner, packet: &Packet) -> Result<(), TransportError> {
        let senders = self.kept_by.as_deref().and_then(|name| app.transport(name)?.shared_state());
        match senders.as_ref().or(app.shared_state.as_ref()) {
            Some(shared_state) => self.free_in(shared_state, packet).await,
            None => Ok(()),
        }
    }
}
