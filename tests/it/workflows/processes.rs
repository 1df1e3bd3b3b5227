//! The workflow of the program `ledger`, with a worker that dies.

use futures_util::future::join_all;

use super::*;

/// Runs a trip whose worker aborts right after its `commit`th commit. Returns whether it got that far.
async fn crash_after(commit: usize) -> bool {
    let db = TestDb::new().await;
    let shop =
        db.shop("doctrine://default?redeliver_timeout=1s&poll_interval=50ms").with("TRIPS", "1");
    let run = move || {
        shop.ok(r#"dispatch Trip {"id":7,"card":"4242"}"#);
        shop.ok(r#"dispatch Confirm 7"#);
        let mut dying = shop.command("consume");
        dying.env("DIE_AT_COMMIT", commit.to_string());
        let mut worker = ChildProcess::new(dying);
        let has_ended = || shop.json("workflows show trip 7")["state"] == "failed";
        until(|| worker.has_exited() || (shop.has_file("last step") && has_ended()));
        let has_died = worker.has_exited();
        let successor = shop.start("consume");
        until(|| shop.has_file("last step") && has_ended());
        (has_died, worker, successor, shop)
    };
    let (has_died, _worker, _successor, _shop) = tokio::task::spawn_blocking(run).await.unwrap();
    // A crash may leave a timer behind, which has no effect.
    let wake_ups = "cqrs_workflow_queue WHERE headers NOT LIKE '%X-Cqrs-Timer%'";
    db.until_count(wake_ups, |count| count == 0).await;
    db.until_count("effects", |count| count >= 8).await;
    assert_eq!(db.effects().await, [-2, -1, 1, 2, 3, 4, 5, 100], "after commit {commit}");
    has_died
}

async fn a_crash_after_each_commit_in_turn_leaves_the_same_effects() {
    let mut crashes = 0;
    while crashes % 5 == 0 {
        let round = join_all((1..=5).map(|n| crash_after(crashes + n))).await;
        let died = round.into_iter().filter(|has_died| *has_died).count();
        crashes += died;
        if died == 0 {
            break;
        }
    }
    assert!(crashes >= 10, "a trip has at least ten commits, not {crashes}");
}

cases![a_crash_after_each_commit_in_turn_leaves_the_same_effects];
