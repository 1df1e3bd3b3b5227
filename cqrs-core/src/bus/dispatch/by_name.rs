//! Sends messages whose types are known only by their names on the wire.

use super::publish;
use super::request::{self, When};
use crate::bus::{AppInner, AppRef, Reply, ResolvedBus};
use crate::codec::{self, Limits};
use crate::message::text::{clip, printable, suggest};
use crate::message::{BoxError, BusError, ErrorKind, Failure, MessageType, Payload, Stamps};

pub(crate) fn find(app: &AppInner, name: &str) -> Result<&'static MessageType, BusError> {
    app.on_wire.get(name).copied().ok_or_else(|| {
        let mut known: Vec<&str> = app.on_wire.keys().copied().collect();
        known.sort_unstable();
        let text = format!(
            "no message with `#[as_message]` is called `{}`; {}",
            printable(&clip(name, 200)),
            suggest(name, known)
        );
        BusError::new(ErrorKind::NoHandler, text)
    })
}

/// Reads one message. The limit on its size is left to its transports.
pub(crate) fn read(ty: &'static MessageType, json: &str) -> Result<Payload, BoxError> {
    codec::decode_body(ty, json.as_bytes(), Limits { size: usize::MAX, ..Limits::default() })
}

fn home(app: &AppRef, ty: &MessageType) -> ResolvedBus {
    ResolvedBus::new(app.clone(), app.home_of(ty))
}

pub(crate) async fn send(
    app: &AppRef,
    ty: &'static MessageType,
    payload: Payload,
    stamps: Stamps,
    when: When,
) -> Result<Reply, Failure> {
    let answer = match payload {
        Payload::Owned(message) => request::send(home(app, ty), ty, message, stamps, when).await,
        Payload::Shared(event) => publish::send(home(app, ty), event, stamps).await,
    };
    Ok(answer?.0)
}

/// Sends all in one unit of work. If one message is at fault, `progress` is left at its place.
pub(crate) async fn send_all(
    app: &AppRef,
    ty: &'static MessageType,
    payloads: Vec<Payload>,
    progress: &mut usize,
) -> Result<(), Failure> {
    let (mut requests, mut events) = (Vec::new(), Vec::new());
    for payload in payloads {
        match payload {
            Payload::Owned(message) => requests.push(message),
            Payload::Shared(event) => events.push(event),
        }
    }
    if requests.is_empty() {
        *progress = events.len();
        return publish::send_all(home(app, ty), events).await;
    }
    let mut replies = Vec::new();
    let outcome = request::send_all(home(app, ty), ty, requests, &mut replies).await;
    *progress = replies.len();
    outcome
}
