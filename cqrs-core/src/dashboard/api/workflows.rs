//! The routes for workflows: their instances, one with its timeline, and steering it.

use axum::Json;
use axum::extract::{Path, Query, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, ErrorResponse, Shared, date, parse_id, run_change};
use crate::ErrorKind;
use crate::admin::workflows::{self, InstanceView};
use crate::bus::AppRef;
use crate::message::{MessageId, redact};
use crate::transaction::jobs::workflows::{InstanceFilter, InstanceRecord, Known};
use crate::workflows::definition::key_text;
use crate::workflows::history::timeline::Moment;
use crate::workflows::{Instance, WorkflowStatus};

const PAGE_LENGTH: usize = 50;
const MAX_LIST_LENGTH: usize = 2000;

#[derive(Deserialize)]
pub(super) struct Filter {
    name: Option<String>,
    state: Option<String>,
    /// An instance's key, or its id.
    key: Option<String>,
    most: Option<usize>,
}

#[derive(Deserialize)]
pub(super) struct Subject {
    id: String,
    /// Why it is terminated.
    #[serde(default)]
    reason: String,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Change {
    Cancel,
    Retry,
    Terminate,
}

#[derive(Deserialize)]
pub(super) struct ChangeParam {
    change: Change,
}

fn describe(status: &WorkflowStatus) -> Value {
    let mut value = json!(status);
    value["ended_at"] = json!(status.ended_at().map(date));
    value["has_ended"] = status.state().has_ended().into();
    value["is_cancellable"] = (status.state().is_cancellable() && !status.is_cancelling).into();
    value
}

pub(super) async fn list(State(state): Shared, Query(filter): Query<Filter>) -> Answer {
    let app = &state.app.inner;
    let wanted = filter.state.as_deref().map(workflows::parse_state).transpose();
    let wanted =
        wanted.map_err(|why| ErrorResponse::bad_request(format!("The filter is wrong: {why}")))?;
    let (mut found, has_more) = match &filter.key {
        _ if app.jobs.is_none() => (Vec::new(), false),
        Some(key) => (with_key(app, filter.name.as_deref(), key.trim()).await?, false),
        None => {
            let most = filter.most.unwrap_or(PAGE_LENGTH).min(MAX_LIST_LENGTH);
            let states = wanted.into_iter().collect();
            let filter = InstanceFilter { workflow: filter.name, states, created_before: None };
            workflows::list(app, filter, most).await?
        }
    };
    found.retain(|record| wanted.is_none_or(|state| record.state == state));
    let rows = found.into_iter().map(|record| describe(&WorkflowStatus::new(record, None)));
    Ok(Json(json!({ "rows": rows.collect::<Vec<_>>(), "more": has_more })))
}

/// The instance that has `key` as its id, and those that have it as their key. A key that is redacted is
/// not found, since finding it would confirm a guess.
async fn with_key(
    app: &AppRef,
    name: Option<&str>,
    key: &str,
) -> Result<Vec<InstanceRecord>, ErrorResponse> {
    let jobs = app.jobs_for("a workflow")?;
    let own = app.transports.iter().filter_map(|it| it.queue.as_ref()?.settings.workflow);
    let names: Vec<&str> = name.map_or_else(|| own.collect(), |name| vec![name]);
    let as_id = key.parse::<MessageId>().ok();
    let ids: Vec<_> = names.iter().map(|name| jobs.instance_id(name, key)).chain(as_id).collect();
    let (mut found, hidden) = (Vec::new(), key_text(redact::HIDDEN.to_owned()));
    for id in ids {
        match Instance::with_id(app, id).load(Known::All).await {
            Ok((record, _)) if Some(id) == as_id || record.key != hidden => found.push(record),
            Err(error) if error.kind() != ErrorKind::UnknownJob => return Err(error.into()),
            _ => {}
        }
    }
    Ok(found)
}

pub(super) async fn show(State(state): Shared, Query(subject): Query<Subject>) -> Answer {
    let app = &state.app.inner;
    let instance = Instance::with_id(app, parse_id(&subject.id)?);
    let InstanceView { status, timeline } = workflows::show(app, &instance).await?;
    // Data stays text, since the browser would round large numbers.
    let line = |Moment { at, what, data }: &Moment| json!({ "at": at, "what": what, "data": data.as_ref().map(|json| json.get()) });
    let mut value = describe(&status);
    value["timeline"] = timeline.iter().map(line).collect();
    Ok(Json(value))
}

pub(super) async fn change(
    State(state): Shared,
    Path(ChangeParam { change }): Path<ChangeParam>,
    Json(Subject { id, reason }): Json<Subject>,
) -> Answer {
    let instance = Instance::with_id(&state.app.inner, parse_id(&id)?);
    let work = async move {
        let (is_done, refusal) = match change {
            Change::Cancel => (instance.cancel().await?, "It can no longer be cancelled."),
            Change::Retry => (instance.retry().await?, "It has nothing to retry."),
            Change::Terminate => (instance.terminate(&reason).await?, "It has ended already."),
        };
        is_done.then(|| json!({ "count": 1 })).ok_or_else(|| ErrorResponse::conflict(refusal))
    };
    run_change(&format!("{change:?} a workflow's instance"), &id, work).await
}
