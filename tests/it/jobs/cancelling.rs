//! A job that is cancelled while it waits, backs off, runs or commits.

use super::*;

async fn a_waiting_job_never_runs_and_is_no_failure() {
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        let job = app.command_bus().start_with(plain(1), Deduplicate::new("a")).await.unwrap();
        let twin = app.command_bus().start_with(plain(2), Deduplicate::new("a")).await.unwrap();
        assert_has(twin.result().await.unwrap_err(), &["duplicate"]);

        let elsewhere = cluster.app().command_bus().job::<Export>(job.id());
        let (result, was_open) = tokio::join!(job.result(), elsewhere.cancel());
        assert_eq!(
            (result.unwrap_err().kind(), was_open.unwrap()),
            (Some(ErrorKind::Cancelled), true)
        );
        assert!(!job.cancel().await.unwrap());

        // The cancelled job has freed its deduplication key.
        app.command_bus().start_with(plain(3), Deduplicate::new("a")).await.unwrap();
        let report = drain(&app).await;
        assert_eq!(
            (report.dropped(), cluster.starts(), counts(&app).await),
            (1, vec!["start 3".into()], [0; 4])
        );
    }
}

async fn a_job_that_backs_off_or_is_delayed_ends_at_once_and_leaves_its_queue() {
    let cluster = Cluster::new("retry_delay=1h&retry_max_delay=2h").await;
    let app = cluster.app();
    let failing = app.command_bus().start(Export(1, How::Failing)).await.unwrap();
    let delayed = app.command_bus().start_with(plain(2), Delay(FOREVER)).await.unwrap();
    let keyed = app
        .command_bus()
        .start_with(plain(3), (Delay(FOREVER), FairnessKey::new("a")))
        .await
        .unwrap();
    assert_eq!(cluster.app().worker().limit(1).run().await.unwrap().retried(), 1);
    assert_eq!((state(&failing).await, counts(&app).await), (JobState::Waiting, [0, 3, 0, 0]));

    for job in [failing, delayed, keyed] {
        assert!(job.cancel().await.unwrap());
        assert_eq!(state(&job).await, JobState::Cancelled);
    }
    soon(async || counts(&app).await == [0; 4]).await;
}

async fn a_running_job_hears_of_it_without_notifications_and_its_writes_roll_back() {
    let options = if KIND == "postgres" { "use_notify=false" } else { "" };
    for cluster in [Cluster::new(options).await, Cluster::remote("").await] {
        let (app, worker) = (cluster.app(), work(&cluster.app()));
        let job = app.command_bus().start(Export(1, How::Stubborn)).await.unwrap();
        cluster.trace.wait_for("start 1").await;
        assert!(job.cancel().await.unwrap());
        assert_eq!(state(&job).await, JobState::Cancelled);
        cluster.trace.wait_for("cancelled 1: true").await;

        soon(async || counts(&app).await == [0; 4]).await;
        let report = worker.stop().await;
        assert_eq!(
            (report.dropped(), report.retried(), report.failed(), report.handled()),
            (1, 0, 0, 0)
        );
        assert_eq!((state(&job).await, cluster.db.effects().await), (JobState::Cancelled, vec![]));
    }
}

async fn a_job_that_has_not_heard_of_it_cannot_commit() {
    let cluster = Cluster::new("").await;
    let (app, worker) = (cluster.app(), work(&cluster.app()));
    let job = app.command_bus().start(Export(1, How::HeldInTx)).await.unwrap();
    cluster.trace.wait_for("start 1").await;
    assert!(job.cancel().await.unwrap());
    cluster.trace.note("go 1");
    soon(async || counts(&app).await == [0; 4]).await;
    assert_eq!((worker.stop().await.dropped(), cluster.db.effects().await), (1, vec![]));
}

async fn a_cancel_that_meets_the_commit_leaves_one_outcome_which_the_writes_match() {
    let cluster = Cluster::new("").await;
    let (app, other, mut random) = (cluster.app(), cluster.app(), seeded());
    let worker = work(&other);
    let (mut succeeded, mut lead) = (Vec::new(), 0_i64);
    for n in 0..60 {
        test_timeout::restart();
        // Behind a pooler, a worker finds another process's message only after a second.
        let id = other.command_bus().start(Export(n, How::HeldInTx)).await.unwrap().id();
        let job = app.command_bus().job::<Export>(id);
        cluster.trace.wait_for(&format!("start {n}")).await;
        // The side that has lost gets a longer lead, so the two stay close on any machine.
        let pause = |micros: i64| tokio::time::sleep(Duration::from_micros(micros.max(0) as u64));
        let offset = lead + random.i64(-1000..1000);
        let commit = async {
            pause(offset).await;
            cluster.trace.note(format!("go {n}"));
        };
        let cancel = async {
            pause(-offset).await;
            job.cancel().await.unwrap()
        };
        let ((), is_cancelled) = tokio::join!(commit, cancel);
        assert_eq!(job.result().await.is_err(), is_cancelled, "job {n}");
        succeeded.extend((!is_cancelled).then_some(n));
        lead += if is_cancelled { -1500 } else { 1500 };
    }
    soon(async || counts(&app).await == [0; 4]).await;
    worker.stop().await;
    assert_eq!(cluster.db.effects().await, succeeded);
    assert_eq!(cluster.db.count("cqrs_job_records WHERE state = 1").await, succeeded.len() as i64);
}

/// After many quick jobs, a worker reads the records of the next ones ahead of their start.
async fn a_prefetched_job_that_is_cancelled_behind_a_slow_one_never_runs() {
    let cluster = Cluster::new("").await;
    let (app, other) = (cluster.app(), cluster.app());
    let quick = |n| Export(n, How::WithoutTx);
    let mut group = app.command_bus().group();
    group.extend((100..600).map(quick)).add(Export(1, How::Held)).start().await.unwrap();
    let job = app.command_bus().start(quick(2)).await.unwrap();
    let cancel = async {
        cluster.trace.wait_for("start 1").await;
        assert!(job.cancel().await.unwrap());
        // What was read ahead counts only for a moment.
        tokio::time::sleep(2 * MOMENT).await;
        cluster.trace.note("go 1");
    };
    let (report, ()) = tokio::join!(other.worker().concurrency(1).until_empty().run(), cancel);
    assert_eq!((report.unwrap().handled(), cluster.trace.count("start 2")), (501, 0));
}

cases![
    a_prefetched_job_that_is_cancelled_behind_a_slow_one_never_runs,
    a_waiting_job_never_runs_and_is_no_failure,
    a_job_that_backs_off_or_is_delayed_ends_at_once_and_leaves_its_queue,
    a_running_job_hears_of_it_without_notifications_and_its_writes_roll_back,
    a_job_that_has_not_heard_of_it_cannot_commit,
    a_cancel_that_meets_the_commit_leaves_one_outcome_which_the_writes_match,
];
