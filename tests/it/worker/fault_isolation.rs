//! A fault in one transport, one call or one message holds up no other.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use cqrs_core::transport::{TransportError, Verdict};

use crate::support::CallOutcome::{Fails, Hangs, Works};
use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Note(String);

#[command_handler(max_retries = 0)]
async fn note(Note(line): Note, trace: &Trace) -> Result<(), String> {
    trace.note(&line);
    match &*line {
        "waits" => trace.wait_for("go").await,
        "fails" => return Err("it cannot be stored".into()),
        _ => {}
    }
    Ok(())
}

async fn send(app: &App, transport: &str, line: &str) {
    app.command_bus().dispatch_with(Note(line.into()), Via::new(transport)).await.unwrap();
}

fn with_low(first: &HookedTransport) -> (App, Trace) {
    traced(first.add_to(builder!(), "async", "").transport("low", "in-memory://"))
}

#[tokio::test]
async fn the_second_transport_goes_on_while_the_first_is_silent() {
    let claims = AtomicUsize::new(0);
    let (app, trace) = with_low(&HookedTransport::new(move |call| match call {
        Call::Receive if claims.fetch_add(1, SeqCst) > 0 => Hangs,
        _ => Works,
    }));
    send(&app, "async", "high").await;
    let worker = app.worker().transports(["async", "low"]).limit(101).signals([]);
    let worker = tokio::spawn(worker.run());
    trace.wait_for("high").await;
    send(&app, "async", "unreachable").await;
    for _ in 0..100 {
        send(&app, "low", "low").await;
    }
    assert_eq!(worker.await.unwrap().unwrap().handled(), 101);
}

#[tokio::test]
async fn a_late_first_claim_that_fails_is_an_outage_like_any_other() {
    let is_first = AtomicBool::new(true);
    let low = HookedTransport::new(move |call| match call {
        Call::Receive if is_first.swap(false, SeqCst) => Fails(TransportError::new("it is away")),
        _ => Works,
    });
    let (app, _) = traced(low.add_to(builder!().transport("async", "in-memory://"), "low", ""));
    for transport in ["async", "async", "async", "low"] {
        send(&app, transport, "any").await;
    }
    let worker = app.worker().transports(["async", "low"]).concurrency(1).until_empty();
    assert_eq!(worker.run().await.unwrap().handled(), 4);
}

#[tokio::test]
async fn a_panic_in_a_transport_is_one_failed_call() {
    let seen = [(); 3].map(|()| AtomicBool::new(false));
    let calls = Trace::default();
    let noted = calls.clone();
    let transport = HookedTransport::new(move |call| {
        let (index, name) = match call {
            Call::Send(_) => (0, "send"),
            Call::Receive | Call::Counts => return Works,
            Call::Renew => (1, "renew"),
            Call::Settle(_) => (2, "settle"),
        };
        noted.note(name);
        assert!(seen[index].swap(true, SeqCst), "the first {name} panics");
        Works
    });
    let (app, trace) = traced(transport.add_to(builder!(), "async", "redeliver_timeout=3s"));
    let error = app.command_bus().dispatch(Note("lost".into())).await.unwrap_err();
    assert_has(error, &["outcome unknown", "the first send panics"]);
    send(&app, "async", "waits").await;
    let worker = tokio::spawn(app.worker().until_empty().run());
    calls.until(|lines| lines.iter().filter(|line| *line == "renew").count() > 1).await;
    trace.note("go");
    assert_eq!(worker.await.unwrap().unwrap().handled(), 1);
}

#[tokio::test]
async fn a_verdict_that_is_refused_holds_up_no_other_and_is_stored_without_its_error() {
    let transport = HookedTransport::new(|call| match call {
        Call::Settle(batch) if format!("{batch:?}").contains("cannot be stored") => {
            Fails(TransportError::permanent("there is a character that it lacks"))
        }
        _ => Works,
    });
    let (app, _) = with_low(&transport);
    for line in ["before", "fails", "after"] {
        send(&app, "async", line).await;
    }
    assert_eq!(drain(&app).await.handled(), 2);
    assert_eq!(transport.inner.counts().await.unwrap().failed, 1);
}

#[tokio::test]
async fn leases_are_renewed_while_a_verdict_is_being_written() {
    let calls = Trace::default();
    let noted = calls.clone();
    let transport = HookedTransport::new(move |call| match call {
        Call::Settle([(_, Verdict::Done)]) => {
            noted.note("settle");
            Hangs
        }
        Call::Renew if noted.count("settle") > 0 => {
            noted.note("renew");
            Works
        }
        _ => Works,
    });
    let (app, _) = traced(transport.add_to(builder!(), "async", "redeliver_timeout=1s"));
    send(&app, "async", "quick").await;
    tokio::spawn(app.worker().signals([]).run());
    calls.wait_for("renew").await;
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Forward;

#[command_handler(max_retries = 0, retry_delay = "1ms")]
async fn forward(_: Forward) -> anyhow::Result<()> {
    Ok(command_bus().dispatch_with(Note("forwarded".into()), Via::new("next")).await?)
}

#[tokio::test]
async fn a_message_does_not_fail_because_the_transport_of_its_follow_up_is_away() {
    let sends = AtomicUsize::new(0);
    let next = HookedTransport::new(move |call| match call {
        Call::Send(_) if sends.fetch_add(1, SeqCst) < 3 => Fails(TransportError::new("it is away")),
        _ => Works,
    });
    let builder = builder!().transport("async", "in-memory://");
    let (app, trace) = traced(next.add_to(builder, "next", ""));
    app.command_bus().dispatch(Forward).await.unwrap();
    let report = app.worker().transports(["async", "next"]).until_empty().run().await.unwrap();
    assert_eq!((report.failed(), trace.lines()), (0, vec!["forwarded".to_owned()]));
}

#[test]
fn other_messages_keep_moving_while_a_suspected_poison_message_runs() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?redeliver_timeout=500ms");
    shop.queue(["a", "b"].map(|id| format!(r#""id":"{id}","awaits":"go""#)));
    for runs in [2, 4] {
        let _killed = shop.start("consume");
        until(|| shop.count("start") == runs);
    }
    let worker = shop.start("consume");
    until(|| shop.count("start") == 5);
    shop.queue([r#""id":"other""#]);
    until(|| shop.count("end other") == 1);
    assert_eq!(shop.count("start"), 6, "two suspects must not run together");
    assert_has(worker.err(), &["runs in isolation", "Work", "crashes=2"]);
    shop.touch("go");
    until(|| shop.count("end") == 3);
    assert!(shop.handled().iter().all(|line| !line.contains("attempt 2")));
}
