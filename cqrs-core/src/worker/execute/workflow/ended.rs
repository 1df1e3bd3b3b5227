//! Deals with what is left of an instance that has ended, and with the mail that reaches it afterwards.

use futures_util::future::try_join_all;

use super::mailbox::PAGE_SIZE;
use super::{Delivery, Setback};
use crate::telemetry::metrics;
use crate::transaction::jobs::workflows::{Checkpoint, Follower, Known, Mail, WorkflowState};
use crate::transaction::jobs::{Ending, JobName, JobState};
use crate::worker::LOG;
use crate::workflows::history::Progress;
use crate::workflows::replay::timer_id;

/// Whether an instance in this state has nothing for its function or its compensations to do.
pub(super) fn has_no_work(state: WorkflowState) -> bool {
    state.has_ended() || state == WorkflowState::CompensationFailed
}

/// Gives the instance's result to its parents, drops its unread events, and withdraws what a termination has left open.
pub(super) async fn clean_up(
    Delivery { jobs, workflow, wake_up, .. }: Delivery<'_>,
) -> Result<(), Setback> {
    let (id, name) = (wake_up.instance, workflow.spec.name);
    let loaded = jobs.load_instance(id, Known::Nothing).await?;
    let Some((record, rows)) = loaded.filter(|(record, _)| has_no_work(record.state)) else {
        return Ok(());
    };
    let progress = Progress::of(&rows);
    try_join_all(progress.open.values().filter_map(|open| Some(jobs.cancel(open.job?.0)))).await?;
    if !progress.timers.is_empty() {
        jobs.withdraw_timers(
            name,
            progress.timers.iter().map(|timer| timer_id(record.run, *timer)).collect(),
        )
        .await;
    }
    let mut has_mail = record.has_mail;
    while has_mail {
        let page = jobs
            .with_workflows(|store| async move { store.mail(id, None, PAGE_SIZE).await })
            .await?;
        has_mail = page.len() == PAGE_SIZE;
        let mut checkpoint = Checkpoint::new(&record, 0, jobs.now());
        let follows = page.iter().filter(|mail| mail.kind == Mail::FOLLOW);
        let followers: Vec<Follower> =
            follows.filter_map(|mail| serde_json::from_str(&mail.body).ok()).collect();
        if !followers.is_empty() {
            // An instance with a failed compensation may outlast the record of its job.
            let ending = jobs.ending_of(JobName::of(id)).await?;
            let ending =
                ending.unwrap_or_else(|| Ending::because(JobState::Failed, &record.reason));
            checkpoint.replies =
                followers.iter().map(|it| it.result(&ending, checkpoint.at)).collect();
        }
        let dropped = page
            .iter()
            .filter(|mail| mail.is_event() && !progress.received.contains(&mail.id))
            .count() as u64;
        (checkpoint.read, checkpoint.dropped_events) =
            (page.iter().map(|mail| mail.id).collect(), dropped);
        jobs.save_checkpoint(checkpoint).await?;
        if dropped > 0 {
            metrics::count_dropped_events(name, metrics::AFTER_END, dropped);
            tracing::info!(target: LOG, workflow = name, instance = %id, count = dropped, "events are dropped, since their workflow has ended");
        }
    }
    Ok(())
}
