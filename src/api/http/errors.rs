//! The one place where errors become HTTP statuses.

use super::{TEXT, respond};
use crate::access;
use crate::api::body::{self, Body, Interrupted};
use crate::cache;
use crate::storage::blobs;
use http::{HeaderValue, Response, StatusCode, header};
use std::sync::LazyLock;

/// A request that was refused or has failed.
pub struct Failure {
    status: StatusCode,
    message: String,
    /// The value of the Allow header, if the request's method was wrong.
    allowed_methods: Option<&'static str>,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), allowed_methods: None }
    }

    pub fn wrong_method(allowed: &'static str) -> Self {
        let failure = Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("the methods here are {allowed}"));
        Self { allowed_methods: Some(allowed), ..failure }
    }

    /// Logs the failure under the label of its route, and makes the response.
    pub fn into_response(self, route: &'static str) -> Response<Body> {
        match self.status {
            StatusCode::INTERNAL_SERVER_ERROR => tracing::error!(route, error = self.message, "a request failed"),
            status => tracing::debug!(route, %status, error = self.message, "a request was refused"),
        }
        let mut response = respond(self.status, TEXT, body::whole(self.message + "\n"));
        let headers = response.headers_mut();
        if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"buildyard\""));
        }
        if let Some(methods) = self.allowed_methods {
            headers.insert(header::ALLOW, HeaderValue::from_static(methods));
        }
        response
    }
}

impl From<cache::Error> for Failure {
    fn from(error: cache::Error) -> Self {
        use cache::Error::*;
        let status = match &error {
            Invalid(_) => StatusCode::BAD_REQUEST,
            NotFound(_) | Store(blobs::Error::Damaged) => StatusCode::NOT_FOUND,
            OutOfRange { .. } => StatusCode::RANGE_NOT_SATISFIABLE,
            // Gradle takes this status as "do not store it", and carries on.
            TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Store(blobs::Error::KeyTooLong(_)) => StatusCode::URI_TOO_LONG,
            NoRoomForChunks | Store(blobs::Error::DiskFull(_) | blobs::Error::CacheFull(_)) => {
                StatusCode::INSUFFICIENT_STORAGE
            }
            Overtaken(_) => StatusCode::CONFLICT,
            Busy(_) => StatusCode::SERVICE_UNAVAILABLE,
            Incomplete(_) | BatchFull => StatusCode::BAD_REQUEST,
            Store(blobs::Error::Io(_)) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}

impl From<access::Refusal> for Failure {
    fn from(refusal: access::Refusal) -> Self {
        let status = if refusal.is_unauthenticated() { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
        Self::new(status, refusal)
    }
}

impl From<Interrupted> for Failure {
    fn from(error: Interrupted) -> Self {
        let status = match error {
            Interrupted::Stalled => StatusCode::REQUEST_TIMEOUT,
            Interrupted::Broken(_) => StatusCode::BAD_REQUEST,
        };
        Self::new(status, error)
    }
}

/// The three digits of a status, as the static text that a label of a metric must be.
pub fn status_name(status: StatusCode) -> &'static str {
    static ALL_CODES: LazyLock<String> = LazyLock::new(|| (100..1000).map(|code| code.to_string()).collect());
    let start = usize::from(status.as_u16() - 100) * 3;
    &ALL_CODES[start..start + 3]
}
