//! Each kind of message that `dispatch_through` and `publish_through` can queue, for the tests of each driver.

use std::time::Duration;

use cqrs_core::external::ExternalTransaction;
use cqrs_core::jobs::{FairnessKey, Replace};
use cqrs_core::workflows::{Flow, workflow};

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
pub struct Note(pub String);

#[command_handler]
fn note(Note(text): Note, trace: &Trace) {
    trace.note(text);
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Started {
    id: u32,
}

#[workflow(name = "noting", key = id)]
async fn noting(_: Started, flow: Flow) -> anyhow::Result<()> {
    Ok(flow.run(Step).await?)
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Step;

#[command_handler]
fn step(_: Step, trace: &Trace) {
    trace.note("workflow");
}

const AWKWARD: &str = "'; $1 ? @now \\ ž";

pub fn builder(transport: &str) -> AppBuilder {
    builder!().transport("async", transport)
}

pub async fn send_each_kind(app: &App, own: impl ExternalTransaction + Copy) {
    let (bus, note) = (app.command_bus(), |text: &str| Note(text.to_owned()));
    bus.dispatch_through(own, note(AWKWARD), ()).await.unwrap();
    bus.dispatch_through(own, note("delayed"), Delay(Duration::from_millis(1))).await.unwrap();
    bus.dispatch_through(own, note("ordered"), OrderingKey::new("a")).await.unwrap();
    let fair = bus.with_stamps(FairnessKey::new("acme"));
    fair.dispatch_through(own, note("fair"), ()).await.unwrap();
    for _ in 0..2 {
        bus.dispatch_through(own, note("unique"), Deduplicate::new("a")).await.unwrap();
        bus.dispatch_through(own, note("replaced"), Replace::new("a")).await.unwrap();
        app.event_bus().publish_through(own, Started { id: 1 }, ()).await.unwrap();
    }
}

pub async fn assert_each_kind_arrives_once(app: &App, trace: &Trace) {
    drain(app).await;
    let mut handled = trace.take();
    handled.sort();
    assert_eq!(handled, [AWKWARD, "delayed", "fair", "ordered", "replaced", "unique", "workflow"]);
}
