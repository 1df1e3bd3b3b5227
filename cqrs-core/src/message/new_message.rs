//! A message between the call that sends it and its envelope.

use std::panic::Location;
use std::sync::Arc;

use super::trace_context::Caller;
use super::{Command, Event, IntoStamps, MessageType, Payload, Stamps};

/// A message as its sender hands it over, before it has an envelope.
pub(crate) struct NewMessage {
    pub(crate) ty: &'static MessageType,
    pub(crate) payload: Payload,
    pub(crate) stamps: Stamps,
    pub(crate) caller: Option<Caller>,
}

impl NewMessage {
    pub(crate) fn new(ty: &'static MessageType, payload: Payload) -> Self {
        Self { ty, payload, stamps: Stamps::new(), caller: None }
    }

    #[inline]
    #[track_caller]
    pub(crate) fn command<C: Command>(command: C, stamps: impl IntoStamps) -> Self {
        let (payload, caller) = (Payload::request(command), Some(Location::caller()));
        Self { ty: C::__derived(), payload, stamps: stamps.into_stamps(), caller }
    }

    #[inline]
    #[track_caller]
    pub(crate) fn event<E: Event>(event: E, stamps: impl IntoStamps) -> Self {
        let (payload, caller) = (Payload::Shared(Arc::new(event)), Some(Location::caller()));
        Self { ty: E::__derived(), payload, stamps: stamps.into_stamps(), caller }
    }
}
