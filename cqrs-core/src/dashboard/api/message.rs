//! The route that shows one message wherever it is now, so that an operator can follow it after a retry.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::listing::STORE_TIMEOUT;
use super::{Answer, ErrorResponse, Shared};
use crate::admin::backlog;
use crate::admin::messages::filter::Criteria;
use crate::admin::messages::reader::Unread;
use crate::admin::messages::store::{MessageState, Store, StoredMessage};
use crate::admin::messages::{view, waiting};
use crate::bus::AppInner;
use crate::message::text::{MAX_NAME_BYTES, clip};
use crate::transport::Position;
use crate::transport::inspect::WaitingList;

/// The most copies of one message that are shown. An event has one on each of its transports.
const MAX_COPIES: usize = 20;

/// A search for an id reads each store to its end, unless that takes longer than this.
const SEARCH_TIME: Duration = Duration::from_secs(30);

/// Where a listing has found a message.
#[derive(Serialize, Deserialize)]
pub(super) struct Place {
    pub(super) id: String,
    store: String,
    at: String,
}

impl Place {
    pub(super) fn of(message: &StoredMessage) -> Self {
        Self {
            id: clip(&message.id(), MAX_NAME_BYTES),
            store: message.store.key.clone(),
            at: message.entry.position.to_string(),
        }
    }

    /// The message, if it is still there. A back end may have reused the position for another.
    async fn get(&self, app: &AppInner) -> Result<Option<StoredMessage>, ErrorResponse> {
        let Some(store) = Store::named(app, &self.store) else { return Ok(None) };
        let found = store.get(&Position::new(&self.at)).await?;
        Ok(found.filter(|message| Self::of(message).id == self.id))
    }

    /// The message to change, which has to be in one of these states.
    pub(super) async fn expect(
        &self,
        app: &AppInner,
        states: &[MessageState],
    ) -> Result<StoredMessage, ErrorResponse> {
        let found = self.get(app).await?.filter(|message| states.contains(&message.store.state));
        found.ok_or_else(|| {
            ErrorResponse::not_found(
                "The message is no longer there: a worker or another operator has moved it.",
            )
        })
    }
}

#[derive(Deserialize)]
pub(super) struct Wanted {
    id: String,
    /// The transport to which it was sent, if that is known.
    transport: Option<String>,
    // The rest of its last known `Place`.
    store: Option<String>,
    at: Option<String>,
}

pub(super) async fn show(State(state): Shared, Query(wanted): Query<Wanted>) -> Answer {
    let app = &state.app.inner;
    let Wanted { id, transport, store, at } = wanted;
    let id = id.trim().to_owned();
    // Only a failed message keeps its state for as long as it keeps its place.
    let is_failed =
        |key: &String| Store::named(app, key).is_some_and(|it| it.state == MessageState::Failed);
    if let Some((store, at)) = store.filter(is_failed).zip(at)
        && let Ok(Some(message)) = (Place { id: id.clone(), store, at }).get(app).await
    {
        return Ok(Json(
            json!({ "copies": [describe(app, &message)], "unread": [], "unlisted": [] }),
        ));
    }

    let criteria = Criteria::new(app, None, transport.as_deref()).with_ids(&[id]);
    let own = backlog::transports(app).filter(|it| {
        !it.holds_failures && transport.as_ref().is_none_or(|name| **name == *it.name)
    });
    let own: Vec<_> = own.collect();
    // In the order in which a message moves, so that it cannot slip between two of them. Only a retry goes
    // back, for which the delayed ones are read again.
    let open = MessageState::OPEN.into_iter().chain([MessageState::Delayed]);
    let open =
        open.map(|state| own.iter().filter_map(|it| Store::of_open(app, it, state)).collect());
    let rounds: Vec<_> = open.chain([criteria.failure_stores(app)]).collect();
    let (copies, unread) = find(app, &criteria, rounds).await?;

    let unlisted = own.iter().flat_map(|transport| &transport.queue);
    let unlisted =
        unlisted.filter(|queue| queue.inspector.waiting_list() == WaitingList::Unavailable);
    Ok(Json(json!({
        "copies": copies.iter().map(|message| describe(app, message)).collect::<Vec<_>>(),
        "unread": unread,
        "unlisted": unlisted.map(|queue| &*queue.name).collect::<Vec<_>>(),
    })))
}

/// Reads the stores of each round in turn. Of a message that has moved meanwhile, it keeps the last state.
async fn find(
    app: &AppInner,
    criteria: &Criteria,
    rounds: Vec<Vec<Arc<Store>>>,
) -> Result<(Vec<StoredMessage>, Vec<Unread>), ErrorResponse> {
    let (mut copies, mut unread) = (Vec::<StoredMessage>::new(), Vec::<Unread>::new());
    let mut unreachable: Vec<Arc<str>> = Vec::new();
    for mut stores in rounds {
        stores.retain(|store| !unreachable.contains(&store.queue.name));
        let mut reader =
            criteria.reader(app, stores.clone()).polling().within(SEARCH_TIME, STORE_TIMEOUT);
        let mut found = Vec::new();
        while found.len() < MAX_COPIES
            && let Some(message) = reader.next().await
        {
            if criteria.accepts(app, &message) {
                found.push(message.with_body().await?);
            }
        }
        if found.is_empty() && reader.cursor().is_some() {
            let why =
                "There are too many messages to look through for this id. Open it from a list.";
            return Err(ErrorResponse::not_found(why));
        }
        copies.retain(|old| found.iter().all(|new| new.origin() != old.origin()));
        copies.extend(found);
        unread.extend(reader.gaps());
        let failed = stores.iter().filter(|store| unread.iter().any(|it| it.store == store.key));
        unreachable.extend(failed.map(|store| Arc::clone(&store.queue.name)));
    }
    Ok((copies, unread))
}

fn describe(app: &AppInner, message: &StoredMessage) -> Value {
    let mut value = view::in_full(app, message, &view::payload(app, message));
    let job = message.job().and_then(|name| name.split('/').next());
    value["place"] = json!(Place::of(message));
    value["state"] = json!(message.store.state);
    value["time"] = json!(message.entry.time);
    value["obstacle"] = json!(message.entry.obstacle);
    value["is_changeable"] = waiting::is_changeable(message).into();
    value["succeeded"] = json!(message.history.done);
    value["job"] = json!(job);
    value
}
