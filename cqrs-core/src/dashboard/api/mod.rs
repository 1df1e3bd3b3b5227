//! The routes under `/api`. Only the dashboard's own page calls them, so they are not a stable interface.
//!
//! A `GET` reads. Every change is a `POST`, which the [guard](super::guard) admits only if writes are allowed.

mod error;
mod failed;
mod jobs;
mod latest;
mod listing;
mod message;
mod overview;
mod subscriptions;
mod waiting;
mod workflows;

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

pub(super) use self::error::ErrorResponse;
pub(super) use self::overview::Sampler;
use super::DashboardState;
use crate::message::MessageId;
use crate::message::text::{MAX_NAME_BYTES, clip, printable};

const LOG: &str = "cqrs::dashboard";

/// A change of all that match names each message, in about 20 bytes.
const MAX_BULK_REQUEST_BYTES: usize = 128 << 20;

type Shared = State<Arc<DashboardState>>;
type Answer = Result<Json<Value>, ErrorResponse>;

pub(super) fn routes() -> Router<Arc<DashboardState>> {
    let change_all = post(failed::change_all).layer(DefaultBodyLimit::max(MAX_BULK_REQUEST_BYTES));
    Router::new()
        .route("/api/app", get(describe))
        .route("/api/overview", get(overview::show))
        .route("/api/profiler", get(profile))
        .route("/api/message", get(message::show))
        .route("/api/failed", get(failed::page))
        .route("/api/failed/count", get(failed::count))
        .route("/api/failed/{change}/one", post(failed::change_one))
        .route("/api/failed/{change}/all", change_all)
        .route("/api/waiting", get(waiting::page))
        .route("/api/waiting/run", post(waiting::run_now))
        .route("/api/waiting/withdraw", post(waiting::withdraw))
        .route("/api/pause", post(waiting::set_paused))
        .route("/api/jobs", get(jobs::list))
        .route("/api/job", get(jobs::show))
        .route("/api/job/cancel", post(jobs::cancel))
        .route("/api/workflows", get(workflows::list))
        .route("/api/workflow", get(workflows::show))
        .route("/api/workflow/{change}", post(workflows::change))
        .route("/api/subscriptions", get(subscriptions::list))
        .route("/api/subscriptions/remove", post(subscriptions::remove))
}

async fn describe(State(state): Shared) -> Json<Value> {
    let (app, program) = (&state.app.inner, std::env::current_exe().unwrap_or_default());
    Json(json!({
        "program": program.file_stem().map(|name| name.to_string_lossy()),
        "writes": state.rules.allows_writes,
        "profiler": app.profiler.as_ref().map_or(0, |profiler| profiler.capacity()),
        "queues": waiting::queues(app),
        "registry": state.app.registry(),
    }))
}

async fn profile(State(state): Shared) -> Json<Value> {
    let profiler = state.app.inner.profiler.as_ref();
    Json(json!(profiler.map(|profiler| profiler.entries()).unwrap_or_default()))
}

/// Makes a change as a task, so that it is finished and logged even if the visitor disconnects.
async fn run_change(
    change: &str,
    subject: &str,
    work: impl Future<Output = Result<Value, ErrorResponse>> + Send + 'static,
) -> Answer {
    let (change, subject) = (change.to_owned(), printable(&clip(subject, MAX_NAME_BYTES)));
    let logged = async move {
        let outcome = work.await?;
        tracing::warn!(target: LOG, change, subject, %outcome, "a visitor has made a change");
        Ok(Json(outcome))
    };
    let ended = tokio::spawn(logged).await;
    ended.map_err(|error| ErrorResponse(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?
}

fn parse_id(text: &str) -> Result<MessageId, ErrorResponse> {
    let why = "That is no id. An id has 36 characters, as in 0194a3c2-7e1b-7c52-9d0e-5b1f4a8c6e21.";
    text.trim().parse().map_err(|_| ErrorResponse::bad_request(why))
}

fn date(time: SystemTime) -> String {
    crate::admin::messages::view::date(
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs(),
    )
}
