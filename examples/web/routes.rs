//! The routes: each turns an HTTP request into a message, and each error into a status code.

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use cqrs_core::jobs::JobState;
use cqrs_core::prelude::*;
use cqrs_core::{BusError, ErrorKind, MessageId};
use serde_json::json;
use tower::timeout::error::Elapsed;
use tower::{ServiceBuilder, ServiceExt};

use crate::export::ExportOrders;
use crate::shop::{GetOrder, Order, PlaceOrder, ShopError};

pub fn router(app: App) -> Router {
    Router::new()
        .route("/orders", post(place))
        .route("/orders/{id}", get(show))
        .route("/exports", post(start_export))
        .route("/exports/{id}", get(poll_export).delete(cancel_export))
        .with_state(app)
}

async fn place(
    State(app): State<App>,
    Json(order): Json<PlaceOrder>,
) -> Result<impl IntoResponse, Problem> {
    let id = app.command_bus().dispatch(order).await?;
    Ok((
        StatusCode::CREATED,
        [(header::LOCATION, format!("/orders/{id}"))],
        Json(json!({ "id": id })),
    ))
}

/// A bus is a tower `Service`, so tower's layers fit around it.
async fn show(State(app): State<App>, Path(id): Path<i64>) -> Result<Json<Order>, Problem> {
    let queries = ServiceBuilder::new().timeout(Duration::from_secs(5)).service(app.query_bus());
    Ok(Json(queries.oneshot(GetOrder(id)).await?))
}

async fn start_export(State(app): State<App>) -> Result<impl IntoResponse, Problem> {
    let id = app.command_bus().start(ExportOrders).await?.id();
    Ok((
        StatusCode::ACCEPTED,
        [(header::LOCATION, format!("/exports/{id}"))],
        Json(json!({ "id": id })),
    ))
}

/// Answers 202 with the progress until the job has ended, and then with the file.
async fn poll_export(
    State(app): State<App>,
    Path(id): Path<MessageId>,
) -> Result<Response, Problem> {
    let job = app.command_bus().job::<ExportOrders>(id);
    let status = job.status().await?;
    Ok(match status.state() {
        JobState::Waiting | JobState::Running => {
            let percent = status.progress::<u8>().unwrap_or(0);
            (StatusCode::ACCEPTED, Json(json!({ "state": status.state(), "percent": percent })))
                .into_response()
        }
        JobState::Cancelled => {
            Problem(StatusCode::GONE, "the export was cancelled".to_owned()).into_response()
        }
        _ => ([(header::CONTENT_TYPE, "text/csv")], job.result().await?).into_response(),
    })
}

async fn cancel_export(
    State(app): State<App>,
    Path(id): Path<MessageId>,
) -> Result<StatusCode, Problem> {
    let was_open = app.command_bus().job::<ExportOrders>(id).cancel().await?;
    Ok(if was_open { StatusCode::NO_CONTENT } else { StatusCode::CONFLICT })
}

struct Problem(StatusCode, String);

impl Problem {
    /// The cause goes to the log, and not to the client.
    fn internal(status: StatusCode, cause: impl std::fmt::Debug) -> Self {
        eprintln!("a request has failed: {cause:?}");
        Self(status, "something went wrong on our side".to_owned())
    }
}

impl From<DispatchError<ShopError>> for Problem {
    fn from(error: DispatchError<ShopError>) -> Self {
        let status = match &error {
            DispatchError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            DispatchError::Refused(_) => StatusCode::FORBIDDEN,
            DispatchError::Handler(ShopError::NoSuchOrder) => StatusCode::NOT_FOUND,
            DispatchError::Handler(ShopError::SoldOut) => StatusCode::CONFLICT,
            _ if error.kind() == Some(ErrorKind::UnknownJob) => StatusCode::NOT_FOUND,
            _ if matches!(error.kind(), Some(ErrorKind::Transport | ErrorKind::Database)) => {
                return Self::internal(StatusCode::SERVICE_UNAVAILABLE, error);
            }
            _ => return Self::internal(StatusCode::INTERNAL_SERVER_ERROR, error),
        };
        Self(status, error.to_string())
    }
}

impl From<BusError> for Problem {
    fn from(error: BusError) -> Self {
        Self::from(DispatchError::<ShopError>::Bus(error))
    }
}

/// tower's layers box the error.
impl From<tower::BoxError> for Problem {
    fn from(error: tower::BoxError) -> Self {
        match error.downcast::<DispatchError<ShopError>>() {
            Ok(error) => Self::from(*error),
            Err(error) if error.is::<Elapsed>() => {
                Self::internal(StatusCode::GATEWAY_TIMEOUT, error)
            }
            Err(error) => Self::internal(StatusCode::INTERNAL_SERVER_ERROR, error),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}
