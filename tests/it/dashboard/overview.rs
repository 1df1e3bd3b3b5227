//! The dashboard's overview of queues and running workers.

use super::*;

async fn shows_the_backlog_and_who_is_running(dsn: &str) {
    let shop = Shop::new().with("CQRS_TRANSPORT", dsn);
    shop.queue(["a", "b", "c"].map(|id| format!(r#""id": "{id}", "awaits": "go""#)));
    let dashboard = shop.start("dashboard --listen 0");
    let http = Http::of(&dashboard);
    let overview = async || overview(&http).await;
    let first = overview().await;
    let last_point = first["history"].as_array().unwrap().last().unwrap();
    assert_eq!([&first["queues"][0]["count"]["ready"], &last_point[1]["async"]], [3, 3]);
    assert_eq!(first["workers"], json!({ "all": [] }));
    assert!(!first.to_string().contains("test-secret"));

    let worker = shop.start("consume --concurrency 2");
    soon(async || overview().await["workers"]["all"][0]["busy"] == 2).await;
    let note = overview().await["workers"]["all"][0].clone();
    assert_eq!((&note["slots"], &note["transports"]), (&json!(2), &json!(["async"])));
    shop.touch("go");
    worker.signal(Signal::TERM);
    assert_eq!(worker.wait().code, Some(0));
    soon(async || overview().await["workers"] == json!({ "all": [] })).await;
}

#[tokio::test]
async fn on_sqlite() {
    shows_the_backlog_and_who_is_running(&QueueFile::new().dsn("")).await;
}

#[cfg(any(feature = "mysql", feature = "postgres", feature = "redis"))]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn on_servers() {
    for kind in built(["postgres", "mysql"]) {
        shows_the_backlog_and_who_is_running(&Database::new(kind).await.dsn("")).await;
    }
    if is_built("redis") {
        shows_the_backlog_and_who_is_running(&Server::start("redis").dsn).await;
    }
}

#[tokio::test]
async fn a_worker_that_dies_drops_out_and_a_broken_transport_hides_no_other() {
    let file = QueueFile::new();
    let broken = unreachable_dsn(&file);
    std::fs::write(file.path(), "").unwrap();
    let (app, _) =
        traced(builder("in-memory://").transport("broken", broken).shared_state("async"));
    let http = Http::serve(Dashboard::new(&app).router()).await;
    let overview = async || overview(&http).await;
    let queues = overview().await["queues"].clone();
    assert_eq!(queues[0]["count"]["ready"], 0);
    assert_has(&queues[1]["count"]["error"], &["transport `broken` cannot be read"]);

    let worker = tokio::spawn(app.worker().transports(["async"]).signals([]).run());
    soon(async || overview().await["workers"]["all"][0].is_object()).await;
    worker.abort();
    tokio::time::pause();
    tokio::time::advance(std::time::Duration::from_secs(16)).await;
    tokio::time::resume();
    soon(async || overview().await["workers"] == json!({ "all": [] })).await;
}

#[tokio::test]
async fn a_failure_that_takes_the_place_of_another_counts_under_its_own_origin() {
    let builder = builder("in-memory://").transport("other", "in-memory://");
    let (app, _) = traced(builder.transport("dead", "in-memory://").failure_transport("dead"));
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    for origin in ["async", "other"] {
        let comment = handlers::Comment { text: origin.into() };
        app.command_bus().dispatch_with(comment, Via::new(origin)).await.unwrap();
        drain(&app).await;
        soon(async || overview(&http).await["queues"][2]["origins"] == json!({ origin: 1 })).await;
        post(&http, "/api/failed/remove/all", agreed(&http, "").await).await;
    }
}
