//! `Replace` and `cancel_by_key`.

use super::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Remind(i64);

#[command_handler]
fn remind(Remind(n): Remind, trace: &Trace) {
    trace.note(format!("start {n}"));
}

fn app(cluster: &Cluster) -> App {
    cluster.builder(module_path!()).build().unwrap()
}

async fn taken_keys(cluster: &Cluster) -> i64 {
    cluster.db.count("cqrs_job_keys WHERE holder <> '' OR overdue <> ''").await
}

async fn only_the_latest_message_of_a_key_runs() {
    for cluster in Cluster::both("").await {
        let app = app(&cluster);
        let bus = app.command_bus();
        let replaced = bus.start_with(plain(1), Replace::new("a")).await.unwrap();
        for (n, key) in [(2, "a"), (3, "A"), (4, "a"), (5, "it's \"é\"\n"), (6, "gone")] {
            bus.dispatch_with(Remind(n), Replace::new(key)).await.unwrap();
        }
        bus.cancel_by_key("gone").await.unwrap();
        bus.cancel_by_key("never used").await.unwrap();
        assert_eq!(state(&replaced).await, JobState::Cancelled);

        app.worker().concurrency(1).until_empty().run().await.unwrap();
        assert_eq!(cluster.starts(), ["start 3", "start 4", "start 5"]);
        assert_eq!((taken_keys(&cluster).await, counts(&app).await), (0, [0; 4]));
    }
}

async fn a_reminder_that_moves_leaves_one_row() {
    let cluster = Cluster::new("").await;
    let app = app(&cluster);
    let bus = app.command_bus();
    let moves = (0..20).map(|n| bus.dispatch_with(Remind(n), (Replace::new("a"), Delay(FOREVER))));
    futures_util::future::try_join_all(moves).await.unwrap();
    soon(async || counts(&app).await == [0, 1, 0, 0]).await;
    bus.cancel_by_key("a").await.unwrap();
    soon(async || counts(&app).await == [0; 4]).await;
}

async fn both_join_the_unit_of_work() {
    for cluster in Cluster::both("").await {
        let app = app(&cluster);
        for (n, key) in [(1, "a"), (2, "b"), (3, "c")] {
            app.command_bus().dispatch_with(Remind(n), Replace::new(key)).await.unwrap();
        }
        let rolled_back = in_a_unit(&app, || async {
            command_bus().dispatch_with(Remind(4), Replace::new("a")).await?;
            command_bus().cancel_by_key("b").await?;
            anyhow::bail!("no")
        });
        rolled_back.await.unwrap_err();
        let committed = in_a_unit(&app, || async {
            command_bus().dispatch_with(Remind(5), Replace::new("c")).await?;
            command_bus().cancel_by_key("c").await?;
            command_bus().cancel_by_key("d").await?;
            command_bus().dispatch_with(Remind(6), Replace::new("d")).await?;
            Ok(command_bus().dispatch_with(Remind(7), Replace::new("d")).await?)
        });
        committed.await.unwrap();
        app.worker().concurrency(1).until_empty().run().await.unwrap();
        assert_eq!(cluster.starts(), ["start 1", "start 2", "start 7"]);
    }
}

async fn a_successor_waits_while_its_predecessor_runs() {
    for cluster in Cluster::both("").await {
        let (app, first_worker) = (cluster.app(), work(&cluster.app()));
        let first =
            app.command_bus().start_with(Export(1, How::Held), Replace::new("a")).await.unwrap();
        cluster.trace.wait_for("start 1").await;
        let second = app.command_bus().start_with(plain(2), Replace::new("a")).await.unwrap();

        let report = cluster.app().worker().limit(1).run().await.unwrap();
        assert_eq!((report.deferred(), cluster.starts().len()), (1, 1));
        assert_eq!(
            [state(&first).await, state(&second).await],
            [JobState::Running, JobState::Waiting]
        );

        cluster.trace.note("go 1");
        assert_eq!(
            (second.result().await.unwrap(), state(&first).await),
            (file_of(2), JobState::Succeeded)
        );
        first_worker.stop().await;
        assert_eq!((cluster.db.effects().await, taken_keys(&cluster).await), (vec![1, 2], 0));
    }
}

async fn a_message_that_has_failed_for_good_leaves_its_key_free() {
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        app.command_bus().start_with(Export(1, How::Declined), Replace::new("a")).await.unwrap();
        assert_eq!((drain(&app).await.failed(), taken_keys(&cluster).await), (1, 0));
        app.command_bus().start_with(plain(2), Replace::new("a")).await.unwrap();
        let report = drain(&app).await;
        assert_eq!((report.handled(), report.deferred(), taken_keys(&cluster).await), (1, 0, 0));
    }
}

async fn steady_edits_cannot_put_a_message_off_beyond_its_longest_wait() {
    for cluster in Cluster::both("").await {
        let (app, worker) = (app(&cluster), work(&app(&cluster)));
        let mut edits = 0;
        soon(async || {
            let stamps = (Replace::new("a").max_wait(4 * MOMENT), Delay(FOREVER));
            app.command_bus().dispatch_with(Remind(edits), stamps).await.unwrap();
            edits += 1;
            cluster.starts().len() >= 2
        })
        .await;
        cluster.trace.wait_for(&format!("start {}", edits - 1)).await;
        worker.stop().await;
    }
}

cases![
    only_the_latest_message_of_a_key_runs,
    a_reminder_that_moves_leaves_one_row,
    both_join_the_unit_of_work,
    a_successor_waits_while_its_predecessor_runs,
    a_message_that_has_failed_for_good_leaves_its_key_free,
    steady_edits_cannot_put_a_message_off_beyond_its_longest_wait,
];
