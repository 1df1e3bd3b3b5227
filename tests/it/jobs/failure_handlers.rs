//! A `#[failure_handler]` with a transaction of its own.

use super::*;

#[derive(Stamp, Serialize, Deserialize)]
struct Customer(String);

/// Its first attempt fails if the trace has the line `flaky`.
#[failure_handler(max_retries = 1, retry_delay = "1ms")]
async fn refund(failed: Failed<Export>, tx: Tx<Db>, trace: &Trace) -> anyhow::Result<()> {
    write(&tx, -failed.0).await?;
    let customer = failed.stamps().get::<Customer>().map_or("nobody", |it| &it.0);
    let line = format!(
        "refund {} to {customer} after {}: {}",
        failed.0,
        failed.attempts(),
        failed.error()
    );
    trace.note(&line);
    anyhow::ensure!(trace.count("broken") == 0, "the bank is away");
    anyhow::ensure!(trace.count("flaky") == 0 || trace.count(&line) > 1, "the bank is slow");
    Ok(())
}

async fn it_runs_once_after_the_last_retry_and_the_message_is_still_stored() {
    for cluster in Cluster::both("max_retries=1&retry_delay=1ms").await {
        let app = cluster.builder(module_path!()).build().unwrap();
        let job = app
            .command_bus()
            .start_with(Export(1, How::Failing), Customer("Ann".into()))
            .await
            .unwrap();
        app.command_bus().start(plain(2)).await.unwrap();
        app.command_bus().start(plain(3)).await.unwrap().cancel().await.unwrap();
        assert_eq!(drain(&app).await.failed(), 1);
        assert_eq!(cluster.trace.count("refund 1 to Ann after 2: the disk is full"), 1);
        assert_eq!((cluster.db.effects().await, counts(&app).await), (vec![-1, 2], [0, 0, 0, 1]));
        assert_eq!(state(&job).await, JobState::Failed);
    }
}

async fn it_survives_a_restart_and_has_retries_of_its_own() {
    for (trouble, effects) in [("flaky", vec![-1]), ("broken", vec![])] {
        let cluster = Cluster::new("").await;
        let app = || cluster.builder(module_path!()).build().unwrap();
        cluster.trace.note(trouble);
        app().command_bus().start(Export(1, How::Declined)).await.unwrap();
        // Each worker takes one delivery: that of the handler, and two of the failure handler.
        for _ in 0..3 {
            assert_eq!(counts(&app()).await[3], 0);
            app().worker().limit(1).run().await.unwrap();
        }
        assert_eq!(cluster.trace.count("refund 1 to nobody after 1: it was declined"), 2);
        assert_eq!(
            (cluster.starts().len(), cluster.db.effects().await, counts(&app()).await),
            (1, effects, [0, 0, 0, 1])
        );
    }
}

cases![
    it_runs_once_after_the_last_retry_and_the_message_is_still_stored,
    it_survives_a_restart_and_has_retries_of_its_own,
];
