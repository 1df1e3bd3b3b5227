//! A job's state, progress and result, as another process sees them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use cqrs_core::MessageId;

use super::*;

async fn another_process_sees_the_state_the_progress_and_the_result() {
    for cluster in Cluster::both("").await {
        let started = cluster.app().command_bus().start(Export(1, How::HeldInTx)).await.unwrap();
        let job = cluster.app().command_bus().job::<Export>(started.id());
        let status = job.status().await.unwrap();
        assert_eq!(
            (status.state(), status.progress::<[i64; 2]>(), status.ended_at()),
            (JobState::Waiting, None, None)
        );

        let worker = work(&cluster.app());
        cluster.trace.wait_for("start 1").await;
        let status = job.status().await.unwrap();
        assert_eq!((status.state(), status.progress()), (JobState::Running, Some([1, 40])));

        let (result, ()) = tokio::join!(job.result(), async { cluster.trace.note("go 1") });
        assert_eq!((result.unwrap(), cluster.db.effects().await), (file_of(1), vec![1]));
        assert_eq!(started.result().await.unwrap(), file_of(1));
        let json = serde_json::to_value(job.status().await.unwrap()).unwrap();
        let expected = serde_json::json!({
            "id": job.id(), "name": "Export", "state": "succeeded", "progress": [1, 40], "result": file_of(1)
        });
        assert_eq!((json, job.cancel().await.unwrap()), (expected, false));
        assert_eq!(worker.stop().await.handled(), 1);
    }
}

async fn dispatch_waits_for_the_results_of_many() {
    let cluster = Cluster::new("").await;
    let (bus, worker) = (cluster.app().command_bus(), work(&cluster.app()));
    let how = |n| if n % 2 == 0 { How::Plain } else { How::WithoutTx };
    let results =
        futures_util::future::try_join_all((0..200).map(|n| bus.dispatch(Export(n, how(n))))).await;
    assert!(results.unwrap().into_iter().eq((0..200).map(file_of)));
    assert_eq!((worker.stop().await.handled(), cluster.db.count("effects").await), (200, 100));
}

async fn a_failure_gives_its_text_and_a_replay_changes_no_record() {
    let cluster = Cluster::new("max_retries=1&retry_delay=1ms").await;
    let app = cluster.app();
    let job = app.command_bus().start(Export(1, How::Failing)).await.unwrap();
    drain(&app).await;
    let error = job.result().await.unwrap_err();
    assert!(matches!(&error, DispatchError::Bus(error) if error.kind() == ErrorKind::JobFailed));
    assert_has(error, &["the disk is full"]);
    assert_eq!((cluster.starts().len(), counts(&app).await), (2, [0, 0, 0, 1]));

    cluster.trace.note("fixed");
    cluster.db.shop("doctrine://default").ok("failed retry --force");
    assert_eq!((drain(&app).await.handled(), cluster.db.effects().await), (1, vec![1]));
    assert_eq!(job.status().await.unwrap().error(), Some("the disk is full"));
}

async fn a_result_that_is_too_large_fails_once_and_names_its_size() {
    let cluster = Cluster::new("").await;
    let app = cluster.app();
    let job = app.command_bus().start(Export(1, How::Large)).await.unwrap();
    drain(&app).await;
    assert_has(job.result().await.unwrap_err(), &["1048578 bytes", "the limit is 1048576"]);
    assert_eq!((cluster.starts().len(), cluster.db.effects().await), (1, vec![]));
}

async fn a_job_joins_the_unit_that_starts_it_and_cannot_be_awaited_there() {
    for cluster in Cluster::both("").await {
        let (app, trace) = (cluster.app(), cluster.trace.clone());
        let rolled_back = in_a_unit(&app, || async move {
            let job = command_bus().start(plain(1)).await?;
            trace.note(job.id());
            Ok(job.result().await.map(drop)?)
        });
        assert_has(rolled_back.await.unwrap_err(), &["started in this unit of work"]);
        let job = app.command_bus().job::<Export>(cluster.trace.take()[0].parse().unwrap());
        assert_eq!(job.result().await.unwrap_err().kind(), Some(ErrorKind::UnknownJob));

        let refused =
            in_a_unit(&app, || async { Ok(command_bus().dispatch(plain(2)).await.map(drop)?) });
        assert_has(refused.await.unwrap_err(), &["use `start`"]);

        let committed = in_a_unit(&app, || async {
            command_bus().start(plain(3)).await?;
            Ok(command_bus().dispatch_after_current(plain(4)).await?)
        });
        committed.await.unwrap();
        drain(&app).await;
        assert_eq!(
            (cluster.db.effects().await, cluster.db.count("cqrs_job_records").await),
            (vec![0, 3, 4], 1)
        );
    }
}

/// MySQL refuses to read a table that is younger than the transaction's snapshot.
async fn the_first_job_can_come_from_a_unit_that_has_read() {
    let cluster = Cluster::new("").await;
    let app = cluster.builder(module_path!()).build().unwrap();
    app.command_bus().dispatch(ReadAndStart).await.unwrap();
    drain(&app).await;
    assert_eq!(cluster.db.effects().await, [1]);
}

struct ReadAndStart;

#[command_handler]
async fn read_and_start(
    _: ReadAndStart,
    tx: Tx<Db>,
    exports: Dispatch<Export>,
) -> anyhow::Result<()> {
    read(&tx).await?;
    Ok(exports.start_with(plain(1), Replace::new("a")).await.map(drop)?)
}

async fn an_unknown_id_another_type_and_an_expired_record_are_errors() {
    let cluster = Cluster::new("").await;
    let app =
        cluster.builder(module_path!()).job_retention(Duration::from_secs(1)).build().unwrap();
    let (bus, wrong) =
        (app.command_bus(), "0190a000-0000-7000-8000-000000000000".parse::<MessageId>().unwrap());
    assert_has(
        bus.job::<Export>(wrong).result().await.unwrap_err(),
        &["there is no job", "has expired"],
    );
    assert_eq!(bus.job::<Export>(wrong).cancel().await.unwrap_err().kind(), ErrorKind::UnknownJob);
    assert_eq!(bus.group_by_id(wrong).status().await.unwrap_err().kind(), ErrorKind::UnknownJob);

    let job = bus.start_with(plain(1), Replace::new("a")).await.unwrap();
    let waiting = bus.start_with(plain(2), Via::new("async")).await.unwrap();
    assert_has(bus.job::<Done>(waiting.id()).status().await.unwrap_err(), &["is not a `Done`"]);
    let group = bus.group().extend((3..9).map(plain)).start().await.unwrap();
    drain(&app).await;
    soon(async || job.status().await.is_err() && group.status().await.is_err()).await;
    assert_eq!(job.result().await.unwrap_err().kind(), Some(ErrorKind::UnknownJob));

    // A worker deletes what has expired when it starts, and a job that waits is not among that, however old.
    let later = bus.start_with(plain(9), Delay(FOREVER)).await.unwrap();
    cluster.db.execute("UPDATE cqrs_job_records SET expires_at = 0 WHERE state = 0").await;
    let rows = async || {
        let count = |table| cluster.db.count(table);
        [
            count("cqrs_job_records").await,
            count("cqrs_job_keys").await,
            count("cqrs_job_groups").await,
        ]
    };
    soon(async || {
        app.worker().time_limit(4 * MOMENT).run().await.unwrap();
        rows().await == [1, 0, 0]
    })
    .await;
    assert_eq!(state(&later).await, JobState::Waiting);
}

async fn a_job_that_has_not_started_in_time_never_runs() {
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        let error = app.command_bus().dispatch_with(plain(1), Expires(MOMENT)).await.unwrap_err();
        assert_eq!(error.kind(), Some(ErrorKind::TimedOut));
        assert_has(error, &["has expired, since no worker had started it"]);
        let job = app.command_bus().start_with(plain(2), Expires(MOMENT)).await.unwrap();
        assert_eq!(job.result().await.unwrap_err().kind(), Some(ErrorKind::Expired));

        let report = drain(&app).await;
        assert_eq!(
            (report.expired(), state(&job).await, cluster.starts()),
            (2, JobState::Expired, vec![])
        );
    }
}

async fn a_job_that_has_started_outlives_its_deadline() {
    let cluster = Cluster::new("retry_delay=1ms&max_retries=100000").await;
    let ahead = Arc::new(AtomicU64::new(0));
    let app = || {
        let ahead = ahead.clone();
        let now = move || SystemTime::now() + Duration::from_secs(ahead.load(Ordering::SeqCst));
        cluster.builder(module_path!()).clock(now).build().unwrap()
    };
    let (bus, worker) = (app().command_bus(), work(&app()));
    let held = bus.start_with(Export(1, How::Held), Expires(FOREVER)).await.unwrap();
    let failing = bus.start_with(Export(2, How::Failing), Expires(FOREVER)).await.unwrap();
    cluster.trace.wait_for("start 1").await;
    cluster.trace.wait_for("start 2").await;
    ahead.store(1000, Ordering::SeqCst);
    for _ in 0..20 {
        assert!(state(&held).await == JobState::Running && !state(&failing).await.has_ended());
    }
    ["fixed", "go 1"].iter().for_each(|line| cluster.trace.note(line));
    assert_eq!(
        (held.result().await.unwrap(), failing.result().await.unwrap()),
        (file_of(1), file_of(2))
    );
    worker.stop().await;
}

#[as_message(transport = "async", result)]
#[derive(Serialize, Deserialize)]
struct Square(u64);

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Index(i64);

#[command_handler]
async fn square(Square(n): Square) -> anyhow::Result<u64> {
    command_bus().dispatch(Index(-1)).await?;
    Ok(n * n)
}

#[command_handler(batch_size = 10, batch_wait = "20ms", max_retries = 0)]
async fn index(batch: Batch<Index>, tx: Tx<Db>) -> sqlx::Result<()> {
    for (at, Index(n)) in batch.iter().enumerate() {
        match n {
            3 => batch.fail(at, "it is three"),
            _ => write(&tx, *n).await?,
        }
    }
    Ok(())
}

async fn each_job_in_a_batch_has_its_own_end() {
    let cluster = Cluster::new("").await;
    let app = cluster.builder(module_path!()).build().unwrap();
    let mut jobs = Vec::new();
    for n in 0..5 {
        jobs.push(app.command_bus().start(Index(n)).await.unwrap());
    }
    jobs[1].cancel().await.unwrap();
    drain(&app).await;
    use JobState::*;
    let states = futures_util::future::join_all(jobs.iter().map(state)).await;
    assert_eq!(states, [Succeeded, Cancelled, Succeeded, Failed, Succeeded]);
    assert_eq!(cluster.db.effects().await, [0, 2, 4]);
}

mod without_database {
    use super::*;

    #[as_message(transport = "async", result)]
    #[derive(Serialize, Deserialize)]
    pub struct Count(pub u64);

    #[command_handler]
    async fn count(Count(n): Count) -> anyhow::Result<u64> {
        if n > 0 {
            command_bus().start(Count(n - 1)).await?;
        }
        Ok(n + 1)
    }

    pub fn app(dsn: &str) -> App {
        builder!().transport("async", dsn).build().unwrap()
    }
}

async fn an_app_without_a_database_keeps_its_records_beside_its_queue() {
    use without_database::{Count, app};
    let db = TestDb::new().await;
    let (sender, worker) = (app(&db.database.dsn("")), app(&db.database.dsn("")));
    let running = work(&worker);
    assert_eq!(sender.command_bus().dispatch(Count(3)).await.unwrap(), 4);
    let group =
        sender.command_bus().group().extend((0..1500).map(|_| Count(0))).start().await.unwrap();
    soon(async || group.status().await.unwrap().has_ended()).await;
    db.until_count("cqrs_job_records WHERE state = 1", |count| count == 1504).await;
    assert_eq!(running.stop().await.handled(), 1504);
    tokio::join!(sender.close(), worker.close());
}

async fn a_job_without_tx_sends_its_messages_with_its_end() {
    let cluster = Cluster::remote("").await;
    let app = cluster.builder(module_path!()).build().unwrap();
    let job = app.command_bus().start(Square(7)).await.unwrap();
    drain(&app).await;
    assert_eq!((job.result().await.unwrap(), cluster.db.effects().await), (49, vec![-1]));
}

async fn a_handler_waits_for_another_job_unless_it_holds_the_only_write_lock() {
    let cluster = Cluster::new("").await;
    let (app, worker) = (cluster.app(), work(&cluster.app()));
    let job = app.command_bus().start(Export(1, How::Held)).await.unwrap();
    cluster.trace.wait_for("start 1").await;
    let trace = cluster.trace.clone();
    let waited = in_a_unit(&app, || async move {
        trace.note("go 1");
        Ok(job.result().await.map(drop)?)
    });
    match waited.await {
        Err(error) if KIND == "sqlite" => assert_has(error, &["holds SQLite's write lock"]),
        other => assert_eq!((other, KIND == "sqlite"), (Ok(()), false)),
    }
    worker.stop().await;
}

async fn keys_take_turns_when_a_unit_of_work_sends_them() {
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        for (tenant, numbers) in [("flood", 100..150), ("quiet", 1..2)] {
            let sent = in_a_unit(&app, move || async move {
                let members =
                    numbers.map(|n| (Export(n, How::WithoutTx), FairnessKey::new(tenant)));
                Ok(command_bus().group().extend_with(members).start().await.map(drop)?)
            });
            sent.await.unwrap();
        }
        soon(async || counts(&app).await[0] == 51).await;
        app.worker().concurrency(1).limit(2).run().await.unwrap();
        assert_eq!(cluster.trace.count("start 1"), 1, "{:?}", cluster.starts());
    }
}

cases![
    a_handler_waits_for_another_job_unless_it_holds_the_only_write_lock,
    keys_take_turns_when_a_unit_of_work_sends_them,
    another_process_sees_the_state_the_progress_and_the_result,
    dispatch_waits_for_the_results_of_many,
    a_failure_gives_its_text_and_a_replay_changes_no_record,
    a_result_that_is_too_large_fails_once_and_names_its_size,
    a_job_joins_the_unit_that_starts_it_and_cannot_be_awaited_there,
    the_first_job_can_come_from_a_unit_that_has_read,
    an_unknown_id_another_type_and_an_expired_record_are_errors,
    a_job_that_has_not_started_in_time_never_runs,
    a_job_that_has_started_outlives_its_deadline,
    each_job_in_a_batch_has_its_own_end,
    an_app_without_a_database_keeps_its_records_beside_its_queue,
    a_job_without_tx_sends_its_messages_with_its_end,
];
