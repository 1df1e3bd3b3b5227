//! Starts, steps, branches, children and restarts.

use super::*;

/// Starts a script in a unit of work, which then fails if it is told to.
struct StartInUnit(u64, bool);

#[command_handler]
async fn start_in_unit(StartInUnit(key, fails): StartInUnit, tx: Tx<Db>) -> anyhow::Result<()> {
    write(&tx, 0).await?;
    command_bus().start(Script { key, ops: vec![Local(1, Plain)] }).await?;
    anyhow::ensure!(!fails, "it rolls back");
    Ok(())
}

async fn steps_commit_once_and_a_second_start_gives_the_first() {
    let (cluster, app) = Cluster::new().await;
    let ops = [
        Local(1, Plain),
        Routed(2, Flaky),
        Sleep(5),
        Local(3, Flaky),
        Child(2, vec![Local(4, Plain)]),
    ];
    let (job, second) = (start(&app, 1, ops).await, start(&app, 1, [Local(9, Plain)]).await);
    let _worker = work(&app);
    assert_eq!((job.result().await.unwrap(), job.id()), (vec![1, 2, 3, 4], second.id()));
    assert_eq!(start(&app, 1, []).await.result().await.unwrap(), [1, 2, 3, 4]);
    assert_eq!(
        (cluster.db.effects().await, cluster.starts()),
        (vec![1, 2, 3, 4], vec![1, 2, 2, 3, 3, 4])
    );

    let mut ids = cluster.trace.lines();
    ids.retain(|line| line.starts_with("id "));
    ids.dedup();
    assert_eq!(ids.len(), 4, "a step has one id at all attempts: {ids:?}");
}

async fn a_start_commits_with_its_senders_transaction() {
    let (cluster, _) = Cluster::new().await;
    let builder = cluster.builder(MODULE).only_modules([module_path!()]);
    let app = builder.build().unwrap();
    assert_has(
        app.command_bus().dispatch(StartInUnit(1, true)).await.unwrap_err(),
        &["it rolls back"],
    );
    app.command_bus().dispatch(StartInUnit(2, false)).await.unwrap();
    drain(&app).await;
    assert_eq!(app.workflow("script", 1).status().await.unwrap_err().kind(), ErrorKind::UnknownJob);
    assert_eq!(
        (cluster.db.effects().await, cluster.db.count("cqrs_workflow_instances").await),
        (vec![0, 1], 1)
    );
}

async fn each_branch_gets_its_own_results_after_a_restart() {
    let (cluster, app) = Cluster::new().await;
    let branches =
        vec![vec![Local(1, Held), Local(2, Plain)], vec![Local(3, Plain), Local(4, Plain)]];
    let job = start(&app, 1, [Join(branches), Next]).await;
    let worker = work(&app);
    cluster.db.until_count("effects", |count| count == 2).await;
    cluster.trace.note("go 1");
    cluster.db.until_count("effects", |count| count == 4).await;
    cluster.db.until_count("cqrs_workflow_queue", |count| count == 0).await;
    worker.kill().await;

    let restarted = cluster.builder(MODULE).build().unwrap();
    answer(&restarted, 1, 5).await;
    drain(&restarted).await;
    assert_eq!((job.result().await.unwrap(), cluster.starts().len()), (vec![1, 2, 3, 4, 5], 4));
}

async fn many_steps_side_by_side_each_commit_once() {
    let (cluster, app) = Cluster::new().await;
    let branches = (0..20).map(|n| vec![Local(n, Plain), Routed(100 + n, Plain)]);
    let job = start(&app, 1, [Join(branches.collect())]).await;
    let _workers = [work(&app), work(&cluster.builder(MODULE).build().unwrap())];
    assert_eq!(job.result().await.unwrap(), Vec::from_iter((0..20).flat_map(|n| [n, 100 + n])));
    assert_eq!(cluster.db.effects().await, Vec::from_iter((0..20).chain(100..120)));
}

async fn the_loser_of_a_race_is_withdrawn() {
    let (cluster, app) = Cluster::new().await;
    let losers = [vec![Local(1, Held)], vec![Routed(2, Held)], vec![Child(9, vec![Sleep(HOUR)])]];
    let _worker = work(&app);
    for (key, loser) in (1..).zip(losers) {
        let job = start(&app, key, [Race(loser, vec![Next]), Again(Plain)]).await;
        match key {
            3 => until_state(&app, 9, WorkflowState::Running).await,
            _ => cluster.trace.wait_for(&format!("start {key}")).await,
        }
        answer(&app, key, 10).await;
        cluster.db.until_count("effects", |count| count == key as i64).await;
        cluster.trace.note(format!("go {key}"));
        assert_eq!(job.result().await.unwrap(), [10]);
    }
    assert_eq!(state(&app, 9).await, WorkflowState::Cancelled);
    assert!(!cluster.db.effects().await.contains(&1));
}

async fn a_restart_keeps_the_job_and_the_unread_events() {
    let (cluster, app) = Cluster::new().await;
    let job = start(&app, 1, [Next, Again(Plain), Restart(vec![Next, Again(Plain)])]).await;
    answer(&app, 1, 1).await;
    answer(&app, 1, 2).await;
    drain(&app).await;
    assert_eq!((job.result().await.unwrap(), cluster.db.effects().await), (vec![2], vec![1, 2]));
}

async fn a_panic_a_foreign_await_and_a_large_result_park_the_instance() {
    let (cluster, app) = Cluster::new().await;
    let cases = [
        (Panic, "it has a bug"),
        (Foreign, "use `flow.sleep`"),
        (
            Local(7, Large),
            "the result of the step `Write` takes 1048578 bytes of JSON, and the limit is 1048576",
        ),
    ];
    for (key, (op, why)) in (1..).zip(cases) {
        start(&app, key, [Local(key as i64, Plain), op]).await;
        drain(&app).await;
        assert_eq!(state(&app, key).await, WorkflowState::Parked);
        assert_has(reason(&app, key).await, &[why]);
    }
    assert_eq!((cluster.db.effects().await, cluster.starts()), (vec![1, 2, 3], vec![1, 2, 3, 7]));

    start(&app, 4, [Routed(8, Large)]).await;
    drain(&app).await;
    assert_eq!((state(&app, 4).await, cluster.trace.count("start 8")), (WorkflowState::Failed, 1));
    assert_has(reason(&app, 4).await, &["1048576"]);
}

async fn ended_instances_and_unclaimed_events_expire() {
    let (cluster, _) = Cluster::new().await;
    let second = Duration::from_secs(1);
    let app = cluster
        .builder(MODULE)
        .job_retention(second)
        .workflow_event_retention(second)
        .build()
        .unwrap();
    start(&app, 1, [Local(1, Plain)]).await;
    start(&app, 2, [Sleep(HOUR), Next, Again(Plain)]).await;
    answer(&app, 2, 20).await;
    answer(&app, 3, 30).await;
    drain(&app).await;
    soon(async || app.workflow("script", 1).status().await.is_err()).await;

    // A worker deletes what has expired when it starts. The live instance keeps its history and its unread event.
    soon(async || {
        drain(&app).await;
        let count = async |table: &str| cluster.db.count(&format!("cqrs_workflow_{table}")).await;
        [count("instances").await, count("history").await, count("mail").await] == [1, 2, 1]
    })
    .await;
    start(&app, 1, [Local(2, Plain)]).await;
    cluster.advance(2 * HOUR);
    answer(&app, 2, 21).await;
    drain(&app).await;
    assert_eq!(cluster.db.effects().await, [1, 2, 20]);
}

async fn a_backlog_heeds_the_events_and_cancels_that_came_before_its_turns() {
    let (cluster, app) = Cluster::new().await;
    for key in 0..90 {
        let job = start(&app, key, [Next, Again(Plain)]).await;
        match key % 3 {
            0 => assert!(job.cancel().await.unwrap()),
            _ => answer(&app, key, key as i64).await,
        }
    }
    // With few slots, most instances are read while they wait for one.
    app.worker().concurrency(4).until_empty().run().await.unwrap();
    assert_eq!(cluster.db.effects().await, Vec::from_iter((0..90).filter(|n| n % 3 != 0)));
    assert_eq!(cluster.db.count("cqrs_workflow_instances WHERE ended_at > 0").await, 90);
}

cases![
    a_backlog_heeds_the_events_and_cancels_that_came_before_its_turns,
    steps_commit_once_and_a_second_start_gives_the_first,
    a_start_commits_with_its_senders_transaction,
    each_branch_gets_its_own_results_after_a_restart,
    many_steps_side_by_side_each_commit_once,
    the_loser_of_a_race_is_withdrawn,
    a_restart_keeps_the_job_and_the_unread_events,
    a_panic_a_foreign_await_and_a_large_result_park_the_instance,
    ended_instances_and_unclaimed_events_expire,
];
