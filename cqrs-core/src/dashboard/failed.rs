//! Reads the failure stores: a page, a count, or one message.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::DashboardState;
use super::refusal::ErrorResponse;
use crate::admin::failure_store::{FailedMessage, FailureStoreReader, Location};
use crate::admin::filter::Criteria;
use crate::admin::view;
use crate::bus::AppInner;
use crate::message::text::clip;

const PAGE_SIZE: usize = 25;

/// Names come from outside, so there may be any number of them.
const MAX_NAMES: usize = 200;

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

/// A [`Location`] as JSON, which the page hands back as it got it.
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

/// Seconds since 1970.
pub(super) fn failed_at(record: &FailedMessage) -> u64 {
    record.history.errors.last().map_or(0, |error| error.at)
}

/// The page behind a message, so that its cost does not grow with its number.
pub(super) async fn page(
    State(state): State<Arc<DashboardState>>,
    Query(filter): Query<Filter>,
    Query(after): Query<LocationParam>,
) -> Result<Json<Value>, ErrorResponse> {
    let _shared = state.stores.read().await;
    let (app, criteria) = (&state.app.inner, filter.criteria(&state.app.inner));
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
            "id": clip(&record.id(), 100),
            "name": clip(record.name(), 200),
            "transport": clip(record.origin(), 100),
            "attempts": record.history.attempts,
            "at": last.map(|error| view::date(error.at)),
            "error": last.map(|error| clip(&error.causes.join(": "), 300)),
        })
    });
    Ok(Json(json!({ "rows": rows.collect::<Vec<Value>>(), "more": found.len() > PAGE_SIZE })))
}

/// It reads every store to its end, so the page does not wait for it.
pub(super) async fn count(
    State(state): State<Arc<DashboardState>>,
    Query(filter): Query<Filter>,
) -> Result<Json<Value>, ErrorResponse> {
    let _shared = state.stores.read().await;
    let (mut records, criteria) =
        (FailureStoreReader::new(&state.app.inner), filter.criteria(&state.app.inner));
    let (mut total, mut newest, mut names): (usize, u64, BTreeMap<String, usize>) =
        Default::default();
    while let Some(page) = records.next_page().await? {
        for record in &page {
            if names.len() < MAX_NAMES || names.contains_key(record.name()) {
                *names.entry(clip(record.name(), 200)).or_default() += 1;
            }
            if criteria.accept(record) {
                (total, newest) = (total + 1, newest.max(failed_at(record)));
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
