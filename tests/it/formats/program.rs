//! The program that wrote the fixtures. Its names and shapes are in them, and must stay.

use std::time::Duration;

use cqrs_core::dashboard::Dashboard;
use cqrs_core::transport::Claim;

use crate::dashboard::{agreed, all_rows, message, post};
use crate::support::*;

/// A delay so long that its message is still waiting whenever a fixture is read.
pub const YEARS: Duration = Duration::from_secs(50 * 365 * 86_400);

#[derive(Stamp, Serialize, Deserialize)]
#[stamp(name = "tenant")]
struct Tenant(String);

#[as_message(transport = "async", name = "letter")]
#[derive(Serialize, Deserialize)]
pub struct Letter {
    text: String,
    #[redact]
    pin: u32,
}

pub fn letter(text: &str) -> Letter {
    Letter { text: text.into(), pin: 4321 }
}

#[command_handler]
fn read(Letter { text, pin }: Letter, context: Context, trace: &Trace) -> Result<(), &'static str> {
    if text == "failed" && trace.count("fixed") == 0 {
        return Err("the printer is jammed");
    }
    let tenant = context.stamp::<Tenant>().map_or("nobody", |tenant| &tenant.0);
    trace.note(format!("{text} {pin} for {tenant}, attempt {}", context.attempt()));
    Ok(())
}

pub const READ: [&str; 3] = [
    "failed 4321 for nobody, attempt 2",
    "leased 4321 for nobody, attempt 1",
    "queued \"é😀\" 4321 for acme, attempt 1",
];

/// Leaves a failed message, a queued one, one that is delayed for `delay`, and one whose worker has died.
pub async fn fill(app: &App, delay: Duration) {
    let bus = app.command_bus();
    bus.dispatch(letter("failed")).await.unwrap();
    drain(app).await;
    bus.dispatch(letter("leased")).await.unwrap();
    let queue = app.transport("async").unwrap();
    soon(async || !queue.receive(Claim::new(1, Duration::from_secs(2))).await.unwrap().is_empty())
        .await;
    bus.dispatch_with(letter("queued \"é😀\""), Tenant("acme".into())).await.unwrap();
    bus.dispatch_with(letter("delayed"), Delay(delay)).await.unwrap();
}

/// Reads and replays the failed message, and handles `count` messages.
pub async fn work_off(app: &App, trace: &Trace, count: u64) -> Vec<String> {
    let http = Http::serve(Dashboard::new(app).allow_writes().router()).await;
    let one = message(&http, &all_rows(&http, "/api/failed").await[0]).await;
    assert_has(&one, &["the printer is jammed", "letter"]);
    assert!(!one["payload"].as_str().unwrap().contains("4321"));
    assert_eq!(
        post(&http, "/api/failed/retry/all", agreed(&http, "").await).await.json()["count"],
        1
    );

    trace.note("fixed");
    assert_eq!(app.worker().limit(count).signals([]).run().await.unwrap().handled(), count);
    trace.take().split_off(1)
}
