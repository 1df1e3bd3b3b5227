//! The dashboard's error response: a status, and plain text that names the cause and the fix.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::BusError;

pub(super) struct ErrorResponse(pub(super) StatusCode, pub(super) String);

impl ErrorResponse {
    pub(super) fn forbidden(why: impl Into<String>) -> Self {
        Self(StatusCode::FORBIDDEN, why.into())
    }

    pub(super) fn gone() -> Self {
        Self(StatusCode::NOT_FOUND, "This message is no longer in the failure store.".to_owned())
    }
}

impl From<BusError> for ErrorResponse {
    fn from(error: BusError) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, error.to_string())
    }
}

impl IntoResponse for ErrorResponse {
    fn into_response(self) -> Response {
        (self.0, self.1).into_response()
    }
}
