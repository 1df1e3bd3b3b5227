//! Code that changes while instances wait.

use super::*;
use crate::workflows::versions::{Placed, VERSIONS};

fn deploy(cluster: &Cluster, version: &str) -> App {
    cluster.builder(&format!("{VERSIONS}::{version}")).build().unwrap()
}

async fn place(app: &App, key: u64) {
    app.event_bus().publish(Placed { key }).await.unwrap();
    drain(app).await;
}

async fn an_added_removed_or_swapped_step_parks_until_code_that_fits_is_back() {
    let (cluster, _) = Cluster::new().await;
    place(&deploy(&cluster, "first"), 1).await;
    answer(&deploy(&cluster, "first"), 1, 10).await;
    for (version, difference) in [
        (
            "added",
            r#"where that waits for `Answered` without a timeout, the code runs `Write` [3,"Plain"]"#,
        ),
        ("removed", r#"where that runs `Write` [2,"Plain"], the code waits for `Answered`"#),
        ("swapped", r#"where that runs `Write` [1,"Plain"], the code runs `Write` [2,"Plain"]"#),
    ] {
        let app = deploy(&cluster, version);
        drain(&app).await;
        let status = app.workflow("order", 1).status().await.unwrap();
        assert_eq!((status.state(), cluster.starts()), (WorkflowState::Parked, vec![1, 2]));
        assert_has(status.reason().unwrap(), &["versions.rs:", difference, "`flow.changed`"]);
    }
    let app = deploy(&cluster, "first");
    drain(&app).await;
    assert_eq!(app.workflow("order", 1).status().await.unwrap().state(), WorkflowState::Succeeded);
    assert_eq!(cluster.db.effects().await, [1, 2, 10]);
}

async fn a_guarded_change_is_taken_only_by_instances_that_had_not_passed_it() {
    let (cluster, _) = Cluster::new().await;
    place(&deploy(&cluster, "first"), 1).await;
    let app = deploy(&cluster, "guarded");
    place(&app, 2).await;
    answer(&app, 1, 10).await;
    drain(&app).await;
    // The guard can go once the older instances have ended.
    answer(&app, 2, 20).await;
    drain(&deploy(&cluster, "added")).await;
    assert_eq!(cluster.starts(), [1, 2, 1, 2, 3, 10, 20]);
}

async fn a_step_that_has_gained_a_field_or_an_upcaster_still_fits() {
    let (cluster, _) = Cluster::new().await;
    for (key, version) in [(1, "with_note"), (2, "in_cents")] {
        place(&deploy(&cluster, "in_euros"), key).await;
        let app = deploy(&cluster, version);
        answer(&app, key, 0).await;
        drain(&app).await;
        let status = app.workflow("order", key).status().await.unwrap();
        assert_eq!(status.state(), WorkflowState::Succeeded, "{status:?}");
    }
    assert_eq!(cluster.trace.count("charged"), 2);
}

cases![
    an_added_removed_or_swapped_step_parks_until_code_that_fits_is_back,
    a_guarded_change_is_taken_only_by_instances_that_had_not_passed_it,
    a_step_that_has_gained_a_field_or_an_upcaster_still_fits,
];
