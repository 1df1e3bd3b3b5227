//! Consumes another system's plain JSON, which has no header to say what it is.

use std::time::Duration;

use cqrs_core::BoxError;
use cqrs_core::prelude::*;
use cqrs_core::transport::{Headers, Outgoing, Packet, Serializer};
use serde::{Deserialize, Serialize};

#[as_message(name = "user.signed_up")]
#[derive(Event, Serialize, Deserialize)]
struct SignedUp {
    email: String,
}

#[event_subscriber]
fn welcome(event: &SignedUp) {
    println!("welcome, {}", event.email);
}

/// The other system names each event in a field of its body.
struct NamedInBody;

impl Serializer for NamedInBody {
    fn decode(&self, mut packet: Packet) -> Result<Packet, BoxError> {
        #[derive(Deserialize)]
        struct Named {
            event: String,
        }
        let Named { event } = serde_json::from_slice(&packet.body)?;
        packet.headers.insert("type".to_owned(), event);
        Ok(packet)
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    // In production, this is a DSN such as `amqp://rabbit/%2f/crm`.
    let app = App::builder()
        .transport("crm", "in-memory://")
        .serializer_on("crm", NamedInBody)
        .build()?;

    // These are the messages that the other system would send.
    let bodies = [r#"{"event": "user.signed_up", "email": "ada@example.com"}"#, "<html>"];
    let messages =
        bodies.map(|body| Outgoing::new(Packet::new(Headers::new(), body), Duration::ZERO));
    app.transport("crm").expect("the builder names it").send(&messages).await?;

    let report = app.worker().until_empty().run().await?;
    println!("{} handled, {} in the failure store", report.handled(), report.failed());
    Ok(())
}
