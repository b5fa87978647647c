//! The admin port's answers with a 4xx or 5xx status.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use firesteel_admin::ErrorBody;
use firesteel_cluster::ProposeError;

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    /// The same request may succeed later.
    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    /// The request is well formed, and the cluster's state does not allow it.
    pub fn rejected(message: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, message)
    }
}

impl From<ProposeError> for Refusal {
    fn from(error: ProposeError) -> Self {
        match error {
            ProposeError::Rejected(_) => Self::rejected(error),
            ProposeError::Unavailable(_) => Self::unavailable(error),
        }
    }
}

impl From<firesteel_grid::Error> for Refusal {
    fn from(error: firesteel_grid::Error) -> Self {
        match error {
            firesteel_grid::Error::NoQuorum(_) | firesteel_grid::Error::NoAnswer(_) => Self::unavailable(error),
            _ => Self::rejected(error),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(ErrorBody { error: self.message })).into_response()
    }
}
