//! The routes that read the failure stores: a page of messages, a count, or one message.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::DashboardState;
use super::error::ErrorResponse;
use crate::admin::failure_store::{FailedMessage, FailureStoreReader, Location};
use crate::admin::filter::Criteria;
use crate::admin::view;
use crate::bus::AppInner;
use crate::message::text::clip;

const PAGE_SIZE: usize = 25;

/// How many distinct message names a count reports. Senders choose the names, so there may be any
/// number of them.
const MAX_NAMES: usize = 200;

// Longer texts are clipped in the list.
const MAX_FIELD_SIZE: usize = 100;
const MAX_NAME_SIZE: usize = 200;
const MAX_ERROR_SIZE: usize = 300;

#[derive(Deserialize)]
pub(super) struct Filter {
    name: Option<String>,
    transport: Option<String>,
    text: Option<String>,
}

impl Filter {
    pub(super) fn criteria(&self, app: &AppInner) -> Criteria {
        Criteria::new(app, self.name.as_deref(), self.transport.as_deref())
            .with_text(self.text.as_deref())
    }
}

/// A [`Location`] as JSON, which the page sends back unchanged.
#[derive(Deserialize)]
pub(super) struct LocationParam {
    place: Option<String>,
}

impl LocationParam {
    pub(super) fn location(&self) -> Result<Location, ErrorResponse> {
        serde_json::from_str(self.place.as_deref().unwrap_or_default()).map_err(|_| {
            ErrorResponse(
                StatusCode::BAD_REQUEST,
                "This link names no message. Open the list again.".to_owned(),
            )
        })
    }
}

/// When the message last failed, in seconds since 1970.
pub(super) fn failed_at(record: &FailedMessage) -> u64 {
    record.history.errors.last().map_or(0, |error| error.at)
}

/// Lists the messages after a given one. Paging by cursor keeps late pages as cheap as the first.
pub(super) async fn page(
    State(state): State<Arc<DashboardState>>,
    Query(filter): Query<Filter>,
    Query(after): Query<LocationParam>,
) -> Result<Json<Value>, ErrorResponse> {
    let _shared = state.stores.read().await;
    let app = &state.app.inner;
    let criteria = filter.criteria(app);
    let mut records = match after.place {
        Some(_) => {
            FailureStoreReader::after(app, &after.location()?).ok_or_else(ErrorResponse::gone)?
        }
        None => FailureStoreReader::new(app),
    };
    let mut found = Vec::new();
    while found.len() <= PAGE_SIZE
        && let Some(page) = records.next_page().await?
    {
        found.extend(page.into_iter().filter(|record| criteria.accept(record)));
    }
    let rows = found.iter().take(PAGE_SIZE).map(|record| {
        let last = record.history.errors.last();
        json!({
            "place": json!(record.location()).to_string(),
            "id": clip(&record.id(), MAX_FIELD_SIZE),
            "name": clip(record.name(), MAX_NAME_SIZE),
            "transport": clip(record.origin(), MAX_FIELD_SIZE),
            "attempts": record.history.attempts,
            "at": last.map(|error| view::date(error.at)),
            "error": last.map(|error| clip(&error.causes.join(": "), MAX_ERROR_SIZE)),
        })
    });
    Ok(Json(json!({ "rows": rows.collect::<Vec<Value>>(), "more": found.len() > PAGE_SIZE })))
}

/// Counts the matching messages. This reads every store to its end, so it is a separate request,
/// for which the page does not wait.
pub(super) async fn count(
    State(state): State<Arc<DashboardState>>,
    Query(filter): Query<Filter>,
) -> Result<Json<Value>, ErrorResponse> {
    let _shared = state.stores.read().await;
    let criteria = filter.criteria(&state.app.inner);
    let mut records = FailureStoreReader::new(&state.app.inner);
    let mut total = 0_usize;
    let mut newest = 0_u64;
    let mut names = BTreeMap::<String, usize>::new();
    while let Some(page) = records.next_page().await? {
        for record in &page {
            if names.len() < MAX_NAMES || names.contains_key(record.name()) {
                *names.entry(clip(record.name(), MAX_NAME_SIZE)).or_default() += 1;
            }
            if criteria.accept(record) {
                total += 1;
                newest = newest.max(failed_at(record));
            }
        }
    }
    Ok(Json(json!({ "total": total, "newest": newest, "names": names })))
}

pub(super) async fn one(
    State(state): State<Arc<DashboardState>>,
    Query(at): Query<LocationParam>,
) -> Result<Json<Value>, ErrorResponse> {
    let (record, body) = FailureStoreReader::find(&state.app.inner, &at.location()?)
        .await?
        .ok_or_else(ErrorResponse::gone)?;
    let packet = view::redacted_packet(&state.app.inner, &record, body);
    Ok(Json(view::json(&record, Some(&packet))))
}
