//! The form in which a transport's messages lie in its queue.

use super::{Packet, header, without_panic};
use crate::message::BoxError;

/// Decides how a transport's messages look in its queue. The default is [`Json`].
///
/// The toolkit writes a body in a [`Format`], with the message's name in the header `type`. A
/// serializer may rework such a packet on its way out, as to compress or sign it, and has to make one
/// of whatever comes in. This one reads another system's bare JSON:
///
/// ```
/// use cqrs_core::transport::{Packet, Serializer};
/// use cqrs_core::{App, BoxError};
///
/// struct AllAreSignUps;
///
/// impl Serializer for AllAreSignUps {
///     fn decode(&self, mut packet: Packet) -> Result<Packet, BoxError> {
///         packet.headers.insert("type".into(), "SignUp".into());
///         Ok(packet)
///     }
/// }
///
/// App::builder().transport("crm", "in-memory://").serializer_on("crm", AllAreSignUps).build()?;
/// # Ok::<(), cqrs_core::BuildError>(())
/// ```
///
/// Headers that begin with `X-Cqrs-` are kept even if a serializer leaves them out.
pub trait Serializer: Send + Sync + 'static {
    /// How bodies are written. Each is read by its own `Content-Type`, so this can change at any time.
    fn format(&self) -> Format {
        Format::Json
    }

    /// On the way out. An error is the sender's.
    fn encode(&self, packet: Packet) -> Result<Packet, BoxError> {
        Ok(packet)
    }

    /// On the way in. An error moves the message to the failure store, as it came.
    fn decode(&self, packet: Packet) -> Result<Packet, BoxError> {
        Ok(packet)
    }
}

/// The ways in which the toolkit can write a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `application/json`.
    Json,
    /// `application/msgpack`, with the names of fields.
    #[cfg(feature = "messagepack")]
    MessagePack,
}

/// The default serializer, which Symfony Messenger can read too.
#[derive(Clone, Copy, Debug, Default)]
pub struct Json;

impl Serializer for Json {}

/// Writes bodies as MessagePack. Stamps stay JSON.
#[cfg(feature = "messagepack")]
#[derive(Clone, Copy, Debug, Default)]
pub struct MessagePack;

#[cfg(feature = "messagepack")]
impl Serializer for MessagePack {
    fn format(&self) -> Format {
        Format::MessagePack
    }
}

pub(super) fn is_messagepack(packet: &Packet) -> bool {
    packet.header(header::CONTENT_TYPE).is_some_and(|ty| ty.ends_with("msgpack"))
}

/// Runs one of a serializer's steps.
pub(super) fn apply_serializer(
    packet: &Packet,
    step: impl FnOnce(Packet) -> Result<Packet, BoxError>,
) -> Result<Packet, BoxError> {
    let mut changed = without_panic(|| step(packet.clone()))?;
    for (name, value) in packet.headers.iter().filter(|(name, _)| name.starts_with(header::PREFIX))
    {
        changed.headers.entry(name.clone()).or_insert_with(|| value.clone());
    }
    Ok(changed)
}
