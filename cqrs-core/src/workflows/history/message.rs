//! A command or an event in a history or a mailbox, and whether it fits today's type.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::Json;
use crate::codec::upcast::Upcasters;
use crate::codec::{Headers, Limits, Packet, header, without_panic};
use crate::message::descriptor::Wire;
use crate::message::text::clip;
use crate::message::{AnyBox, MessageType, redact};
use crate::transaction::jobs::MAX_RESULT_BYTES;

/// The most of a message that an error shows.
const MAX_SHOWN_BYTES: usize = 600;

/// As JSON, it is stored data.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Message {
    pub(crate) name: String,
    pub(crate) version: u32,
    pub(crate) body: Json,
    /// The fields with `#[redact]`, so that a program without the type can hide them too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) secrets: Vec<String>,
}

/// JSON that a history can keep. `what` names it in the error.
pub(crate) fn checked_json(what: &str, json: Vec<u8>) -> Result<Json, String> {
    if json.len() > MAX_RESULT_BYTES {
        return Err(format!(
            "{what} takes {} bytes of JSON, and the limit is {MAX_RESULT_BYTES}; store it elsewhere, and pass its name",
            json.len()
        ));
    }
    let text = String::from_utf8(json).ok().and_then(|text| RawValue::from_string(text).ok());
    text.ok_or_else(|| format!("{what} is not valid JSON; correct its `Serialize`"))
}

impl Message {
    pub(crate) fn new(wire: &Wire, json: Vec<u8>) -> Result<Self, String> {
        Ok(Self {
            name: wire.name.to_owned(),
            version: wire.version,
            body: checked_json(&format!("`{}`", wire.name), json)?,
            secrets: wire.secrets.iter().map(|key| (*key).to_owned()).collect(),
        })
    }

    /// Its JSON for people, without its own secrets and those in `more`.
    pub(crate) fn redacted(&self, more: &[&str]) -> String {
        let own = self.secrets.iter().map(String::as_str);
        redact::json(self.body.get(), &own.chain(more.iter().copied()).collect::<Vec<_>>())
    }

    /// Its name and its JSON, for an error.
    pub(crate) fn shown(&self, more_secrets: &[&str]) -> String {
        format!("`{}` {}", self.name, clip(&self.redacted(more_secrets), MAX_SHOWN_BYTES))
    }

    /// Its JSON in the current version of `wire`.
    fn upcast(&self, wire: &'static Wire, upcasters: &Upcasters) -> Result<Packet, String> {
        let mut packet = Packet::new(Headers::new(), self.body.get().to_owned());
        packet.set_header(header::TYPE, &self.name);
        packet.set_header(header::VERSION, self.version);
        let is_named = |name: &str| wire.name == name || wire.aliases.contains(&name);
        let limits = Limits { size: usize::MAX, ..Limits::default() };
        let parts =
            upcasters.apply_to_packet(&packet, |name| is_named(name).then_some(wire), limits);
        let packet = match parts.map_err(|error| error.to_string())?.map(<[Packet; 1]>::try_from) {
            None => packet,
            Some(Ok([packet])) => packet,
            Some(Err(_)) => return Err("its upcaster has to give exactly one message".to_owned()),
        };
        let version = crate::codec::version(&packet).ok().flatten().unwrap_or(wire.version);
        match packet.header(header::TYPE).is_some_and(is_named) {
            true if version <= wire.version => Ok(packet),
            true => {
                Err(format!("it has version {version}, and this program knows {}", wire.version))
            }
            false => Err(format!("expected `{}`; give the old name as an `alias`", wire.name)),
        }
    }

    pub(crate) fn decode(&self, ty: &MessageType, upcasters: &Upcasters) -> Result<AnyBox, String> {
        let decode = |wire: &'static Wire| {
            let packet = self.upcast(wire, upcasters)?;
            let decoded = without_panic(|| Ok((wire.serde.decode)(&packet.body)?));
            decoded.map_err(|error| redact::decode_error(error, wire.secrets).to_string())
        };
        let decoded =
            ty.wire().ok_or_else(|| "it lacks `#[as_message]`".to_owned()).and_then(decode);
        decoded.map_err(|why| format!("the stored `{}` cannot be decoded: {why}", self.name))
    }

    /// Whether `current` is the same message as this recorded one, apart from fields that the record lacks.
    pub(crate) fn is_repeated_by(
        &self,
        current: &Self,
        wire: &'static Wire,
        upcasters: &Upcasters,
    ) -> bool {
        if (&self.name, self.version, self.body.get())
            == (&current.name, current.version, current.body.get())
        {
            return true;
        }
        let recorded = self.upcast(wire, upcasters).ok();
        let recorded = recorded.and_then(|packet| serde_json::from_slice(&packet.body).ok());
        match (recorded, serde_json::from_str(current.body.get())) {
            // A unit struct has gained its first fields.
            (Some(Value::Null), Ok(Value::Object(_))) => true,
            (Some(recorded), Ok(current)) => is_part_of(&recorded, &current),
            _ => false,
        }
    }
}

fn is_part_of(recorded: &Value, current: &Value) -> bool {
    match (recorded, current) {
        (Value::Object(recorded), Value::Object(current)) => recorded
            .iter()
            .all(|(key, value)| current.get(key).is_some_and(|other| is_part_of(value, other))),
        (Value::Array(recorded), Value::Array(current)) => {
            recorded.len() == current.len()
                && recorded.iter().zip(current).all(|(a, b)| is_part_of(a, b))
        }
        _ => recorded == current,
    }
}
