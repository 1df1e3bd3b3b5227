//! A middleware of your own, between the built-in ones.
//!
//! `cargo run --bin middleware`

use std::time::Duration;

use cqrs_core::middleware::{Logging, Timeout};
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

/// Who sent the message. With serde the stamp crosses transports, and with `propagate` later messages inherit it.
#[derive(Stamp, Serialize, Deserialize)]
#[stamp(propagate)]
struct User(String);

/// Refuses commands that nobody signed, and reports how the others fare.
struct Audit;

impl Middleware for Audit {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        let Some(User(user)) = envelope.stamps().get() else {
            return Err(DispatchError::refused("sign in first"));
        };
        let step = if envelope.transport().is_some() { "delivery" } else { "dispatch" };
        let line = format!("audit: {step} of {} by {user}", envelope.name());

        let outcome = next.run(envelope).await;

        println!("{line}: {}", if outcome.is_ok() { "ok" } else { "failed" });
        outcome
    }
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Refund {
    cents: u64,
}

impl Validate for Refund {
    fn validate(&self) -> Result<(), Violations> {
        Violations::new().require(self.cents > 0, "cents", "must be positive").finish()
    }
}

#[command_handler]
fn refund(command: Refund) {
    println!("refunded {} cents", command.cents);
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().without_time().init();
    // Priorities, not these lines, give the order: Logging > Audit > Validation > Timeout.
    let app = App::builder()
        .middleware(Timeout::new(Duration::from_secs(5)))
        .middleware_on("command", Audit)
        .middleware(Logging::new().with_payload())
        .transport("async", "in-memory://")
        .install()?;

    for (user, cents) in [(None, 500), (Some("ada"), 0), (Some("ada"), 500)] {
        let user = user.map(|name| User(name.to_owned()));
        if let Err(error) = command_bus().dispatch_with(Refund { cents }, user).await {
            println!("{error}");
        }
    }
    app.worker().until_empty().run().await?;
    Ok(())
}
