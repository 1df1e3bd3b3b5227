//! The buses as tower services.

use std::time::Duration;

use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

struct Halve(u32);
struct Hang;

#[derive(Event)]
struct Rang;

#[command_handler]
fn halve(Halve(number): Halve) -> Result<u32, &'static str> {
    if number % 2 == 0 { Ok(number / 2) } else { Err("odd") }
}

#[query_handler]
async fn hang(_: Hang) -> u32 {
    std::future::pending().await
}

#[event_subscriber]
fn rang(_: &Rang, trace: &Trace) {
    trace.note("rang");
}

#[tokio::test(start_paused = true)]
async fn each_bus_is_a_service_that_takes_layers() {
    let (app, trace) = traced(builder!());
    assert_eq!(app.command_bus().oneshot(Halve(8)).await.unwrap(), 4);
    assert_eq!(app.command_bus().oneshot(Halve(7)).await.unwrap_err().as_handler(), Some(&"odd"));
    app.event_bus().oneshot(Rang).await.unwrap();
    assert_eq!(trace.lines(), ["rang"]);
    let limited = ServiceBuilder::new().timeout(Duration::from_secs(1)).service(app.query_bus());
    assert!(limited.oneshot(Hang).await.unwrap_err().is::<tower::timeout::error::Elapsed>());
}
