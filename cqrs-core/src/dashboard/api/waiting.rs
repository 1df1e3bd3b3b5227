//! The routes for a queue: a page of its waiting messages, running or withdrawing one, and pausing it.

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::listing::Slice;
use super::message::Place;
use super::{Answer, ErrorResponse, Shared, run_change};
use crate::admin::messages::filter::Criteria;
use crate::admin::messages::store::{MessageState, Store};
use crate::admin::messages::waiting;
use crate::admin::{backlog, pause};
use crate::bus::AppInner;
use crate::transport::Endpoint;

/// The transports in which messages wait, and what can be listed of each.
pub(super) fn queues(app: &AppInner) -> Vec<Value> {
    let describe = |transport: &Endpoint| {
        let queue = transport.queue.as_ref().filter(|_| !transport.holds_failures)?;
        let states = MessageState::OPEN.into_iter();
        let states: Vec<_> =
            states.filter(|it| Store::of_open(app, transport, *it).is_some()).collect();
        Some(
            json!({ "name": &*queue.name, "states": states, "list": queue.inspector.waiting_list() }),
        )
    };
    backlog::transports(app).filter_map(describe).collect()
}

#[derive(Deserialize)]
pub(super) struct Filter {
    transport: String,
    state: MessageState,
    text: Option<String>,
}

pub(super) async fn page(
    State(state): Shared,
    Query(filter): Query<Filter>,
    Query(slice): Query<Slice>,
) -> Answer {
    let app = &state.app.inner;
    let store =
        app.transport(&filter.transport).and_then(|it| Store::of_open(app, it, filter.state));
    let store = store.ok_or_else(|| {
        ErrorResponse::not_found(
            "The app has no such queue, or its back end cannot list these messages.",
        )
    })?;
    let criteria = Criteria::default().with_search(filter.text.as_deref());
    slice.page(app, &criteria, vec![store]).await.map(Json)
}

fn done(is_done: bool) -> Result<Value, ErrorResponse> {
    let why =
        "A worker has just taken the message, or something else holds it. The list tells what.";
    is_done.then(|| json!({ "count": 1 })).ok_or_else(|| ErrorResponse::conflict(why))
}

pub(super) async fn run_now(State(state): Shared, Json(place): Json<Place>) -> Answer {
    let id = place.id.clone();
    let work = async move {
        let message = place.expect(&state.app.inner, &[MessageState::Delayed]).await?;
        done(waiting::run_now(&message).await?)
    };
    run_change("Run a delayed message now", &id, work).await
}

pub(super) async fn withdraw(State(state): Shared, Json(place): Json<Place>) -> Answer {
    let id = place.id.clone();
    let work = async move {
        let app = &state.app.inner;
        let message = place.expect(app, &[MessageState::Ready, MessageState::Delayed]).await?;
        done(waiting::withdraw(app, &message).await?)
    };
    run_change("Withdraw a waiting message", &id, work).await
}

#[derive(Deserialize)]
pub(super) struct Pause {
    transport: String,
    paused: bool,
}

pub(super) async fn set_paused(
    State(state): Shared,
    Json(Pause { transport, paused }): Json<Pause>,
) -> Answer {
    let name = transport.clone();
    let work = async move {
        pause::set(&state.app.inner, &transport, paused).await?;
        Ok(json!({ "paused": paused }))
    };
    run_change("Pause or resume a queue", &name, work).await
}
