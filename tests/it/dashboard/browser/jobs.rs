//! Following and steering jobs, groups and workflows in the browser.

use cqrs_core::jobs::JobState;
use cqrs_core::workflows::WorkflowState;

use super::*;

async fn a_job_and_a_group_show_their_progress_and_are_cancelled() {
    let site = Site::new(|builder| builder).await;
    let bus = site.app.command_bus();
    let mut members = bus.group();
    members.add(charge(1)).add(SendReminder { order: 1 });
    let group = members.add_with(SendReminder { order: 2 }, Delay(FOREVER)).start().await.unwrap();
    let job = bus.start(ExportOrders { rows: 10 }).await.unwrap();
    let worker = tokio::spawn(site.app.worker().concurrency(4).signals([]).run());

    let browser = site.open("jobs").await;
    browser.sees("3 of 10").await;
    browser.click("ExportOrders").await;
    browser.sees("It is running").await;
    browser.click("Cancel job").await;
    browser.click("Cancel the job").await;
    browser.sees("It was cancelled").await;
    assert_eq!(job.status().await.unwrap().state(), JobState::Cancelled);

    browser.click("Jobs").await;
    browser.enter("The id of a job or a group", &group.id().to_string()).await;
    browser.sees("2 of 3 members have ended").await;
    browser.sees("1 of them has failed").await;
    browser.click("Cancel group").await;
    browser.click("Cancel the group").await;
    browser.sees("Every member has ended").await;
    assert_eq!(group.status().await.unwrap().cancelled(), 1);
    browser.click("Show its failed messages").await;
    assert_has(browser.text(".hit").await, &["in group id"]);
    worker.abort();
    browser.close().await;
}

async fn a_workflow_shows_its_timeline_and_is_cancelled_retried_and_terminated() {
    let site = Site::new(|builder| builder).await;
    site.app.event_bus().publish_all([7, 8].map(|order| ReturnRequested { order })).await.unwrap();
    let worker = tokio::spawn(site.app.worker().signals([]).run());
    let status = async |order: u32| site.app.workflow("return", order).status().await.unwrap();

    let browser = site.open("workflows").await;
    browser.click("return 7").await;
    browser.sees("event ParcelArrived, until").await;
    assert_has(browser.text(".timeline").await, &["step IssueCredit has succeeded", "4990"]);
    browser.click("Cancel instance").await;
    browser.click("Cancel the instance").await;
    browser.sees("A compensation has failed").await;

    browser.click("Overview").await;
    browser.click("1 instance of return could not compensate").await;
    browser.click("return 7").await;
    site.bank.fix();
    browser.click("Retry").await;
    browser.sees("It was cancelled").await;
    assert_eq!(status(7).await.state(), WorkflowState::Cancelled);

    browser.click("Workflows").await;
    browser.enter("An instance's key or id", "9").await;
    browser.sees("Nothing matches").await;
    browser.enter("An instance's key or id", "8").await;
    browser.click("return 8").await;
    browser.click("Terminate instance").await;
    browser.enter("Why, for its timeline", "lost in the post").await;
    browser.click("Terminate").await;
    browser.sees("It was terminated").await;
    assert_eq!(status(8).await.reason(), Some("it was terminated: lost in the post"));
    worker.abort();
    browser.close().await;
}

server_tests!(
    a_job_and_a_group_show_their_progress_and_are_cancelled,
    a_workflow_shows_its_timeline_and_is_cancelled_retried_and_terminated,
);
