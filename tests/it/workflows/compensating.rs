//! Failures, cancels and terminations.

use super::*;

async fn a_step_that_fails_for_good_runs_the_compensations_in_reverse() {
    let (cluster, app) = Cluster::new().await;
    let ops = [
        Local(1, Plain),
        Undo(-1, Plain),
        Routed(2, Plain),
        Undo(-2, Flaky),
        Local(3, Failing),
        Undo(-3, Plain),
    ];
    let job = start(&app, 1, ops).await;
    drain(&app).await;
    assert_has(job.result().await.unwrap_err(), &["the step `Write` has failed: the bank is shut"]);
    assert_eq!(
        (cluster.starts(), cluster.db.effects().await),
        (vec![1, 2, 3, 3, -2, -2, -1], vec![-2, -1, 1, 2])
    );
    assert_eq!(
        (state(&app, 1).await, job.status().await.unwrap().state()),
        (WorkflowState::Failed, JobState::Failed)
    );

    for (key, step) in [(2, Routed(4, Failing)), (3, Child(9, vec![Local(4, Failing)]))] {
        let job = start(&app, key, [Undo(-4, Plain), step]).await;
        drain(&app).await;
        assert_has(job.result().await.unwrap_err(), &["has failed: the bank is shut"]);
    }
    assert_eq!(cluster.db.effects().await, [-4, -4, -2, -1, 1, 2]);
}

async fn a_cancel_between_a_step_and_its_compensate_runs_the_compensation() {
    let (cluster, app) = Cluster::new().await;
    let _worker = work(&app);
    for n in 1..=2 {
        // The second step is the function's last call, and would have ended it well.
        let rest = (n == 1).then_some(Local(9, Plain));
        let job = start(
            &app,
            n as u64,
            Vec::from_iter([Local(n, Held), Undo(-n, Plain)].into_iter().chain(rest)),
        )
        .await;
        cluster.trace.wait_for(&format!("start {n}")).await;
        assert!(job.cancel().await.unwrap());
        cluster.trace.note(format!("go {n}"));
        until_state(&app, n as u64, WorkflowState::Cancelled).await;
        assert_eq!(job.status().await.unwrap().state(), JobState::Cancelled);
    }
    assert_eq!(
        (cluster.starts(), cluster.db.effects().await),
        (vec![1, -1, 2, -2], vec![-2, -1, 1, 2])
    );
}

async fn a_cancel_reaches_sleeps_waits_routed_steps_and_children() {
    let (cluster, app) = Cluster::new().await;
    let child = Child(2, vec![Local(2, Plain), Undo(-2, Plain), Sleep(HOUR)]);
    let branches = vec![vec![Sleep(HOUR)], vec![Next], vec![Routed(9, Plain)], vec![child]];
    start(&app, 1, [Local(1, Plain), Undo(-1, Plain), Join(branches)]).await;
    app.pause("async").await.unwrap();
    drain(&app).await;
    let instance = app.workflow("script", 1);
    assert_eq!(instance.status().await.unwrap().waiting_for().len(), 4);

    assert!(instance.cancel().await.unwrap());
    drain(&app).await;
    app.resume("async").await.unwrap();
    drain(&app).await;
    assert_eq!([state(&app, 1).await, state(&app, 2).await], [WorkflowState::Cancelled; 2]);
    assert_eq!(
        (cluster.starts(), cluster.db.count("cqrs_workflow_queue").await),
        (vec![1, 2, -2, -1], 0)
    );
    assert!(!instance.cancel().await.unwrap());
}

async fn a_failed_compensation_lets_the_rest_run_and_waits_for_an_operator() {
    let (cluster, app) = Cluster::new().await;
    start(&app, 1, [Undo(-1, Plain), Undo(-2, Failing), Undo(-3, Plain), Fail]).await;
    drain(&app).await;
    assert_eq!(
        (state(&app, 1).await, cluster.starts()),
        (WorkflowState::CompensationFailed, vec![-3, -2, -2, -1])
    );
    assert_has(
        reason(&app, 1).await,
        &["it is not paid; then the compensation `Write` has failed: the bank is shut"],
    );

    cluster.trace.note("fixed");
    assert!(app.workflow("script", 1).retry().await.unwrap());
    drain(&app).await;
    assert_eq!(
        (state(&app, 1).await, cluster.db.effects().await),
        (WorkflowState::Failed, vec![-3, -2, -1])
    );
    assert!(!app.workflow("script", 1).retry().await.unwrap());
}

async fn compensations_go_on_after_the_worker_has_died_among_them() {
    let (cluster, app) = Cluster::new().await;
    start(&app, 1, [Undo(-1, Plain), Undo(-2, Held), Undo(-3, Plain), Fail]).await;
    cluster.die_at("start -2").await;
    assert_eq!(state(&app, 1).await, WorkflowState::Compensating);
    cluster.trace.note("go -2");
    drain(&app).await;
    assert_eq!(
        (cluster.starts(), cluster.db.effects().await),
        (vec![-3, -2, -2, -1], vec![-3, -2, -1])
    );
    assert_eq!(state(&app, 1).await, WorkflowState::Failed);
}

async fn a_termination_fences_the_running_step_and_compensates_nothing() {
    let (cluster, app) = Cluster::new().await;
    let job = start(&app, 1, [Local(1, Plain), Undo(-1, Plain), Local(2, Held)]).await;
    let _worker = work(&app);
    cluster.trace.wait_for("start 2").await;
    assert!(app.workflow("script", 1).terminate("it is a test order").await.unwrap());
    cluster.trace.note("go 2");
    cluster.db.until_count("cqrs_workflow_queue", |count| count == 0).await;
    assert_has(job.result().await.unwrap_err(), &["it was terminated: it is a test order"]);
    assert_eq!(
        (state(&app, 1).await, cluster.db.effects().await),
        (WorkflowState::Terminated, vec![1])
    );
}

cases![
    a_step_that_fails_for_good_runs_the_compensations_in_reverse,
    a_cancel_between_a_step_and_its_compensate_runs_the_compensation,
    a_cancel_reaches_sleeps_waits_routed_steps_and_children,
    a_failed_compensation_lets_the_rest_run_and_waits_for_an_operator,
    compensations_go_on_after_the_worker_has_died_among_them,
    a_termination_fences_the_running_step_and_compensates_nothing,
];
