//! Schedules under a test app's clock.

use std::time::Duration;

use cqrs_core::testing::TestApp;

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Sweep;

#[command_handler]
fn sweep(_: Sweep) {}

#[scheduled(every = "1h", missed = "all")]
fn hourly() -> Sweep {
    Sweep
}

#[tokio::test]
async fn advance_makes_ticks_due() {
    let app = TestApp::new(builder!()).unwrap();
    app.advance(HOUR);
    assert_eq!([app.drain_due().await, app.drain_due().await], [1, 0]);
    app.advance(3 * HOUR);
    assert_eq!(app.drain_due().await, 3);
}
