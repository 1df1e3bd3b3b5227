//! `Recoverable` errors do not count against a handler's retries.

use cqrs_core::testing::TestApp;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Paid;

#[event_subscriber]
fn throttled(_: &Paid, context: Context, trace: &Trace) -> anyhow::Result<()> {
    trace.note("throttled");
    Err(if context.attempt() <= 3 {
        Recoverable::new("429").into()
    } else {
        anyhow::anyhow!("500")
    })
}

#[event_subscriber]
fn broken(_: &Paid, trace: &Trace) -> Result<(), &'static str> {
    trace.note("broken");
    Err("500")
}

#[tokio::test]
async fn a_recoverable_error_uses_up_none_of_its_handlers_retries_and_adds_none_for_others() {
    let trace = Trace::default();
    let app = TestApp::new(builder!().provide(trace.clone())).unwrap();
    app.event_bus().publish(Paid).await.unwrap();
    app.drain().await;
    assert_eq!(
        (trace.count("throttled"), trace.count("broken"), app.failed().await.len()),
        (7, 4, 1)
    );
}
