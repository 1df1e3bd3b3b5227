//! Silent connections and late commits, on PostgreSQL and MySQL.

use std::sync::{Arc, Barrier};

use super::*;

async fn an_instance_goes_on_soon_if_its_history_is_read_on_a_silent_connection() {
    let (mut cluster, app) = Cluster::new().await;
    let job = start(&app, 1, [Local(1, Plain), Local(2, Plain), Next]).await;
    drain(&app).await;
    answer(&app, 1, 10).await;

    let way = Proxied::new(&cluster.db);
    way.proxy.silence_after("ORDER BY name LIMIT 200");
    cluster.db.pool = Pool::connect_lazy(&way.dsn).unwrap();
    let _worker = work(&cluster.builder(MODULE).build().unwrap());
    let result = tokio::time::timeout(HALF_SCAN_DEADLINE, job.result()).await;
    assert_eq!((result.unwrap().unwrap(), way.proxy.awaits_request()), (vec![1, 2, 10], false));
}

/// A worker that has given up on its commit cannot keep the server from getting it after all.
async fn a_commit_that_arrives_between_the_reads_of_history_and_mail_is_noticed() {
    let (cluster, app) = Cluster::new().await;
    let key = fastrand::u64(1000..);
    let job = start(&app, key, [Pause, Next, Local(1, Held)]).await;
    drain(&app).await;
    answer(&app, key, 10).await;
    cluster.die_at("start 1").await;
    cluster.trace.note("go 1");

    // The commit that has taken the event is undone, and done again while the next worker replays.
    let (history, mail) = ("UPDATE cqrs_workflow_history", "UPDATE cqrs_workflow_mail");
    let hide = format!("{history} SET name = CONCAT('x', name) WHERE name LIKE '%/0000000002'");
    let show = format!("{history} SET name = SUBSTRING(name, 2) WHERE name LIKE 'x%'");
    cluster.db.execute(&format!("{hide}; {mail} SET state = 0")).await;
    let barrier = Arc::new(Barrier::new(2));
    PAUSES.lock().unwrap().insert(key, Arc::clone(&barrier));
    let _worker = work(&app);
    barrier.wait();
    cluster.db.execute(&format!("{show}; {mail} SET state = 1")).await;
    barrier.wait();

    cluster.db.until_count("cqrs_workflow_queue", |count| count == 0).await;
    assert_eq!(state(&app, key).await, WorkflowState::Succeeded);
    assert_eq!((job.result().await.unwrap(), cluster.db.effects().await), (vec![10, 1], vec![1]));
}

cases![
    an_instance_goes_on_soon_if_its_history_is_read_on_a_silent_connection,
    a_commit_that_arrives_between_the_reads_of_history_and_mail_is_noticed,
];
