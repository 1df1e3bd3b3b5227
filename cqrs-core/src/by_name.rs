//! Sends messages whose types are known only by their names on the wire, as from the console.
//!
//! Nobody could take their output, so a command with a `result` is only queued.

use crate::bus::{AppInner, AppRef, BusRef, ResolvedBus, When, job, publish, request};
use crate::codec::{self, Limits};
use crate::message::text::{MAX_NAME_BYTES, clip, printable, suggest};
use crate::message::{
    BoxError, BusError, ErrorKind, Failure, MessageType, NewMessage, Payload, Reply, Stamps,
};

pub(crate) fn find(app: &AppInner, name: &str) -> Result<&'static MessageType, BusError> {
    app.on_wire.get(name).copied().ok_or_else(|| {
        let mut known: Vec<&str> = app.on_wire.keys().copied().collect();
        known.sort_unstable();
        let text = format!(
            "no message with `#[as_message]` is called `{}`; {}",
            printable(&clip(name, MAX_NAME_BYTES)),
            suggest(name, known)
        );
        BusError::new(ErrorKind::NoHandler, text)
    })
}

/// Reads one message from JSON. The limit on its size is left to its transports.
pub(crate) fn read(ty: &'static MessageType, json: &str) -> Result<Payload, BoxError> {
    codec::decode_body(ty, json.as_bytes(), Limits { size: usize::MAX, ..Limits::default() })
}

fn bus_for(app: &AppRef, ty: &MessageType) -> ResolvedBus {
    ResolvedBus { app: app.clone(), index: app.bus_for(ty) }
}

pub(crate) async fn send(
    app: &AppRef,
    ty: &'static MessageType,
    payload: Payload,
    mut stamps: Stamps,
    when: When,
) -> Result<Reply, Failure> {
    job::forgo_result(ty, &mut stamps);
    let bus = bus_for(app, ty);
    let message = NewMessage { ty, payload, stamps, caller: None };
    match message.payload {
        Payload::Shared(_) => {
            publish::send(BusRef::Resolved(bus), message, |(reply, _)| Ok(reply)).await
        }
        _ => Ok(request::send(bus, message, when).await?.0),
    }
}

/// Sends all in one unit of work. If one command is at fault, `progress` is left at its index.
pub(crate) async fn send_all(
    app: &AppRef,
    ty: &'static MessageType,
    payloads: Vec<Payload>,
    mut stamps: Stamps,
    progress: &mut usize,
) -> Result<(), Failure> {
    let bus = bus_for(app, ty);
    let (mut commands, mut events) = (Vec::new(), Vec::new());
    for payload in payloads {
        match payload {
            Payload::Shared(event) => events.push(event),
            command => commands.push(command),
        }
    }
    if commands.is_empty() {
        *progress = events.len();
        return publish::send_all(&bus, events, stamps, None).await;
    }
    let mut replies = Vec::new();
    job::forgo_result(ty, &mut stamps);
    let outcome = request::send_all(&bus, ty, commands, stamps, None, &mut replies).await;
    *progress = replies.len();
    outcome
}
