//! The routes that retry or remove failed messages, one at a time or all that match a filter.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::DashboardState;
use super::error::ErrorResponse;
use super::failed::{Filter, LocationParam, failed_at};
use crate::BusError;
use crate::admin::failure_store::{FailedMessage, FailureStoreReader};
use crate::admin::filter::Snapshot;
use crate::admin::replay;
use crate::bus::AppInner;

const LOG: &str = "cqrs::dashboard";

#[derive(Deserialize)]
pub(super) struct ChangeParam {
    change: Change,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Change {
    Retry,
    Remove,
}

/// A filter, with the count of matches that the visitor has confirmed. A message that has failed
/// since that count is never removed.
#[derive(Deserialize)]
pub(super) struct ConfirmedFilter {
    filter: Filter,
    total: usize,
    /// When the newest counted message failed, in seconds since 1970.
    newest: u64,
}

impl Change {
    async fn apply(self, app: &AppInner, records: &[FailedMessage]) -> Result<usize, BusError> {
        match self {
            Self::Retry => replay::retry(app, records).await,
            Self::Remove => replay::remove(records).await,
        }
    }

    /// Runs `work` as a task, so that the change is finished and logged even if the visitor
    /// disconnects.
    async fn run_detached(
        self,
        work: impl Future<Output = Result<usize, ErrorResponse>> + Send + 'static,
    ) -> Result<Json<Value>, ErrorResponse> {
        let logged = async move {
            work.await.inspect(|count| tracing::warn!(target: LOG, change = ?self, count, "a visitor has changed the failure store"))
        };
        let ended = tokio::spawn(logged).await;
        let count = ended.map_err(|error| {
            ErrorResponse(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
        })??;
        Ok(Json(json!({ "count": count })))
    }
}

pub(super) async fn one(
    State(state): State<Arc<DashboardState>>,
    Path(ChangeParam { change }): Path<ChangeParam>,
    Json(at): Json<LocationParam>,
) -> Result<Json<Value>, ErrorResponse> {
    let location = at.location()?;
    let work = async move {
        let (record, _) = FailureStoreReader::find(&state.app.inner, &location)
            .await?
            .ok_or_else(ErrorResponse::gone)?;
        match change.apply(&state.app.inner, &[record]).await? {
            0 => Err(ErrorResponse(
                StatusCode::CONFLICT,
                "Somebody else is working on this message. Look again in a moment.".to_owned(),
            )),
            count => Ok(count),
        }
    };
    change.run_detached(work).await
}

pub(super) async fn all(
    State(state): State<Arc<DashboardState>>,
    Path(ChangeParam { change }): Path<ChangeParam>,
    Json(confirmed): Json<ConfirmedFilter>,
) -> Result<Json<Value>, ErrorResponse> {
    let work = async move {
        let _exclusive = state.stores.write().await;
        let app = &state.app.inner;
        let criteria = confirmed.filter.criteria(app);
        let is_meant = |record: &FailedMessage| {
            criteria.accept(record) && failed_at(record) <= confirmed.newest
        };
        let mut records = FailureStoreReader::new(app);
        let mut snapshot = Snapshot::default();
        while let Some(page) = records.next_page().await? {
            for record in page.iter().filter(|record| is_meant(record)) {
                // Check every destination first, so that the change does not fail halfway.
                if matches!(change, Change::Retry) {
                    replay::destination(app, record)?;
                }
                snapshot.add(record);
            }
        }
        if matches!(change, Change::Remove) && snapshot.len() > confirmed.total {
            let text = "Nothing was removed, since more messages have failed meanwhile. Try again, or narrow the filter.";
            return Err(ErrorResponse(StatusCode::CONFLICT, text.to_owned()));
        }
        let mut records = FailureStoreReader::new(app);
        let mut count = 0;
        let rest = async {
            while snapshot.len() > 0
                && let Some(mut page) = records.next_page().await?
            {
                page.retain(|record| is_meant(record) && snapshot.take(record));
                count += change.apply(app, &page).await?;
            }
            Ok::<(), BusError>(())
        };
        let outcome = rest.await;
        outcome.map(|()| count).map_err(|error| {
            ErrorResponse(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("It stopped after {count} messages or more: {error}"),
            )
        })
    };
    change.run_detached(work).await
}
