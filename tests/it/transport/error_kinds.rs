//! How senders, the outbox and the conformance suite treat a transport's transient, permanent and
//! unknown-outcome errors.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use cqrs_core::transport::conformance::Suite;
use cqrs_core::transport::*;
use sqlx::SqlitePool;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Note(String);

#[command_handler]
fn noted(Note(text): Note, trace: &Trace) -> Result<(), Unrecoverable> {
    trace.note(&text);
    if text == "doomed" { Err(Unrecoverable::new("no")) } else { Ok(()) }
}

fn is_bad(one: &Outgoing) -> bool {
    one.packet.body.starts_with(b"\"bad")
}

/// Gives each bad message this error. It stores the others, and the bad ones too if the outcome is unknown.
fn failing_each(error: TransportError, tries: &Trace) -> HookedTransport {
    let tries = tries.clone();
    HookedTransport::scripted(move |batch| {
        batch.iter().filter(|one| is_bad(one)).for_each(|_| tries.note("tried"));
        let is_unknown = error.kind() == TransportErrorKind::UnknownOutcome;
        let each = batch.iter().map(|one| if is_bad(one) { Err(error.clone()) } else { Ok(()) });
        (
            batch.iter().filter(|one| is_unknown || !is_bad(one)).cloned().collect(),
            TransportError::for_batch(each),
        )
    })
}

/// Gives a batch with a bad message in it this error, and stores none of it.
fn failing_whole(error: TransportError) -> HookedTransport {
    HookedTransport::scripted(move |batch| match batch.iter().any(is_bad) {
        true => (Vec::new(), Err(error.clone())),
        false => (batch.to_vec(), Ok(())),
    })
}

/// An app whose outbox holds these notes. The part of a note behind `/` is its ordering key.
async fn with_outbox(transport: &HookedTransport, notes: &[&str]) -> (App, Trace, Database) {
    let database = Database::new("sqlite").await;
    let pool = SqlitePool::connect(&database.dsn("")).await.unwrap();
    let (app, trace) = traced(transport.add_to(builder!().database(pool.clone()), "async", ""));
    let mut own = pool.begin().await.unwrap();
    for note in notes {
        let key = note.split_once('/').map(|(_, key)| OrderingKey::new(key));
        app.command_bus().dispatch_in(&mut own, Note(note.to_string()), key).await.unwrap();
    }
    own.commit().await.unwrap();
    (app, trace, database)
}

#[tokio::test]
async fn the_sender_gets_the_kind_and_the_source() {
    let error =
        TransportError::unknown_outcome("no answer").with_source(std::io::Error::other("reset"));
    let (app, _) = traced(failing_whole(error).add_to(builder!(), "async", ""));
    let Err(DispatchError::Bus(error)) = app.command_bus().dispatch(Note("bad".into())).await
    else {
        panic!("expected the bus's error")
    };
    assert_has(&error, &["may have taken the message (outcome unknown): no answer"]);
    let inner = error.inner().unwrap().downcast_ref::<TransportError>().unwrap();
    assert_eq!(inner.kind(), TransportErrorKind::UnknownOutcome);
    assert!(error.source().unwrap().is::<std::io::Error>());
}

#[tokio::test]
async fn one_senders_bad_message_fails_no_other_sender() {
    let (app, _) =
        traced(failing_whole(TransportError::permanent("no")).add_to(builder!(), "async", ""));
    let texts = ["good", "bad"].repeat(200);
    let sends = texts.iter().map(|text| app.command_bus().dispatch(Note(text.to_string())));
    let results = futures_util::future::join_all(sends).await;
    assert!(results.iter().map(Result::is_ok).eq(texts.iter().map(|text| *text == "good")));
}

#[tokio::test]
async fn the_outbox_finds_the_row_for_which_a_whole_batch_is_refused() {
    let transport = failing_whole(TransportError::permanent("no"));
    let (app, trace, _database) = with_outbox(&transport, &["1/k", "bad/k", "3/k"]).await;
    drain(&app).await;
    assert_eq!(trace.lines(), ["1/k", "3/k"]);
}

#[tokio::test]
async fn a_row_that_breaks_the_connection_each_time_lets_the_others_through() {
    let transport = failing_whole(TransportError::unknown_outcome("reset"));
    let (app, trace, _database) = with_outbox(&transport, &["1", "bad", "3"]).await;
    app.worker().concurrency(1).limit(2).signals([]).run().await.unwrap();
    assert_eq!(trace.lines(), ["1", "3"]);
}

#[tokio::test]
async fn a_row_with_a_transient_error_holds_up_only_its_ordering_key() {
    let (is_fixed, tries) = (Arc::new(AtomicBool::new(false)), Trace::default());
    let (fixed, tried) = (Arc::clone(&is_fixed), tries.clone());
    let transport = HookedTransport::scripted(move |batch| {
        let fails = |one: &Outgoing| is_bad(one) && !fixed.load(SeqCst);
        batch.iter().filter(|one| fails(one)).for_each(|_| tried.note("tried"));
        let each = batch
            .iter()
            .map(|one| if fails(one) { Err(TransportError::unknown_outcome("?")) } else { Ok(()) });
        (batch.iter().filter(|one| !fails(one)).cloned().collect(), TransportError::for_batch(each))
    });
    let (app, trace, _database) = with_outbox(&transport, &["bad/a"]).await;
    let worker = tokio::spawn(app.worker().concurrency(1).signals([]).run());
    tries.wait_for("tried").await;
    is_fixed.store(true, SeqCst);
    for (text, key) in [("2/a", "a"), ("3/b", "b")] {
        app.command_bus().dispatch_with(Note(text.into()), OrderingKey::new(key)).await.unwrap();
    }
    trace.until(|lines| lines.len() == 3).await;
    let of_a: Vec<_> = trace.lines().into_iter().filter(|line| line.ends_with("/a")).collect();
    assert_eq!(of_a, ["bad/a", "2/a"]);
    worker.abort();
}

#[tokio::test]
async fn a_send_of_unknown_outcome_is_repeated_ever_more_slowly() {
    let (tries, started) = (Trace::default(), Instant::now());
    let transport = failing_each(TransportError::unknown_outcome("?"), &tries);
    let (app, trace, _database) = with_outbox(&transport, &["bad", "2"]).await;
    let workers = [(); 2].map(|()| tokio::spawn(app.worker().signals([]).run()));
    tries.until(|lines| lines.len() == 3).await;
    assert!(started.elapsed() >= Duration::from_secs(10) && trace.count("2") == 1);
    workers.iter().for_each(|worker| worker.abort());
}

#[tokio::test]
async fn a_permanent_error_of_the_failure_transport_leaves_the_message_in_its_own_store() {
    let refusing =
        HookedTransport::scripted(|_| (Vec::new(), Err(TransportError::permanent("no"))));
    let builder = builder!().transport("async", "in-memory://?failure_transport=failed");
    let (app, _) = traced(refusing.add_to(builder, "failed", ""));
    app.command_bus().dispatch(Note("doomed".into())).await.unwrap();
    assert_eq!(drain(&app).await.failed(), 1);
    assert_eq!(app.transport("async").unwrap().counts().await.unwrap().failed, 1);
}

#[tokio::test]
async fn the_suite_holds_a_transport_to_its_kinds() {
    let tries = Trace::default();
    let stores_what_it_refuses =
        HookedTransport::scripted(|batch| (batch.to_vec(), Err(TransportError::permanent("no"))));
    let blames_all = HookedTransport::scripted(|batch| {
        (
            Vec::new(),
            TransportError::for_batch(batch.iter().map(|_| Err(TransportError::permanent("no")))),
        )
    });
    let cases = [
        (failing_each(TransportError::permanent("no"), &tries), "1 passed"),
        (failing_whole(TransportError::permanent("no")), "1 passed"),
        (
            failing_each(TransportError::new("no"), &tries),
            "expected Some(Permanent), and got Some(Transient)",
        ),
        (stores_what_it_refuses, "although their errors said that they were not stored"),
        (blames_all, "a good message has a permanent error"),
    ];
    for (transport, expected) in cases {
        let bad = Outgoing::new(Packet::new(Headers::new(), "\"bad\""), Duration::ZERO);
        let suite =
            Suite::new(move |_| Ok(Arc::new(transport.clone()))).refuses(bad).only("refusal");
        assert_has(suite.run().await.unwrap_or_else(|report| report), &[expected]);
    }
}

#[tokio::test]
async fn the_suite_finds_a_lost_answer_that_is_called_transient() {
    for (error, expected) in [
        (TransportError::new("reset"), "although their errors said"),
        (TransportError::permanent("reset"), "had a permanent error"),
        (TransportError::unknown_outcome("reset"), "1 passed"),
    ] {
        let (is_down, sends) = (Arc::new(AtomicBool::new(false)), Trace::default());
        let (down, sent) = (Arc::clone(&is_down), sends.clone());
        let open = move |_: &str| {
            let (down, sent, error) = (Arc::clone(&down), sent.clone(), error.clone());
            Ok(Arc::new(HookedTransport::scripted(move |batch| match down.load(SeqCst) {
                true => (sent.note("while down"), (batch.to_vec(), Err(error.clone()))).1,
                false => (batch.to_vec(), Ok(())),
            })) as _)
        };
        let restart = move || {
            let (is_down, sends) = (Arc::clone(&is_down), sends.clone());
            async move {
                is_down.store(true, SeqCst);
                sends.wait_for("while down").await;
                is_down.store(false, SeqCst);
            }
        };
        let suite =
            Suite::new(open).can(abilities_but(&[])).restart(restart).only("server_restart");
        assert_has(suite.run().await.unwrap_or_else(|report| report), &[expected]);
    }
}
