//! Lists failed or waiting messages in short slices, so that the page can show the first matches of a
//! search while it asks for more.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::ErrorResponse;
use super::message::Place;
use crate::admin::messages::filter::Criteria;
use crate::admin::messages::reader::{Cursor, Reader};
use crate::admin::messages::store::{Store, StoredMessage};
use crate::admin::messages::{view, waiting};
use crate::bus::AppInner;
use crate::message::text::{MAX_NAME_BYTES, clip};

const PAGE_LENGTH: usize = 25;

/// How long one request reads.
const SLICE_TIME: Duration = Duration::from_millis(250);

/// How long a store may keep the others waiting. Its reading goes on, for a later request to use.
pub(super) const STORE_TIMEOUT: Duration = Duration::from_secs(3);

// Longer texts are clipped in the list.
const MAX_ERROR_BYTES: usize = 300;
const MAX_PREVIEW_BYTES: usize = 200;

/// Where a request goes on with a listing.
#[derive(Deserialize)]
pub(super) struct Slice {
    /// The `next` of an earlier answer.
    after: Option<String>,
    /// The stores that could not be read for the earlier slices, as a JSON array.
    skip: Option<String>,
    /// How many rows the page still lacks.
    want: Option<usize>,
}

impl Slice {
    pub(super) fn reader(
        &self,
        app: &AppInner,
        criteria: &Criteria,
        mut stores: Vec<Arc<Store>>,
    ) -> Result<Reader, ErrorResponse> {
        let damaged = |_| ErrorResponse::bad_request("This link is damaged. Open the list again.");
        let after: Cursor =
            serde_json::from_str(self.after.as_deref().unwrap_or("{}")).map_err(damaged)?;
        let skip: Vec<String> =
            serde_json::from_str(self.skip.as_deref().unwrap_or("[]")).map_err(damaged)?;
        stores.retain(|store| !skip.contains(&store.key));
        Ok(criteria.reader(app, stores).after(&after).polling().within(SLICE_TIME, STORE_TIMEOUT))
    }

    /// The next rows that match.
    pub(super) async fn page(
        &self,
        app: &AppInner,
        criteria: &Criteria,
        stores: Vec<Arc<Store>>,
    ) -> Result<Value, ErrorResponse> {
        let mut reader = self.reader(app, criteria, stores)?;
        let (mut rows, mut read) = (Vec::new(), 0);
        while rows.len() < self.want.unwrap_or(PAGE_LENGTH).clamp(1, PAGE_LENGTH)
            && let Some(message) = reader.next().await
        {
            read += 1;
            rows.extend(criteria.accepts(app, &message).then(|| row(app, criteria, &message)));
        }
        Ok(with_progress(json!({ "rows": rows }), &reader, read))
    }
}

/// Adds to an answer how many messages were read for it, and how to go on.
pub(super) fn with_progress(mut answer: Value, reader: &Reader, read: usize) -> Value {
    answer["read"] = read.into();
    answer["next"] = json!(reader.cursor().map(|cursor| json!(cursor).to_string()));
    answer["unread"] = json!(reader.gaps());
    answer
}

fn row(app: &AppInner, criteria: &Criteria, message: &StoredMessage) -> Value {
    let last = message.last_error();
    json!({
        "place": Place::of(message),
        "name": clip(message.name(), MAX_NAME_BYTES),
        "transport": clip(message.origin(), MAX_NAME_BYTES),
        "preview": view::preview(app, message, MAX_PREVIEW_BYTES),
        "hits": criteria.search.hits(app, message),
        "attempts": message.history.attempts,
        "replays": message.history.replays,
        "failed_at": last.map(|error| view::date(error.at)),
        "error": last.map(|error| clip(&error.causes.join(": "), MAX_ERROR_BYTES)),
        "time": message.entry.time,
        "obstacle": message.entry.obstacle,
        "is_changeable": waiting::is_changeable(message),
    })
}
