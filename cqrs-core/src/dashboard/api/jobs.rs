//! The routes for jobs and groups: the latest ones, one of them, and cancelling it.

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Answer, ErrorResponse, Shared, date, parse_id, run_change};
use crate::admin::jobs::{self, Found, JobFilter};
use crate::jobs::JobStatus;
use crate::message::text::clip;

const PAGE_LENGTH: usize = 25;

/// A longer progress, result or error is clipped in the list.
const MAX_LISTED_BYTES: usize = 300;

#[derive(Deserialize)]
pub(super) struct Filter {
    state: Option<JobFilter>,
    before: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Id {
    id: String,
}

/// Progress and results stay text, since the browser would round large numbers.
fn describe(found: &Found, max_bytes: usize) -> Value {
    let job = |kind: &str, status: &JobStatus| {
        let text = |json: Option<&RawValue>| json.map(|json| clip(json.get(), max_bytes));
        json!({
            "kind": kind,
            "id": status.id,
            "name": status.name(),
            "state": status.state(),
            "progress": text(status.progress.as_deref()),
            "result": text(status.result.as_deref()),
            "error": status.error().map(|error| clip(error, max_bytes)),
            "created_at": date(status.created_at()),
            "ended_at": status.ended_at().map(date),
        })
    };
    match found {
        Found::Job(status) => job("job", status),
        Found::Instance(status) => job("instance", status),
        Found::Group(status) => {
            let mut group = json!(status);
            group["kind"] = "group".into();
            group["created_at"] =
                json!(status.id().made_at().map(|it| date(std::time::UNIX_EPOCH + it)));
            group
        }
    }
}

pub(super) async fn list(State(state): Shared, Query(filter): Query<Filter>) -> Answer {
    let before = filter.before.as_deref().map(parse_id).transpose()?;
    let (found, next) = jobs::list(&state.app, filter.state, before, PAGE_LENGTH).await?;
    let rows: Vec<_> = found.iter().map(|one| describe(one, MAX_LISTED_BYTES)).collect();
    Ok(Json(json!({ "rows": rows, "next": next })))
}

pub(super) async fn show(State(state): Shared, Query(Id { id }): Query<Id>) -> Answer {
    Ok(Json(describe(&jobs::find(&state.app, parse_id(&id)?).await?, usize::MAX)))
}

pub(super) async fn cancel(State(state): Shared, Json(Id { id: text }): Json<Id>) -> Answer {
    let id = parse_id(&text)?;
    let work = async move {
        match jobs::cancel(&state.app, id).await? {
            (what, true) => Ok(json!({ "cancelled": what })),
            (what, false) => Err(ErrorResponse::conflict(format!("The {what} has ended already."))),
        }
    };
    run_change("Cancel a job or a group", &text, work).await
}
