//! The [`Serializer`] trait, with which a user changes a transport's wire format, and the built-in
//! serializers.

use super::{Packet, header, without_panic};
use crate::message::BoxError;

/// Controls the wire format of a transport's messages. The default is [`Json`].
///
/// This crate writes the body in a [`Format`], and puts the message's name in the `type` header. A
/// serializer may transform that packet when it is sent, for example to compress or sign it. It
/// must turn whatever is received back into such a packet.
///
/// This serializer reads plain JSON from another system:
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
    /// The format in which bodies are written. Each body is read according to its own
    /// `Content-Type`, so the format can be changed while messages are queued.
    fn format(&self) -> Format {
        Format::Json
    }

    /// Transforms a packet before it is sent.
    ///
    /// # Errors
    ///
    /// An error fails the send, and is returned to the sender.
    fn encode(&self, packet: Packet) -> Result<Packet, BoxError> {
        Ok(packet)
    }

    /// Transforms a received packet before its body is deserialized.
    ///
    /// # Errors
    ///
    /// An error moves the message to the failure store, exactly as it was received.
    fn decode(&self, packet: Packet) -> Result<Packet, BoxError> {
        Ok(packet)
    }
}

/// The formats in which a message's body can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `application/json`.
    Json,
    /// `application/msgpack`. Structs are written as maps, with their field names.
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

/// Runs `step`, a serializer's `encode` or `decode`, and restores any `X-Cqrs-` header that it
/// dropped. A panic becomes an error.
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
