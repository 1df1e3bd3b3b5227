//! Retries or removes failed messages.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Site;
use super::failed::{At, Filter, failed_at};
use super::refusal::Refusal;
use crate::BusError;
use crate::admin::failure_store::{FailedMessage, FailureStoreReader};
use crate::admin::filter::Snapshot;
use crate::admin::replay;
use crate::bus::AppInner;

const LOG: &str = "cqrs::dashboard";

#[derive(Deserialize)]
pub(super) struct Verb {
    change: Change,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Change {
    Retry,
    Remove,
}

/// A filter with the count that the visitor has agreed to. What has failed since is never removed.
#[derive(Deserialize)]
pub(super) struct Agreed {
    filter: Filter,
    total: usize,
    newest: u64,
}

impl Change {
    async fn make(self, app: &AppInner, records: &[FailedMessage]) -> Result<usize, BusError> {
        match self {
            Self::Retry => replay::retry(app, records).await,
            Self::Remove => replay::remove(records).await,
        }
    }

    /// As a task, so that it is finished and logged even if the visitor leaves.
    async fn to_the_end(
        self,
        work: impl Future<Output = Result<usize, Refusal>> + Send + 'static,
    ) -> Result<Json<Value>, Refusal> {
        let logged = async move {
            work.await.inspect(|count| tracing::warn!(target: LOG, change = ?self, count, "a visitor has changed the failure store"))
        };
        let ended = tokio::spawn(logged).await;
        let count = ended
            .map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))??;
        Ok(Json(json!({ "count": count })))
    }
}

pub(super) async fn one(
    State(site): State<Arc<Site>>,
    Path(Verb { change }): Path<Verb>,
    Json(at): Json<At>,
) -> Result<Json<Value>, Refusal> {
    let place = at.place()?;
    let work = async move {
        let (record, _) =
            FailureStoreReader::find(&site.app.inner, &place).await?.ok_or_else(Refusal::gone)?;
        match change.make(&site.app.inner, &[record]).await? {
            0 => Err(Refusal(
                StatusCode::CONFLICT,
                "Somebody else is working on this message. Look again in a moment.".to_owned(),
            )),
            count => Ok(count),
        }
    };
    change.to_the_end(work).await
}

pub(super) async fn all(
    State(site): State<Arc<Site>>,
    Path(Verb { change }): Path<Verb>,
    Json(agreed): Json<Agreed>,
) -> Result<Json<Value>, Refusal> {
    let work = async move {
        let (app, _alone) = (&site.app.inner, site.stores.write().await);
        let criteria = agreed.filter.criteria(app);
        let is_meant =
            |record: &FailedMessage| criteria.accept(record) && failed_at(record) <= agreed.newest;
        let (mut records, mut snapshot) = (FailureStoreReader::new(app), Snapshot::default());
        while let Some(page) = records.next_page().await? {
            for record in page.iter().filter(|record| is_meant(record)) {
                // Before anything has moved, so that a message with nowhere to go does not stop it half way.
                if matches!(change, Change::Retry) {
                    replay::origin(app, record)?;
                }
                snapshot.add(record);
            }
        }
        if matches!(change, Change::Remove) && snapshot.len() > agreed.total {
            let text = "Nothing was removed, since more messages have failed meanwhile. Try again, or narrow the filter.";
            return Err(Refusal(StatusCode::CONFLICT, text.to_owned()));
        }
        let (mut records, mut count) = (FailureStoreReader::new(app), 0);
        let rest = async {
            while snapshot.len() > 0
                && let Some(mut page) = records.next_page().await?
            {
                page.retain(|record| is_meant(record) && snapshot.take(record));
                count += change.make(app, &page).await?;
            }
            Ok::<(), BusError>(())
        };
        let outcome = rest.await;
        outcome.map(|()| count).map_err(|error| {
            Refusal(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("It stopped after {count} messages or more: {error}"),
            )
        })
    };
    change.to_the_end(work).await
}
