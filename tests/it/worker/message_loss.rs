//! Edge cases that must not lose or change a message: unusual values and wiring, and programs of different
//! versions.

use crate::support::*;

fn only(modules: &[&str]) -> AppBuilder {
    App::builder()
        .only_modules(modules.iter().map(|module| format!("{}::{module}", module_path!())))
}

mod values {
    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error("bad reply: {}", &.0[..4])]
    struct BadReply(String);

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    struct Call(String);

    #[command_handler]
    fn call(Call(reply): Call, trace: &Trace) -> Result<(), BadReply> {
        trace.note("called");
        Err(BadReply(reply))
    }

    #[tokio::test]
    async fn an_error_whose_text_panics_counts_like_any_other() {
        let file = QueueFile::new();
        let (app, trace) = traced(builder!().transport("async", file.dsn("retry_delay=0")));
        app.command_bus().dispatch(Call("abcé".into())).await.unwrap();
        assert_eq!((drain(&app).await.failed(), trace.count("called")), (1, 4));
        assert_has(file.rows().await[0].history(), &["an error that cannot be shown"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_transport_is_consumed_with_the_retries_of_the_origin() {
        let builder = builder!()
            .transport("async", "in-memory://?max_retries=0")
            .transport("failed", "in-memory://");
        let (app, trace) = traced(builder.failure_transport("failed"));
        app.command_bus().dispatch(Call("nope".into())).await.unwrap();
        drain(&app).await;
        app.worker().transports(["failed"]).until_empty().run().await.unwrap();
        assert_eq!(trace.count("called"), 2);
    }

    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    enum Measured {
        Series { values: Vec<Option<f32>> },
    }

    #[tokio::test]
    async fn a_number_that_json_cannot_hold_is_refused() {
        let (app, _) = traced(builder!().transport("async", "in-memory://"));
        let publish =
            |value| app.event_bus().publish(Measured::Series { values: vec![None, Some(value)] });
        publish(1.5).await.unwrap();
        assert_has(publish(f32::NAN).await.unwrap_err(), &["cannot hold the number NaN"]);
        assert_has(publish(f32::INFINITY).await.unwrap_err(), &["cannot hold the number inf"]);
    }
}

mod two_kinds {
    use super::*;

    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    struct Refund;

    #[command_handler]
    fn refund(_: Refund) {}

    #[test]
    fn a_routable_type_cannot_be_a_command_and_an_event() {
        assert_has(faults(builder!()).concat(), &["Refund` is more than one kind of message"]);
    }
}

mod routed_by_middleware {
    use super::*;

    struct Close;

    #[as_message]
    #[derive(Event, Serialize, Deserialize)]
    struct Closed;

    #[command_handler]
    fn close(_: Close, events: Events) {
        events.raise(Closed);
    }

    struct Router;

    impl Middleware for Router {
        async fn handle(&self, mut envelope: Envelope, next: Next<'_>) -> Outcome {
            envelope.stamps_mut().add(Via::new("async"));
            next.run(envelope).await
        }
    }

    #[tokio::test]
    async fn its_event_is_sent_with_the_commit() {
        let file = QueueFile::new();
        let builder =
            builder!().transport("async", file.dsn("mode=rw")).middleware_on("event", Router);
        let sent = builder.build().unwrap().command_bus().dispatch(Close).await;
        assert_has(sent.unwrap_err(), &["did not take the message"]);
    }
}

mod old {
    use super::*;

    #[as_message(transport = "async", deduplicate = 0)]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Paid(pub u32);

    #[event_subscriber]
    fn book(_: &Paid, trace: &Trace) {
        trace.note("booked");
    }
}

mod new {
    use super::*;

    #[event_subscriber(transport = "async")]
    fn thank(_: &old::Paid, trace: &Trace) {
        trace.note("thanked");
    }
}

#[tokio::test]
async fn an_old_worker_keeps_an_event_for_a_subscriber_that_it_lacks() {
    let file = QueueFile::new();
    let open = |modules| traced(only(modules).transport("async", file.dsn("retry_delay=0")));
    let ((old, old_trace), (new, new_trace)) = (open(&["old"]), open(&["old", "new"]));
    new.event_bus().publish(old::Paid(1)).await.unwrap();
    assert_eq!(old.worker().limit(2).signals([]).run().await.unwrap().retried(), 2);
    assert_eq!(drain(&new).await.handled(), 1);
    assert_eq!([old_trace.lines(), new_trace.lines()], [["booked"], ["thanked"]]);
}

#[tokio::test]
async fn a_deduplication_key_is_freed_in_the_store_where_its_sender_took_it() {
    let (file, other) = (QueueFile::new(), QueueFile::new());
    let (sender, _) = traced(only(&["old"]).transport("async", file.dsn("")));
    let (worker, trace) =
        traced(only(&["old"]).transport("first", other.dsn("")).transport("async", file.dsn("")));
    for _ in 0..3 {
        sender.event_bus().publish(old::Paid(1)).await.unwrap();
        drain(&worker).await;
    }
    assert_eq!(trace.count("booked"), 3);
}
