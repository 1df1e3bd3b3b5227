//! Lists, shows and cancels jobs and groups.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::App;
use crate::bus::job::Started;
use crate::jobs::{GroupStatus, JobState, JobStatus};
use crate::message::{BusError, ErrorKind, MessageId};
use crate::transaction::jobs::{JobName, Jobs, store_failed};
use crate::workflows::history::timeline::{redact_result, result_secrets};

const RECORDS_PER_READ: usize = 200;

/// A listing ends after this many reads, however few jobs have matched.
const MAX_READS: usize = 50;

/// A job's id holds its sender's time, which may be this far ahead.
const MAX_CLOCK_SKEW_MILLIS: u64 = 86_400_000;

pub(crate) enum Found {
    Job(JobStatus),
    /// The job of a workflow's instance.
    Instance(JobStatus),
    Group(GroupStatus),
}

/// Which jobs and groups to list.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum JobFilter {
    Open,
    /// For a group: with a member that has failed.
    Failed,
}

impl JobFilter {
    fn accepts_state(self, state: JobState) -> bool {
        match self {
            Self::Open => !state.has_ended(),
            Self::Failed => state == JobState::Failed,
        }
    }

    fn accepts_group(self, group: &GroupStatus) -> bool {
        match self {
            Self::Open => !group.has_ended(),
            Self::Failed => group.failed() > 0,
        }
    }
}

fn jobs(app: &App) -> Result<&Arc<Jobs>, BusError> {
    app.inner.jobs_for("a job")
}

/// The job or the group with this id. No field with `#[redact]` shows in its progress or its result.
pub(crate) async fn find(app: &App, id: MessageId) -> Result<Found, BusError> {
    if let Some(snapshot) = jobs(app)?.snapshot(id, false).await.map_err(store_failed)? {
        let found = if snapshot.workflow.is_some() { Found::Instance } else { Found::Job };
        let mut status = JobStatus::new(id, snapshot);
        let secrets = result_secrets(&app.inner, status.name());
        for json in [&mut status.progress, &mut status.result] {
            *json =
                json.take().and_then(|it| RawValue::from_string(redact_result(&it, &secrets)).ok());
        }
        return Ok(found(status));
    }
    app.command_bus().group_by_id(id).status().await.map(Found::Group).map_err(|error| {
        let is_unknown = error.kind() == ErrorKind::UnknownJob;
        if is_unknown { Started::with_id(id).unknown("job or group") } else { error }
    })
}

/// Returns what has the id, as a word, and false if that had ended.
pub(crate) async fn cancel(app: &App, id: MessageId) -> Result<(&'static str, bool), BusError> {
    Ok(match find(app, id).await? {
        Found::Job(status) | Found::Instance(status) => {
            let is_open = !status.state().has_ended();
            ("job", is_open && jobs(app)?.cancel(id).await.map_err(store_failed)?)
        }
        Found::Group(_) => ("group", app.command_bus().group_by_id(id).cancel().await?),
    })
}

/// Up to `most` jobs and groups that were started before `before`, newest first, without the instances of
/// workflows. Also returns the id from which to go on, unless the list has ended.
pub(crate) async fn list(
    app: &App,
    filter: Option<JobFilter>,
    before: Option<MessageId>,
    most: usize,
) -> Result<(Vec<Found>, Option<MessageId>), BusError> {
    let Some(jobs) = &app.inner.jobs else { return Ok((Vec::new(), None)) };
    // The ids of instances are hashes, and nearly all lie beyond this one.
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    let mut before = before.unwrap_or(MessageId::of_moment(now + MAX_CLOCK_SKEW_MILLIS));
    let mut all = Vec::new();
    for _ in 0..MAX_READS {
        let records = jobs.records_before(JobName::of(before), RECORDS_PER_READ).await;
        let mut records = records.map_err(store_failed)?;
        let is_last_read = records.len() < RECORDS_PER_READ;
        // One member stands for its group, and the next read begins before all of them.
        records.dedup_by_key(|(name, _)| name.id);
        let may_match = |(name, state): &&(JobName, JobState)| {
            name.member.is_some() || filter.is_none_or(|it| it.accepts_state(*state))
        };
        let ids: Vec<_> = records.iter().filter(may_match).map(|(name, _)| name.id).collect();
        for chunk in ids.chunks(most) {
            let found = try_join_all(chunk.iter().map(|id| find_listed(app, *id, filter))).await?;
            for (id, one) in chunk.iter().zip(found) {
                all.extend(one);
                if all.len() == most {
                    return Ok((all, Some(*id)));
                }
            }
        }
        match records.last().filter(|_| !is_last_read) {
            Some((name, _)) => before = name.id,
            None => return Ok((all, None)),
        }
    }
    Ok((all, Some(before)))
}

async fn find_listed(
    app: &App,
    id: MessageId,
    filter: Option<JobFilter>,
) -> Result<Option<Found>, BusError> {
    match find(app, id).await {
        Ok(Found::Instance(_)) => Ok(None),
        Ok(Found::Group(group)) if filter.is_some_and(|it| !it.accepts_group(&group)) => Ok(None),
        // Its record has expired, and has yet to be deleted.
        Err(error) if error.kind() == ErrorKind::UnknownJob => Ok(None),
        found => found.map(Some),
    }
}
