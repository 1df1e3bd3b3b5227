//! Events, and their timeouts.

use futures_util::future::join_all;

use super::*;

async fn dropped(app: &App, key: u64) -> u64 {
    app.workflow("script", key).status().await.unwrap().dropped_events()
}

async fn an_event_is_seen_before_the_start_and_the_wait_and_dropped_after_the_end() {
    let (cluster, app) = Cluster::new().await;
    answer(&app, 1, 10).await;
    drain(&app).await;
    let job = start(&app, 1, [Next, Local(1, Held), Next, Next]).await;
    let _worker = work(&app);
    cluster.trace.wait_for("start 1").await;
    answer(&app, 2, 99).await;
    answer(&app, 1, 20).await;
    cluster.trace.note("go 1");
    let waits = async || app.workflow("script", 1).status().await.unwrap().waiting_for().to_vec();
    soon(async || waits().await == ["event Answered"]).await;
    answer(&app, 1, 30).await;
    assert_eq!((job.result().await.unwrap(), dropped(&app, 1).await), (vec![10, 1, 20, 30], 0));

    answer(&app, 1, 40).await;
    soon(async || dropped(&app, 1).await == 1).await;
}

async fn an_event_that_comes_twice_with_one_id_is_seen_once() {
    let (cluster, _) = Cluster::new().await;
    let file = QueueFile::new();
    let builder = cluster
        .builder(MODULE)
        .transport("events", file.dsn("queue_name=async"))
        .route("Answered", "events");
    let app = builder.build().unwrap();
    let job = start(&app, 1, [Next, Next]).await;
    drain(&app).await;
    let headers = r#"{"type": "Answered", "X-Cqrs-Id": "0190a000-0000-7000-8000-000000000000"}"#;
    // Two come before the first is read, and one after that.
    for copies in [2, 1] {
        for _ in 0..copies {
            file.insert(headers, br#"{"key": 1, "number": 10}"#).await;
        }
        drain(&app).await;
    }
    assert_eq!(state(&app, 1).await, WorkflowState::Running);
    answer(&app, 1, 20).await;
    drain(&app).await;
    assert_eq!(job.result().await.unwrap(), [10, 20]);
}

async fn the_earlier_of_an_event_and_its_deadline_wins_however_late_the_worker_is() {
    let (cluster, app) = Cluster::new().await;
    let (early, late) =
        (start(&app, 1, [NextWithin(HOUR)]).await, start(&app, 2, [NextWithin(HOUR)]).await);
    drain(&app).await;
    answer(&app, 1, 10).await;
    cluster.advance(2 * HOUR);
    answer(&app, 2, 20).await;
    drain(&app).await;
    assert_eq!((early.result().await.unwrap(), late.result().await.unwrap()), (vec![10], vec![-1]));
    assert_eq!((dropped(&app, 1).await, dropped(&app, 2).await), (0, 1));
}

async fn the_winner_stays_the_same_when_the_worker_dies_and_no_timer_outlasts_the_end() {
    let (cluster, app) = Cluster::new().await;
    let timed_out = start(&app, 1, [NextWithin(5), Again(Held)]).await;
    cluster.die_at("start -1").await;
    answer(&app, 1, 99).await;
    let answered = start(&app, 2, [NextWithin(HOUR), Again(Held)]).await;
    answer(&app, 2, 10).await;
    cluster.die_at("start 10").await;

    ["go -1", "go 10"].into_iter().for_each(|line| cluster.trace.note(line));
    let withdrawn = start(&app, 3, [NextWithin(HOUR)]).await;
    drain(&app).await;
    answer(&app, 3, 30).await;
    drain(&app).await;
    let results = join_all([&timed_out, &answered, &withdrawn].map(|job| job.result())).await;
    assert_eq!(results.into_iter().flatten().collect::<Vec<_>>(), [[-1], [10], [30]]);
    assert_eq!(
        (cluster.db.effects().await, cluster.db.count("cqrs_workflow_queue").await),
        (vec![-1, 10], 0)
    );
}

async fn a_thousand_replies_at_once_meet_no_conflict_and_none_is_lost() {
    let (cluster, app) = Cluster::new().await;
    let job = start(&app, 1, vec![Next; 1000]).await;
    let other = cluster.builder(MODULE).build().unwrap();
    let workers = [&app, &other].map(|app| {
        let job = job.clone();
        tokio::spawn(app.worker().stop_when(async move { drop(job.result().await) }).run())
    });
    join_all((0..1000).map(|n| answer([&app, &other][n as usize % 2], 1, n))).await;
    let mut seen = job.result().await.unwrap();
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..1000));
    for worker in workers {
        let report = worker.await.unwrap().unwrap();
        assert_eq!((report.retried(), report.failed()), (0, 0));
    }
}

cases![
    an_event_is_seen_before_the_start_and_the_wait_and_dropped_after_the_end,
    an_event_that_comes_twice_with_one_id_is_seen_once,
    the_earlier_of_an_event_and_its_deadline_wins_however_late_the_worker_is,
    the_winner_stays_the_same_when_the_worker_dies_and_no_timer_outlasts_the_end,
    a_thousand_replies_at_once_meet_no_conflict_and_none_is_lost,
];
