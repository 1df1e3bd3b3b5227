//! Events as the store returns them: [`RawEvent`] before decoding, and [`Stored`] with their
//! metadata.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use super::backend::{EventRef, MAX_JSON_BYTES, Record};
use crate::codec::{self, Limits};
use crate::message::descriptor::Wire;
use crate::message::probe::Routable;
use crate::message::text::{clip, printable};
use crate::message::{
    AnyBox, BoxError, BusError, ErrorKind, Event, MessageId, Stamp, Stamps, redact,
};

/// How deeply an event's JSON may nest.
const MAX_JSON_DEPTH: usize = 128;

/// How much of a stored event's name a hint quotes.
const MAX_SHOWN_NAME_BYTES: usize = 200;

/// An event that the event store can hold: one with `#[derive(Event)]` and `#[as_message]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored",
    label = "the event store needs a name and JSON for this",
    note = "put `#[as_message]` and `#[derive(Event, serde::Serialize, serde::Deserialize)]` on `{Self}`"
)]
pub trait Storable: Event + Sized {
    #[doc(hidden)]
    const __WIRE: &'static Wire;
}

#[diagnostic::do_not_recommend]
impl<E: Event + Routable> Storable for E {
    const __WIRE: &'static Wire = E::WIRE;
}

/// A stored event that has not been decoded into a Rust type.
#[derive(Clone, Debug)]
pub struct RawEvent {
    pub(super) name: Arc<str>,
    pub(super) schema_version: u32,
    pub(super) json: Bytes,
}

impl RawEvent {
    pub(super) const LIMITS: Limits = Limits { size: MAX_JSON_BYTES, depth: MAX_JSON_DEPTH };

    /// Encodes an event, and checks that it can be decoded again. A stored event that cannot be
    /// decoded would break its stream permanently.
    pub(super) fn encode(event: &dyn std::any::Any, wire: &'static Wire) -> Result<Self, BusError> {
        let encode = || -> Result<Self, BoxError> {
            let raw = Self {
                name: wire.name.into(),
                schema_version: wire.version,
                json: (wire.serde.encode)(event)?.into(),
            };
            if let Some(why) = Self::LIMITS.exceeded_by(&raw.json) {
                return Err(why.into());
            }
            codec::without_panic(|| Ok((wire.serde.decode)(&raw.json)?))
                .map_err(|error| redact::decode_error(error, wire.secrets))
                .map_err(|error| format!("it cannot be read back: {error}"))?;
            Ok(raw)
        };
        encode().map_err(|cause| {
            BusError::caused(ErrorKind::Codec, format!("cannot store `{}`", wire.name), cause)
        })
    }

    /// The event's name on the wire.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The `version` in the event's `#[as_message]`.
    pub fn schema_version(&self) -> u32 {
        self.schema_version
    }

    /// The event's JSON.
    pub fn json(&self) -> &[u8] {
        &self.json
    }

    /// Checks JSON that serde has not written. An upcaster that drops the event might never read it.
    pub(super) fn check_is_storable(&self) -> Result<(), BoxError> {
        Self::LIMITS.exceeded_by(&self.json).map_or(Ok(()), Err)?;
        Ok(serde_json::from_slice::<serde::de::IgnoredAny>(&self.json).map(drop)?)
    }

    pub(super) fn is_named_as(&self, wire: &Wire) -> bool {
        wire.name == &*self.name || wire.aliases.contains(&&*self.name)
    }

    /// The JSON, unless it nests so deeply that reading it could overflow the stack.
    pub(super) fn checked(&self) -> Result<&[u8], BoxError> {
        Limits { size: usize::MAX, ..Self::LIMITS }
            .exceeded_by(&self.json)
            .map_or(Ok(&self.json), |why| Err(why.into()))
    }

    pub(super) fn decode<E: Storable>(&self) -> Result<E, BoxError> {
        let wire = E::__WIRE;
        if !self.is_named_as(wire) || self.schema_version != wire.version {
            return Err(format!(
                "expected `{}` in version {}; {}",
                wire.name,
                wire.version,
                self.hint()
            )
            .into());
        }
        Ok(*self.decode_as(wire)?.downcast().map_err(|_| "it has another type")?)
    }

    pub(super) fn decode_as(&self, wire: &Wire) -> Result<AnyBox, BoxError> {
        let decoded = codec::without_panic(|| Ok((wire.serde.decode)(self.checked()?)?))
            .map_err(|error| redact::decode_error(error, wire.secrets));
        Ok(decoded.map_err(|error| {
            format!(
                "{error}; if its shape has changed, raise its `version`, and write an `#[upcaster]`"
            )
        })?)
    }

    /// Tells the operator what to do about an event whose name or version this program does not
    /// know.
    pub(super) fn hint(&self) -> String {
        format!(
            "deploy the program that wrote it, or add an `#[upcaster(name = {:?}, version = {})]`",
            clip(&self.name, MAX_SHOWN_NAME_BYTES),
            self.schema_version
        )
    }
}

/// An event from the store, with its stream, position and ids. It derefs to the event.
#[derive(Clone)]
pub struct Stored<E> {
    pub(super) event: E,
    pub(super) record: Arc<Record>,
}

impl<E> Stored<E> {
    /// The [`NAME`](crate::Aggregate::NAME) of the event's aggregate.
    pub fn aggregate_name(&self) -> &str {
        &self.record.aggregate
    }

    /// The id under which that aggregate is loaded, as text.
    #[doc(alias = "aggregate_id")]
    pub fn stream_id(&self) -> &str {
        &self.record.stream_id
    }

    /// The event's number in its stream, from 1. If an upcaster splits an event, all parts have the
    /// same number.
    pub fn version(&self) -> u64 {
        self.record.version
    }

    /// The event's number among all events in the store, from 1. It never changes.
    pub fn position(&self) -> u64 {
        self.record.position
    }

    /// When the event was saved, by the database's clock.
    pub fn recorded_at(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.record.recorded_at)
    }

    /// The message id under which subscribers received the event.
    pub fn message_id(&self) -> MessageId {
        self.record.id
    }

    /// The id of the first message in the chain that led to the event.
    pub fn correlation_id(&self) -> MessageId {
        self.record.correlation_id
    }

    /// The id of the message whose handler saved the event.
    pub fn causation_id(&self) -> Option<MessageId> {
        self.record.causation_id
    }

    /// The stamps with `#[stamp(propagate, store)]` that the handler had which saved the event.
    pub fn stamps(&self) -> &Stamps {
        &self.record.stamps
    }

    /// The newest of [those stamps](Self::stamps) that has this type.
    pub fn stamp<S: Stamp>(&self) -> Option<&S> {
        self.stamps().get()
    }

    /// The event itself.
    pub fn event(&self) -> &E {
        &self.event
    }

    /// The event itself, by value.
    pub fn into_event(self) -> E {
        self.event
    }
}

impl Stored<RawEvent> {
    /// Decodes the event as an `E`. Returns `None` if it has another name.
    ///
    /// # Errors
    ///
    /// Fails if the name matches, but the version or the JSON does not fit `E`.
    pub fn decode<E: Storable>(&self) -> Result<Option<Stored<E>>, BusError> {
        self.event.is_named_as(E::__WIRE).then(|| self.typed()).transpose()
    }

    pub(super) fn typed<E: Storable>(&self) -> Result<Stored<E>, BusError> {
        let event = self.event.decode().map_err(|cause| self.record.undecodable(cause))?;
        Ok(Stored { event, record: Arc::clone(&self.record) })
    }
}

impl EventRef<'_> {
    /// Decodes the event without copying it, if it has the current name and version of `E`. After
    /// `None`, the caller takes the slower path, which runs the upcasters and reports errors.
    pub(super) fn decode_if_current<E: Storable>(&self) -> Option<E> {
        let wire = E::__WIRE;
        let is_current = (self.name, self.schema_version) == (wire.name.as_bytes(), wire.version)
            && RawEvent::LIMITS.exceeded_by(self.json).is_none();
        let decoded =
            is_current.then(|| codec::without_panic(|| Ok((wire.serde.decode)(self.json)?)));
        Some(*decoded?.ok()?.downcast().ok()?)
    }
}

impl Record {
    /// Describes the event's stream, version and position, for error messages.
    pub(super) fn location(&self) -> String {
        let Self { aggregate, stream_id, version, position, .. } = self;
        let position = if *position == 0 {
            "no position yet".to_owned()
        } else {
            format!("position {position}")
        };
        printable(&format!("event {version} of the stream `{aggregate}/{stream_id}` ({position})"))
    }

    pub(super) fn undecodable(&self, cause: impl Into<BoxError>) -> BusError {
        let what = format!(
            "cannot decode {}, stored as `{}` in version {}",
            self.location(),
            printable(&self.event.name),
            self.event.schema_version
        );
        BusError::caused(ErrorKind::Codec, what, cause)
    }
}

impl<E> Deref for Stored<E> {
    type Target = E;

    fn deref(&self) -> &E {
        &self.event
    }
}

impl<E: fmt::Debug> fmt::Debug for Stored<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Stored")
            .field(&format_args!("{}", self.record.location()))
            .field(&self.event)
            .finish()
    }
}
