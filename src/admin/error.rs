//! The error responses of the admin API.

use axum::Json;
use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::server::provisioning::ProvisioningError;

/// The query parameters of a request, or the reason why they cannot be parsed.
pub type QueryResult<T> = Result<Query<T>, QueryRejection>;
/// The path parameters of a request, or the reason why they cannot be parsed.
pub type PathResult<T> = Result<Path<T>, PathRejection>;
/// The JSON body of a request, or the reason why the body cannot be parsed.
pub type BodyResult<T> = Result<Json<T>, JsonRejection>;
/// The JSON body of a successful response, or the error to respond with.
pub type JsonResult<T> = Result<Json<T>, ApiError>;

/// An HTTP status, and the message for the body of the response.
pub struct ApiError(StatusCode, String);

#[derive(Serialize, ToSchema)]
pub struct Problem {
    /// The cause, in plain words.
    error: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self(status, message.to_string())
    }

    pub fn internal() -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "an internal error")
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(Problem { error: self.1 })).into_response()
    }
}

impl From<ProvisioningError> for ApiError {
    fn from(error: ProvisioningError) -> Self {
        let status = match error {
            ProvisioningError::File(_) | ProvisioningError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ProvisioningError::Conflict(_) => StatusCode::CONFLICT,
            ProvisioningError::Unknown(..) | ProvisioningError::NoDevice(..) => StatusCode::NOT_FOUND,
            ProvisioningError::Store(_) => StatusCode::INSUFFICIENT_STORAGE,
        };
        Self::new(status, error)
    }
}

macro_rules! from_rejection {
    ($($rejection:ty),*) => {$(
        impl From<$rejection> for ApiError {
            fn from(rejection: $rejection) -> Self {
                Self(rejection.status(), rejection.body_text())
            }
        }
    )*};
}

from_rejection!(JsonRejection, PathRejection, QueryRejection);

pub async fn no_such_route() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "there is no such route: /openapi.json lists them")
}

pub async fn no_such_method() -> ApiError {
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method: /openapi.json lists them")
}
