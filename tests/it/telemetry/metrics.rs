//! The Prometheus metrics that a worker serves.

use std::time::Duration;

use cqrs_core::transport::TransportConfig;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Try(u32);

/// Fails as many attempts as the message says.
#[command_handler(retry_delay = "1ms", max_retries = 1)]
fn attempt(Try(failures): Try, context: Context) -> Result<(), &'static str> {
    if context.attempt() > failures { Ok(()) } else { Err("no") }
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Counted;

#[derive(Default)]
struct Counter;

impl Aggregate for Counter {
    const NAME: &'static str = "counter";
    type Event = Counted;

    fn apply(&mut self, _: &Counted) {}
}

struct Count;

#[command_handler]
async fn count(_: Count, counters: Repository<Counter>) -> anyhow::Result<()> {
    let mut counter = counters.load_or_default("one").await?;
    (0..3).for_each(|_| counter.apply(Counted));
    Ok(counters.save(&mut counter).await?)
}

#[projection(name = "totals")]
fn total(_: &Stored<Counted>) {}

/// The value of the one series of that name that has all these labels.
fn value(text: &str, name: &str, labels: &[&str]) -> Option<f64> {
    let fits = |line: &&str| {
        line.starts_with(&format!("{name}{{")) && labels.iter().all(|it| line.contains(it))
    };
    text.lines().find(fits)?.rsplit(' ').next()?.parse().ok()
}

#[tokio::test]
async fn a_worker_serves_counts_times_backlog_and_lag() {
    if !in_own_process() {
        return;
    }
    let (file, (listener, http)) = (QueueFile::new(), Http::listener());
    let app = builder!()
        .transport("async", file.dsn("max_retries=0"))
        .events_in_memory()
        .build()
        .unwrap();
    let worker = app.worker().signals([]).projections([""; 0]).serve_metrics(listener);
    app.command_bus().dispatch_all([Try(0), Try(1), Try(9)]).await.unwrap();
    app.command_bus().dispatch_with(Try(0), Delay(Duration::from_secs(3600))).await.unwrap();
    app.command_bus().dispatch(Count).await.unwrap();
    file.insert(r#"{"type": "any\"thing"}"#, b"1").await;
    // A message that was sent an hour ago with a delay of 50 minutes, so it has waited for 10.
    let made = (std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() - 3_600_000) as u64;
    let id = format!("{:08x}-{:04x}-7000-8000-000000000000", made >> 16, made & 0xffff);
    file.insert(
        &format!(r#"{{"type": "Try", "X-Cqrs-Id": "{id}", "X-Cqrs-Delay": "3000000"}}"#),
        b"0",
    )
    .await;
    assert_eq!(file.rows().await[3].headers["X-Cqrs-Delay"], "3600000");
    let running = tokio::spawn(worker.run());

    let own = [r#"message="Try""#, r#"transport="async""#];
    let expected: [(&str, &[&str], f64); 11] = [
        ("cqrs_messages_sent_total", &own, 4.0),
        ("cqrs_messages_handled_total", &own, 3.0),
        ("cqrs_messages_retried_total", &own, 2.0),
        ("cqrs_messages_failed_total", &own, 1.0),
        ("cqrs_messages_failed_total", &[r#"message="(unknown)""#], 1.0),
        ("cqrs_handling_seconds_count", &own, 6.0),
        ("cqrs_queue_wait_seconds_count", &own, 4.0),
        ("cqrs_backlog_messages", &[r#"state="delayed""#], 1.0),
        ("cqrs_backlog_messages", &[r#"state="failed""#], 2.0),
        ("cqrs_backlog_oldest_seconds", &[], 0.0),
        ("cqrs_projection_lag_events", &[r#"projection="totals""#], 3.0),
    ];
    soon(async || {
        let text = http.get("/metrics").await.text;
        expected.iter().all(|(name, labels, count)| value(&text, name, labels) == Some(*count))
    })
    .await;
    let text = http.get("/metrics").await.text;
    assert!(
        (600.0..3000.0).contains(&value(&text, "cqrs_queue_wait_seconds_sum", &own).unwrap()),
        "{text}"
    );
    assert_has(
        &text,
        &["# HELP cqrs_messages_sent_total", "# TYPE cqrs_handling_seconds histogram"],
    );
    assert!(!text.contains("thing"), "{text}");

    running.abort();
    soon(async || std::net::TcpStream::connect(&http.base["http://".len()..]).is_err()).await;
}

#[tokio::test]
async fn counters_exist_before_their_first_increment() {
    if !in_own_process() {
        return;
    }
    let app = builder!().transport("async", "in-memory://").events_in_memory().build().unwrap();
    let (listener, http) = Http::listener();
    tokio::spawn(app.worker().signals([]).serve_metrics(listener).run());
    soon(async || http.get("/metrics").await.text.contains("cqrs_backlog_messages{")).await;
    let text = http.get("/metrics").await.text;
    for (counter, message) in [
        ("sent", "Try"),
        ("handled", "Try"),
        ("retried", "Try"),
        ("failed", "Try"),
        ("skipped", "Try"),
        ("failed", "(unknown)"),
    ] {
        let (name, label) = (format!("cqrs_messages_{counter}_total"), format!("{message:?}"));
        assert_eq!(value(&text, &name, &[&label]), Some(0.0), "{name} in {text}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_backlog_is_counted_only_once_there_is_a_recorder() {
    if !in_own_process() {
        return;
    }
    let counted = Trace::default();
    let shared = counted.clone();
    let faulty =
        move |_: &mut TransportConfig<'_>| Ok::<_, String>(HookedTransport::faulty(shared.clone()));
    let app = |dsn| {
        let builder = builder!().transport_factory("faulty", faulty.clone());
        builder.transport("async", dsn).events_in_memory().build().unwrap()
    };
    let (watched, other) = (app("faulty://"), app("in-memory://"));
    tokio::spawn(watched.worker().signals([]).run());
    tokio::time::sleep(Duration::from_secs(60)).await;
    assert_eq!(counted.lines(), [""; 0]);

    // This installs the process's recorder.
    tokio::spawn(other.worker().signals([]).serve_metrics(Http::listener().0).run());
    counted.wait_for("counted").await;
}

#[tokio::test]
async fn a_programs_own_recorder_stays_and_health_is_still_served() {
    if !in_own_process() {
        return;
    }
    metrics::set_global_recorder(metrics::NoopRecorder).unwrap();
    let app = builder!().transport("async", "in-memory://").events_in_memory().build().unwrap();
    let (listener, http) = Http::listener();
    tokio::spawn(app.worker().signals([]).serve_metrics(listener).run());
    assert_eq!(http.get("/health").await.status, 200);
    assert_has(http.get("/metrics").await.text, &["a recorder of its own"]);
}

#[test]
fn a_port_that_is_taken_or_misspelt_is_named() {
    let (listener, shop) = (Http::listener().0, Shop::new());
    let ended = shop.run(&format!("consume --serve-metrics {}", listener.local_addr().unwrap()));
    assert_eq!(ended.code, Some(1));
    assert_has(ended.err, &["cannot listen on 127.0.0.1:", "choose another"]);
    assert_has(shop.run("consume --serve-metrics web:80").err, &["such as 127.0.0.1:8080"]);
}

#[tokio::test]
async fn workflows_are_counted_by_how_they_end() {
    use cqrs_core::testing::Stubs;

    use crate::workflows::script::*;

    if !in_own_process() {
        return;
    }
    let builder = App::builder().only_modules([MODULE]).transport("async", "in-memory://");
    let app = builder.stub_command(|Write(..)| anyhow::Ok(String::new())).build().unwrap();
    let (listener, http) = Http::listener();
    let scripts =
        (1..).zip([vec![], vec![Fail], vec![Panic]]).map(|(key, ops)| Script { key, ops });
    let worker = app.worker().signals([]).serve_metrics(listener);
    for script in scripts {
        app.command_bus().start(script).await.unwrap();
    }
    app.event_bus().publish(Answered { key: 1, number: 0 }).await.unwrap();
    drain(&app).await;
    tokio::spawn(worker.run());

    let expected = [
        ("cqrs_workflows_started_total", "script", 3.0),
        ("cqrs_workflows_ended_total", "succeeded", 1.0),
        ("cqrs_workflows_ended_total", "\"failed", 1.0),
        ("cqrs_workflows_stuck", "parked", 1.0),
        ("cqrs_workflow_events_dropped_total", "ended", 1.0),
    ];
    soon(async || {
        let text = http.get("/metrics").await.text;
        expected.iter().all(|(name, label, count)| value(&text, name, &[label]) == Some(*count))
    })
    .await;
}
