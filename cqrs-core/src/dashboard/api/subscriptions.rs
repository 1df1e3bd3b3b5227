//! The routes for the subscriptions to the app's topics: listing them with their lag, and removing one.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use serde_json::json;

use super::{Answer, ErrorResponse, Shared, run_change};

pub(super) async fn list(State(state): Shared) -> Answer {
    Ok(Json(json!({ "topics": state.sampler.subscriptions(&state.app).await })))
}

#[derive(Deserialize)]
pub(super) struct Subscription {
    topic: String,
    service: String,
}

pub(super) async fn remove(
    State(state): Shared,
    Json(Subscription { topic, service }): Json<Subscription>,
) -> Answer {
    let subject = format!("{service} on {topic}");
    let work = async move {
        let is_removed = state.app.remove_subscription(&topic, &service).await?;
        let gone = || ErrorResponse::not_found("That service has no subscription to the topic.");
        is_removed.then(|| json!({ "count": 1 })).ok_or_else(gone)
    };
    run_change("Remove a subscription", &subject, work).await
}
