//! The dashboard's error response: a status, and plain text that names the cause and the fix.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::{BusError, ErrorKind};

pub(crate) struct ErrorResponse(pub(crate) StatusCode, pub(crate) String);

impl ErrorResponse {
    pub(crate) fn forbidden(why: impl Into<String>) -> Self {
        Self(StatusCode::FORBIDDEN, why.into())
    }

    pub(super) fn bad_request(why: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, why.into())
    }

    pub(super) fn not_found(why: impl Into<String>) -> Self {
        Self(StatusCode::NOT_FOUND, why.into())
    }

    /// For a change that no longer fits the state of its subject.
    pub(super) fn conflict(why: impl Into<String>) -> Self {
        Self(StatusCode::CONFLICT, why.into())
    }
}

impl From<BusError> for ErrorResponse {
    fn from(error: BusError) -> Self {
        let status = match error.kind() {
            ErrorKind::UnknownJob => StatusCode::NOT_FOUND,
            ErrorKind::Routing | ErrorKind::Misuse => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for ErrorResponse {
    fn into_response(self) -> Response {
        (self.0, self.1).into_response()
    }
}
