//! The lifecycle events of workers and messages, such as `WorkerStarted` and `MessageFailed`.

use std::sync::Arc;

use cqrs_core::events::*;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Flaky;

#[command_handler]
fn flaky(_: Flaky, context: Context) -> Result<(), String> {
    if context.attempt() == 1 { Err("not yet".into()) } else { Ok(()) }
}

#[event_subscriber]
fn everything(event: &dyn Event, trace: &Trace) {
    trace.note(format!("overheard {}", event.name()));
}

fn base() -> AppBuilder {
    builder!().transport("async", "in-memory://?retry_delay=500ms&retry_jitter=0")
}

fn noting<E: Event>(builder: AppBuilder, describe: fn(&E) -> String) -> AppBuilder {
    builder.subscribe(move |event: Arc<E>, trace: Arc<Trace>| async move {
        trace.note(describe(&event))
    })
}

#[tokio::test(start_paused = true)]
async fn the_events_cover_a_messages_whole_lifecycle() {
    let mut builder = noting(base(), |e: &MessageSent| {
        format!("sent {} {} to {}", e.name(), e.id(), e.transport())
    });
    builder = noting(builder, |e: &WorkerStarted| {
        format!("started {:?}", e.transports().collect::<Vec<_>>())
    });
    builder = noting(builder, |e: &WorkerRunning| format!("running {}", e.in_flight()));
    builder = noting(builder, |e: &MessageReceived| format!("received {} {}", e.id(), e.attempt()));
    builder = noting(builder, |e: &MessageFailed| {
        format!("failed {} {} {}", e.handler().unwrap(), e.error(), e.will_retry())
    });
    builder = noting(builder, |e: &MessageRetried| format!("retried {:?}", e.delay()));
    builder = noting(builder, |e: &MessageHandled| {
        format!("handled {} from {}", e.name(), e.transport())
    });
    builder = noting(builder, |e: &WorkerStopped| format!("stopped {}", e.report().handled()));
    let (app, trace) = traced(builder);
    let id = app.command_bus().dispatch_tracked(Flaky, ()).await.unwrap().id();
    drain(&app).await;

    let expected = [
        &format!("sent Flaky {id} to async"),
        r#"started ["async"]"#,
        "running 0",
        &format!("received {id} 1"),
        "failed it::worker::lifecycle_events::flaky not yet true",
        "retried 500ms",
        &format!("received {id} 2"),
        "handled Flaky from async",
        "stopped 1",
    ];
    assert_eq!(trace.lines(), expected);
}

#[tokio::test(start_paused = true)]
async fn without_a_subscriber_they_never_reach_the_bus() {
    struct Spy(Trace);
    impl Middleware for Spy {
        async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
            self.0.note(envelope.name());
            next.run(envelope).await
        }
    }
    let seen = Trace::default();
    let (app, trace) = traced(base().middleware_on("event", Spy(seen.clone())));
    app.command_bus().dispatch(Flaky).await.unwrap();
    assert_eq!((drain(&app).await.handled(), seen.lines(), trace.lines()), (1, vec![], vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_panics_costs_no_message_and_one_can_stop_the_worker() {
    let builder = noting(base(), |_: &MessageReceived| panic!("boom"));
    let (app, _) =
        traced(builder.subscribe(|_: Arc<MessageHandled>, context: Context| async move {
            context.stop_worker()
        }));
    app.command_bus().dispatch(Flaky).await.unwrap();
    assert_eq!(app.worker().signals([]).run().await.unwrap().handled(), 1);
}
