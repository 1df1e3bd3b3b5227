//! The dashboard's API for waiting messages, on each back end that can list them.

use cqrs_core::jobs::{JobState, Replace};
use cqrs_core::transport::{Claim, Verdict};

use super::handlers::Comment;
use super::*;

fn comment(text: impl ToString) -> Comment {
    Comment { text: text.to_string() }
}

async fn waiting(http: &Http, state: &str) -> Vec<Value> {
    all_rows(http, &format!("/api/waiting?transport=async&state={state}")).await
}

async fn change(http: &Http, verb: &str, row: &Value) -> u16 {
    post(http, &format!("/api/waiting/{verb}"), row["place"].clone()).await.status
}

async fn they_are_listed_by_state_run_and_withdrawn(dsn: &str) {
    let (app, trace) = traced(builder(dsn));
    trace.note("fixed");
    let (bus, queue) = (app.command_bus(), app.transport("async").unwrap());
    bus.dispatch_all((0..41).map(comment)).await.unwrap();
    let held = queue.receive(Claim::new(1, FOREVER)).await.unwrap();
    // Those with one delay may be due in the same millisecond.
    bus.dispatch_all_with((100..160).map(comment), Delay(2 * FOREVER)).await.unwrap();
    bus.dispatch_with(comment("soon"), (Delay(FOREVER), Deduplicate::new("key"))).await.unwrap();
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;

    let [ready, delayed] = [waiting(&http, "ready").await, waiting(&http, "delayed").await];
    assert_eq!(texts(&waiting(&http, "running").await), ["0"]);
    assert_eq!(texts(&ready), numbers(1..41));
    let mut later = texts(&delayed);
    assert_eq!(later.remove(0), "soon");
    later.sort();
    assert_eq!(later, numbers(100..160));
    assert_eq!(texts(&waiting(&http, "delayed&text=137").await), ["137"]);
    for (row, state) in [(&ready[39], "ready"), (&delayed[60], "delayed")] {
        assert_eq!(message(&http, row).await["state"], state);
    }

    assert_eq!(
        [change(&http, "withdraw", &ready[0]).await, change(&http, "withdraw", &ready[0]).await],
        [200, 404]
    );
    assert_eq!(
        [change(&http, "withdraw", &delayed[0]).await, change(&http, "run", &delayed[60]).await],
        [200, 200]
    );
    assert_eq!(change(&http, "withdraw", &waiting(&http, "running").await[0]).await, 404);
    // The withdrawn message has freed its key.
    bus.dispatch_with(comment("again"), Deduplicate::new("key")).await.unwrap();
    queue.settle(&[(held[0].lease.clone(), Verdict::Done)]).await.unwrap();
    app.worker().concurrency(1).limit(41).signals([]).run().await.unwrap();
    let last = [texts(&delayed[60..]), vec!["again".into()]].concat();
    assert_eq!(trace.lines()[1..], [numbers(2..41), last].concat());
    assert_eq!(queue.counts().await.unwrap().delayed, 59);
}

async fn keys_and_jobs_stay_consistent(dsn: &str) {
    let (app, trace) = traced(builder(dsn));
    trace.note("fixed");
    let bus = app.command_bus();
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    bus.dispatch_with(comment("head"), (OrderingKey::new("a"), Delay(FOREVER))).await.unwrap();
    bus.dispatch_with(comment("second"), OrderingKey::new("a")).await.unwrap();
    bus.dispatch_with(
        comment("fair"),
        (cqrs_core::jobs::FairnessKey::new("b"), Delay(2 * FOREVER)),
    )
    .await
    .unwrap();
    let job =
        bus.start_with(comment("job"), (Replace::new("c"), Delay(3 * FOREVER))).await.unwrap();
    let mut members = bus.group();
    members.add_with(comment("member"), Delay(4 * FOREVER)).then(comment("done"));
    let group = members.start().await.unwrap();
    // A claim makes the first message of an ordering key its head.
    assert!(
        app.transport("async").unwrap().receive(Claim::new(9, FOREVER)).await.unwrap().is_empty()
    );

    let blocked = waiting(&http, "ready").await;
    assert_eq!(
        [&blocked[0]["obstacle"], &blocked[0]["is_changeable"]],
        [&json!("ordering_key"), &json!(false)]
    );
    assert_eq!(change(&http, "withdraw", &blocked[0]).await, 409);
    let delayed = waiting(&http, "delayed").await;
    assert_eq!(texts(&delayed), ["head", "fair", "job", "member"]);
    for (verb, row) in ["withdraw", "run", "withdraw", "withdraw"].into_iter().zip(&delayed) {
        assert_eq!(change(&http, verb, row).await, 200);
    }
    drain(&app).await;
    let mut handled = trace.lines();
    handled.sort();
    assert_eq!(handled, ["done", "fair", "fixed", "second"]);
    assert_eq!(job.status().await.unwrap().state(), JobState::Cancelled);
    assert_eq!(group.status().await.unwrap().cancelled(), 1);

    let listed = http.get("/api/jobs").await.json();
    assert_eq!(
        [&listed["rows"][0]["id"], &listed["rows"][1]["id"]],
        [&json!(group.id()), &json!(job.id())]
    );
    assert_eq!(http.get("/api/jobs?state=open").await.json()["rows"], json!([]));
}

#[tokio::test]
async fn in_memory_and_on_sqlite() {
    let files = [QueueFile::new(), QueueFile::new()];
    for dsns in [[(); 2].map(|()| "in-memory://".to_owned()), files.each_ref().map(|it| it.dsn(""))]
    {
        they_are_listed_by_state_run_and_withdrawn(&dsns[0]).await;
        keys_and_jobs_stay_consistent(&dsns[1]).await;
    }
}

#[cfg(any(feature = "mysql", feature = "postgres", feature = "redis"))]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn on_servers() {
    for kind in built(["postgres", "mysql"]) {
        they_are_listed_by_state_run_and_withdrawn(&Database::new(kind).await.dsn("")).await;
        keys_and_jobs_stay_consistent(&Database::new(kind).await.dsn("")).await;
    }
    if is_built("redis") {
        they_are_listed_by_state_run_and_withdrawn(&Server::start("redis").dsn).await;
    }
}

#[tokio::test]
async fn a_custom_transport_lists_all_as_ready() {
    let (app, _) =
        traced(HookedTransport::new(|_| CallOutcome::Works).add_to(handlers(), "async", ""));
    app.command_bus().dispatch_all((0..40).map(comment)).await.unwrap();
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    assert_eq!(change(&http, "withdraw", &waiting(&http, "ready").await[0]).await, 200);
    assert_eq!(texts(&waiting(&http, "ready").await), numbers(1..40));
    assert_eq!(http.get("/api/waiting?transport=async&state=delayed").await.status, 404);
}

#[tokio::test]
async fn a_topics_log_and_a_workflows_queue_are_listed_and_cannot_be_changed() {
    let file = QueueFile::new();
    let app = store::store(&file.dsn(""), &store::Bank::default()).build().unwrap();
    drain(&app).await;
    app.event_bus().publish(store::OrderShipped { order: 1 }).await.unwrap();
    app.event_bus().publish(store::ReturnRequested { order: 1 }).await.unwrap();
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    let queues = http.get("/api/app").await.json()["queues"].clone();
    let mut names = queues.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap());
    for name in ["orders", names.find(|name| name.contains("return")).unwrap()] {
        let rows = all_rows(&http, &format!("/api/waiting?transport={name}&state=ready")).await;
        assert_eq!((rows.len(), &rows[0]["is_changeable"]), (1, &json!(false)), "{name}");
        assert_ne!(change(&http, "withdraw", &rows[0]).await, 200);
        assert_eq!(app.transport(name).unwrap().counts().await.unwrap().ready, 1);
    }
}

#[tokio::test]
async fn jobs_are_paged_past_a_large_group() {
    let file = QueueFile::new();
    let (app, _) = traced(builder(&file.dsn("")));
    let bus = app.command_bus();
    let mut started = Vec::new();
    for number in 0..30 {
        started.push(json!(match number {
            10 => bus.group().extend((0..500).map(comment)).start().await.unwrap().id(),
            _ => bus.start(comment(number)).await.unwrap().id(),
        }));
    }
    let http = Http::serve(Dashboard::new(&app).router()).await;
    let first = http.get("/api/jobs").await.json();
    let second =
        http.get(&format!("/api/jobs?before={}", first["next"].as_str().unwrap())).await.json();
    let rows = [&first, &second].into_iter().flat_map(|page| page["rows"].as_array().unwrap());
    assert!(rows.map(|row| &row["id"]).eq(started.iter().rev()) && second["next"].is_null());
}

#[tokio::test]
async fn a_secret_is_hidden_in_a_message_whose_name_only_its_serializer_knows() {
    use cqrs_core::transport::{Packet, Serializer};

    struct AllAreCharges;

    impl Serializer for AllAreCharges {
        fn decode(&self, mut packet: Packet) -> Result<Packet, cqrs_core::BoxError> {
            packet.headers.insert("type".into(), "ChargeOrder".into());
            Ok(packet)
        }
    }

    let file = QueueFile::new();
    let app = store::store(&file.dsn(""), &store::Bank::default());
    let app = app.serializer_on("payments", AllAreCharges).build().unwrap();
    app.command_bus().dispatch(store::charge(1)).await.unwrap();
    file.execute("UPDATE cqrs_messages SET headers = '{}'").await;
    let http = Http::serve(Dashboard::new(&app).router()).await;
    let path = "/api/waiting?transport=payments&state=ready";
    let rows = all_rows(&http, path).await;
    assert_eq!([&rows[0]["name"], &rows[0]["preview"]], ["ChargeOrder", r#""[redacted]""#]);
    assert!(all_rows(&http, &format!("{path}&text={}", store::CARD)).await.is_empty());
}

#[cfg(feature = "redis")]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn what_other_consumer_groups_wait_for_is_not_changed() {
    let server = Server::start("redis");
    let [ours, theirs] = ["a", "b"].map(|group| {
        let separator = if server.dsn.contains('?') { '&' } else { '?' };
        traced(builder(&format!("{}{separator}group={group}", server.dsn))).0
    });
    theirs.command_bus().dispatch(comment("now")).await.unwrap();
    ours.command_bus().dispatch_with(comment("later"), Delay(FOREVER)).await.unwrap();
    let http = Http::serve(Dashboard::new(&ours).allow_writes().router()).await;
    for (state, verb) in [("ready", "withdraw"), ("delayed", "withdraw"), ("delayed", "run")] {
        let row = &waiting(&http, state).await[0];
        assert_eq!(row["obstacle"], "other_groups");
        assert_eq!(change(&http, verb, row).await, 409);
    }
    let counts = theirs.transport("async").unwrap().counts().await.unwrap();
    assert_eq!([counts.ready, counts.delayed], [1, 1]);
}
