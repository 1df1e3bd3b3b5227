//! A paused transport.

use super::*;

async fn a_pause_holds_for_workers_that_start_later_and_ends_for_those_that_run() {
    let cluster = Cluster::new("").await;
    let app = cluster.app();
    app.pause("async").await.unwrap();
    let job = app.command_bus().start(plain(1)).await.unwrap();
    assert_eq!((drain(&cluster.app()).await.handled(), counts(&app).await), (0, [1, 0, 0, 0]));

    let other = cluster.app();
    assert!(other.is_paused("async").await.unwrap());
    let worker = work(&other);
    app.resume("async").await.unwrap();
    assert_eq!(
        (job.result().await.unwrap(), other.is_paused("async").await.unwrap()),
        (file_of(1), false)
    );
    worker.stop().await;
    assert_has(app.pause("asynk").await.unwrap_err(), &["`asynk`", "`async`"]);
}

async fn a_running_worker_finishes_its_message_and_gives_back_those_that_it_has_fetched() {
    let cluster = Cluster::new("").await;
    let (app, other) = (cluster.app(), cluster.app());
    let members = [Export(1, How::Held)].into_iter().chain((2..=20).map(plain));
    app.command_bus().group().extend(members).start().await.unwrap();
    let pause = async {
        cluster.trace.wait_for("start 1").await;
        app.pause("async").await.unwrap();
        assert!(other.is_paused("async").await.unwrap());
        soon(async || counts(&app).await == [19, 0, 1, 0]).await;
        cluster.trace.note("go 1");
    };
    let (report, ()) = tokio::join!(other.worker().concurrency(1).until_empty().run(), pause);
    assert_eq!((report.unwrap().handled(), counts(&app).await), (1, [19, 0, 0, 0]));
}

cases![
    a_pause_holds_for_workers_that_start_later_and_ends_for_those_that_run,
    a_running_worker_finishes_its_message_and_gives_back_those_that_it_has_fetched,
];
