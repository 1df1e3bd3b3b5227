//! Puts messages into an app's transport `async` from outside.

use std::time::Duration;

use cqrs_core::App;
use cqrs_core::transport::{Claim, Outgoing, Packet, Verdict};

pub async fn send_raw(app: &App, headers: &[(&str, &str)], body: &str) {
    let headers = headers.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    let packet = Packet::new(headers.collect(), body.to_owned());
    app.transport("async").unwrap().send(&[Outgoing::new(packet, Duration::ZERO)]).await.unwrap();
}

/// Moves what is ready in one app's queue to another's, as if the two shared it.
pub async fn move_messages(from: &App, to: &App) {
    let (from, to) = (from.transport("async").unwrap(), to.transport("async").unwrap());
    for one in from.receive(Claim::new(1000, super::FOREVER)).await.unwrap() {
        to.send(&[Outgoing::new(one.packet, Duration::ZERO)]).await.unwrap();
        from.settle(&[(one.lease, Verdict::Done)]).await.unwrap();
    }
}
