//! The one place where errors become HTTP statuses.

use super::{TEXT, respond};
use crate::access;
use crate::api::body::{self, Body, Interrupted};
use crate::cache;
use crate::storage::blobs;
use http::{HeaderValue, Response, StatusCode, header};
use std::sync::LazyLock;

pub struct Failure {
    status: StatusCode,
    message: String,
    allowed: Option<&'static str>,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), allowed: None }
    }

    pub fn wrong_method(allowed: &'static str) -> Self {
        let failure = Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("the methods here are {allowed}"));
        Self { allowed: Some(allowed), ..failure }
    }

    pub fn into_response(self, route: &'static str) -> Response<Body> {
        match self.status {
            StatusCode::INTERNAL_SERVER_ERROR => tracing::error!(route, error = self.message, "a request failed"),
            status => tracing::debug!(route, %status, error = self.message, "a request was refused"),
        }
        let mut response = respond(self.status, TEXT, body::whole(self.message + "\n"));
        if self.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"buildyard\""));
        }
        response.headers_mut().extend(self.allowed.map(|allowed| (header::ALLOW, HeaderValue::from_static(allowed))));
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
            // Gradle takes this one as "do not store it", and carries on.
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
        Self::new(if refusal.is_unauthenticated() { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN }, refusal)
    }
}

impl From<Interrupted> for Failure {
    fn from(error: Interrupted) -> Self {
        let stalled = matches!(error, Interrupted::Stalled);
        Self::new(if stalled { StatusCode::REQUEST_TIMEOUT } else { StatusCode::BAD_REQUEST }, error)
    }
}

/// The status's digits, for metrics.
pub fn name(status: StatusCode) -> &'static str {
    static ALL: LazyLock<String> = LazyLock::new(|| (100..1000).map(|code| code.to_string()).collect());
    &ALL[usize::from(status.as_u16() - 100) * 3..][..3]
}
