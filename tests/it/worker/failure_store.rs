//! The failure store (dead-letter queue): what it keeps of a message that has failed for good, and replaying
//! it.

use cqrs_core::events::MessageFailed;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Doomed {
    padding: String,
    error_size: usize,
}

#[command_handler]
fn doomed(message: Doomed, context: Context, trace: &Trace) -> anyhow::Result<()> {
    trace.note(format!("attempt {} from {}", context.attempt(), context.transport().unwrap()));
    anyhow::ensure!(
        trace.count("fixed") > 0,
        "{}{}",
        context.attempt(),
        "x".repeat(message.error_size)
    );
    Ok(())
}

#[event_subscriber]
fn failed(event: &MessageFailed, trace: &Trace) {
    if !event.will_retry() {
        trace.note("gave up");
    }
}

async fn doom(app: &App, padding: usize, error_size: usize) {
    app.command_bus().dispatch(Doomed { padding: "p".repeat(padding), error_size }).await.unwrap();
}

#[tokio::test]
async fn many_long_errors_do_not_make_the_envelope_grow() {
    let mut sizes = Vec::new();
    for attempts in [20, 200] {
        let file = QueueFile::new();
        let (app, _) =
            traced(builder!().transport(
                "async",
                file.dsn(&format!("max_retries={}&retry_delay=0", attempts - 1)),
            ));
        doom(&app, 0, 20_000).await;
        drain(&app).await;
        let row = file.rows().await.remove(0);
        assert_eq!((row.failed, &row.history()["attempts"]), (true, &attempts.into()));
        assert_has(row.history(), &[&format!("{attempts}xxx")]);
        sizes.push(row.headers.to_string().len());
    }
    assert!(sizes[1] < sizes[0] + 20 && sizes[1] < 20_000, "{sizes:?}");
}

#[tokio::test]
async fn a_payload_just_under_the_limit_survives_a_long_error() {
    let file = QueueFile::new();
    let builder = builder!()
        .transport("async", file.dsn("max_message_size=64K&retry_delay=0"))
        .transport("failed", file.dsn("max_message_size=1K"));
    let (app, trace) = traced(builder.failure_transport("failed"));
    doom(&app, 65_536 - 200, 100_000).await;
    assert_eq!((drain(&app).await.retried(), trace.count("attempt 4 from async")), (3, 1));

    trace.note("fixed");
    assert_eq!(app.worker().transports(["failed"]).until_empty().run().await.unwrap().handled(), 1);
}

#[tokio::test]
async fn a_failure_transport_can_be_for_all_or_for_one() {
    let file = QueueFile::new();
    let builder = builder!()
        .transport("async", file.dsn("max_retries=0"))
        .transport("mail", file.dsn("max_retries=0&failure_transport=bounced"));
    let (app, trace) = traced(
        builder
            .transport("bounced", file.dsn(""))
            .transport("failed", file.dsn(""))
            .failure_transport("failed"),
    );
    doom(&app, 0, 0).await;
    app.command_bus()
        .dispatch_with(Doomed { padding: String::new(), error_size: 0 }, Via::new("mail"))
        .await
        .unwrap();
    assert_eq!(drain(&app).await.failed(), 2);
    let mut places: Vec<_> = file
        .rows()
        .await
        .iter()
        .map(|row| format!("{} {}", row.history()["origin"], row.queue))
        .collect();
    places.sort();
    assert_eq!(places, [r#""async" failed"#, r#""mail" bounced"#]);

    trace.take();
    trace.note("fixed");
    app.worker()
        .transports(["failed", "bounced"])
        .concurrency(1)
        .until_empty()
        .run()
        .await
        .unwrap();
    assert_eq!(trace.lines(), ["fixed", "attempt 2 from async", "attempt 2 from mail"]);
}

#[test]
fn nothing_can_be_routed_to_a_failure_transport() {
    let builder = builder!()
        .transport("async", "in-memory://")
        .transport("other", "in-memory://?failure_transport=async");
    assert_has(&faults(builder)[0], &["`async` is a failure transport"]);
}

#[tokio::test]
async fn while_the_failure_store_is_down_the_message_stays_in_its_queue() {
    let (logs, file) = (Logs::capture(), QueueFile::new());
    let folder = file.0.path().join("later");
    let builder =
        builder!().transport("async", file.dsn("max_retries=0")).failure_transport("failed");
    let (app, trace) =
        traced(builder.transport("failed", format!("sqlite://{}/failed.db", folder.display())));
    doom(&app, 0, 0).await;

    // The worker tries three times to store the failure, and pauses in between.
    let started = std::time::Instant::now();
    app.worker().limit(3).run().await.unwrap();
    assert!(started.elapsed().as_secs() >= 2);
    assert_eq!(file.rows().await.iter().map(|row| row.failed).collect::<Vec<_>>(), [false]);
    assert_eq!(logs.lines().iter().filter(|line| line.contains("stays in its queue")).count(), 1);

    std::fs::create_dir(&folder).unwrap();
    assert_eq!((drain(&app).await.failed(), file.rows().await.len()), (1, 0));
    assert_eq!(trace.take(), ["attempt 1 from async", "gave up"]);
    trace.note("fixed");
    assert_eq!(app.worker().transports(["failed"]).until_empty().run().await.unwrap().handled(), 1);
}

#[tokio::test]
async fn bad_payloads_are_kept_byte_for_byte_and_can_be_replayed_after_a_fix() {
    let shop =
        Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?retry_delay=1ms&max_message_size=10K");
    shop.ok("stats");
    let deep = format!(r#"{{"id":"deep","x":{}{}}}"#, "[".repeat(2000), "]".repeat(2000));
    let large = format!(r#"{{"id":"{}"}}"#, "x".repeat(20_000));
    let bad: [(&str, &[u8], &str); 7] = [
        (r#"{"type":"Work"}"#, b"\xff\x00garbage", "expected value"),
        (r#"{"type":"Novelty"}"#, b"5", "knows no message `Novelty`"),
        (r#"{"type":"Work"}"#, b"{}", "missing field `id`"),
        (r#"{"type":"Work"}"#, deep.as_bytes(), "nests more than 128"),
        (r#"{"type":"Work"}"#, large.as_bytes(), "the limit is 10240"),
        (
            r#"{"type":"Work","X-Cqrs-History":"[","X-Cqrs-Id":"7"}"#,
            br#"{"id":""}"#,
            "id: is empty",
        ),
        ("not json", b"", "no `type` header"),
    ];
    for (headers, body, _) in bad {
        shop.file.insert(headers, body).await;
    }
    shop.queue([r#""id":"good""#]);
    assert_has(shop.ok("consume --until-empty"), &["1 handled, 3 retried, 7 failed"]);
    let rows = shop.file.rows().await;
    assert_eq!((rows.len(), shop.count("end good")), (7, 1));
    for (row, (_, body, cause)) in rows.iter().zip(bad) {
        assert!(row.failed && row.body == body);
        assert_has(row.history(), &[cause]);
    }

    shop.file
        .execute(
            r#"UPDATE cqrs_messages SET body = CAST('{"id":"mended"}' AS BLOB) WHERE id IN (1, 3)"#,
        )
        .await;
    let shop = shop.with("NEWER", "1");
    shop.ok("failed retry --force");
    assert_has(shop.ok("consume --until-empty"), &["3 handled, 0 retried, 4 failed"]);
    assert_eq!((shop.count("end mended"), shop.count("novelty 5")), (2, 1));
}

#[tokio::test]
async fn replaying_what_is_still_broken_leaves_one_record_of_the_same_size() {
    for options in ["", "?failure_transport=failed"] {
        let shop = Shop::new().with("CQRS_TRANSPORT", &format!("sqlite://cqrs.db{options}"));
        shop.ok("stats");
        shop.file.insert(r#"{"type":"Work","X-Theirs":"kept"}"#, b"garbage").await;
        let mut sizes = Vec::new();
        for _ in 0..4 {
            shop.ok("consume --until-empty");
            let rows = shop.file.rows().await;
            assert_eq!((rows.len(), &rows[0].headers["X-Theirs"]), (1, &"kept".into()));
            sizes.push(rows[0].headers.to_string().len());
            assert_has(shop.ok("failed retry --force"), &["1 queued again"]);
        }
        // The first replay adds the count of replays.
        assert_eq!(sizes[1..], [sizes[0] + r#"\"replays\":1,"#.len(); 3]);
    }
}

#[test]
fn the_count_of_attempts_survives_restarts() {
    let shop =
        Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?retry_delay=100ms&retry_jitter=0");
    shop.queue([r#""id":"a","fails":"always""#]);
    let started = std::time::Instant::now();
    (0..4).for_each(|_| drop(shop.ok("consume --limit 1")));
    assert!(started.elapsed().as_millis() >= 700);
    assert_eq!(
        (shop.handled().pop().unwrap(), shop.counts()),
        ("start a from async attempt 4".into(), [0, 0, 0, 1])
    );
}

#[test]
fn an_old_worker_destroys_nothing_that_only_a_new_one_knows() {
    let dsn = "sqlite://cqrs.db?retry_delay=1ms&max_retries=1";
    let shop = Shop::new().with("CQRS_TRANSPORT", dsn);
    let newer = |arguments: &str| {
        let mut command = shop.command(arguments);
        command.env("NEWER", "1");
        ChildProcess::new(command)
    };
    (0..20).for_each(|number| {
        assert_eq!(newer(&format!("dispatch Novelty {number}")).wait().code, Some(0))
    });
    assert_has(shop.ok("consume --limit 25 --concurrency 1"), &["0 handled, 20 retried, 5 failed"]);

    let (old, new) = (shop.start("consume --until-empty"), newer("consume --until-empty"));
    assert_eq!((old.wait().code, new.wait().code), (Some(0), Some(0)));
    assert_eq!(shop.count("novelty") as u64 + shop.counts()[3], 20);
    shop.ok("failed retry --force");
    newer("consume --until-empty").wait();
    assert_eq!((shop.count("novelty"), shop.counts()), (20, [0; 4]));
}
