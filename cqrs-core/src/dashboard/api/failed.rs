//! The routes for failed messages: a page of them, their count and causes, and retrying or removing them.

use std::collections::{BTreeMap, HashSet};

use axum::Json;
use axum::extract::{Path, Query, State};
use serde::Deserialize;
use serde_json::json;

use super::listing::{Slice, with_progress};
use super::message::Place;
use super::{Answer, ErrorResponse, Shared, run_change};
use crate::admin::messages::cause::Causes;
use crate::admin::messages::filter::Criteria;
use crate::admin::messages::replay::{self, Change, Target};
use crate::admin::messages::store::{MessageState, StoredMessage};
use crate::bus::AppInner;
use crate::message::text::{MAX_NAME_BYTES, clip};

/// How many distinct message names a count reports. Senders choose the names, so there may be any
/// number of them.
const MAX_NAMES: usize = 200;

#[derive(Debug, Deserialize)]
pub(super) struct Filter {
    name: Option<String>,
    transport: Option<String>,
    text: Option<String>,
    cause: Option<String>,
}

impl Filter {
    fn criteria(&self, app: &AppInner) -> Criteria {
        Criteria::new(app, self.name.as_deref(), self.transport.as_deref())
            .with_search(self.text.as_deref())
            .with_cause(self.cause.as_deref())
    }
}

fn key(message: &StoredMessage) -> String {
    format!("{:x}", message.failure_key())
}

pub(super) async fn page(
    State(state): Shared,
    Query(filter): Query<Filter>,
    Query(slice): Query<Slice>,
) -> Answer {
    let app = &state.app.inner;
    let criteria = filter.criteria(app);
    slice.page(app, &criteria, criteria.failure_stores(app)).await.map(Json)
}

/// Counts one slice. The page adds the slices up, and keeps the key of each match for [`change_all`].
pub(super) async fn count(
    State(state): Shared,
    Query(filter): Query<Filter>,
    Query(slice): Query<Slice>,
) -> Answer {
    let app = &state.app.inner;
    let criteria = filter.criteria(app);
    let mut reader = slice.reader(app, &criteria, criteria.failure_stores(app))?;
    let (mut keys, mut causes, mut read) = (Vec::new(), Causes::default(), 0);
    let mut names = BTreeMap::<String, usize>::new();
    while let Some(message) = reader.next().await {
        read += 1;
        let name = clip(message.name(), MAX_NAME_BYTES);
        if names.len() < MAX_NAMES || names.contains_key(&name) {
            *names.entry(name).or_default() += 1;
        }
        if criteria.accepts(app, &message) {
            keys.push(key(&message));
            causes.add(&message);
        }
    }
    let answer = json!({ "keys": keys, "names": names, "causes": causes.into_sorted() });
    Ok(Json(with_progress(answer, &reader, read)))
}

/// Extracts the path parameter by name, since the prefix under which the dashboard is mounted may have
/// parameters too.
#[derive(Deserialize)]
pub(super) struct ChangeParam {
    change: Change,
}

pub(super) async fn change_one(
    State(state): Shared,
    Path(ChangeParam { change }): Path<ChangeParam>,
    Json(place): Json<Place>,
) -> Answer {
    let id = place.id.clone();
    let work = async move {
        let app = &state.app.inner;
        let message = place.expect(app, &[MessageState::Failed]).await?;
        let mut changed = replay::apply(vec![Target::new(app, &message, change)?], drop).await;
        match (changed.errors.pop(), changed.count) {
            (Some(error), _) => Err(error.into()),
            (None, 0) => Err(ErrorResponse::conflict(
                "Somebody else is working on this message. Look again in a moment.",
            )),
            (None, count) => Ok(json!({ "count": count })),
        }
    };
    run_change(&format!("{change:?} a failed message"), &id, work).await
}

/// The messages that a count has found, and the visitor has confirmed.
#[derive(Deserialize)]
pub(super) struct Confirmed {
    filter: Filter,
    keys: HashSet<String>,
    /// The stores that the count could not read, and that need not be waited for again.
    #[serde(default)]
    skip: Vec<String>,
}

/// Changes exactly the confirmed failures that are still there, whatever has failed since.
pub(super) async fn change_all(
    State(state): Shared,
    Path(ChangeParam { change }): Path<ChangeParam>,
    Json(Confirmed { filter, mut keys, skip }): Json<Confirmed>,
) -> Answer {
    let subject = format!("{filter:?}");
    let work = async move {
        let app = &state.app.inner;
        let criteria = Criteria::new(app, None, filter.transport.as_deref());
        let mut stores = criteria.failure_stores(app);
        stores.retain(|store| !skip.contains(&store.key));
        let (mut reader, mut targets) = (criteria.reader(app, stores), Vec::new());
        while !keys.is_empty()
            && let Some(message) = reader.next().await
        {
            if keys.remove(&key(&message)) {
                targets.push(Target::new(app, &message, change)?);
            }
        }
        let unread = reader.unread().into_iter().filter(|_| !keys.is_empty());
        let mut errors: Vec<String> = unread.map(|it| it.error).collect();
        let changed = replay::apply(targets, drop).await;
        errors.extend(changed.errors.iter().map(ToString::to_string));
        Ok(json!({ "count": changed.count, "errors": errors }))
    };
    run_change(&format!("{change:?} failed messages"), &subject, work).await
}
