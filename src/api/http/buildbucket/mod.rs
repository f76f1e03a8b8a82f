//! The queue as Buildbucket's JSON API v1.
//!
//! This file finds a request's method in the table of `methods.rs` and reads its body. `input.rs` turns the request's
//! fields into a message, and `calls.rs` runs that on the queue. `discovery.rs` describes the table to clients.

mod calls;
mod discovery;
mod fields;
mod input;
mod methods;

use super::errors::Failure;
use super::{Reply, respond};
use crate::access::{Caller, Peer};
use crate::api::Api;
use crate::api::body::{self, Body, STALL_TIMEOUT};
use crate::base::memory::Reservation;
use crate::base::size::{KIB, MIB, Size};
use crate::base::text::quote;
use crate::queue::Error;
use crate::storage::log;
use calls::JsonQueue;
use http::request::Parts;
use http::{Response, StatusCode};
use http_body::Body as _;
use hyper::body::Incoming;
use input::RawFields;
use methods::Method;
use serde_json::{Value, json};
use std::sync::Arc;

const DISCOVERY_PATH: &str = "api/discovery/v1/apis/buildbucket/v1/rest";
const METHODS_PATH: &str = "api/buildbucket/v1/";

const MAX_BODY_SIZE: u64 = 16 * MIB;
/// The largest body from a caller who has no role in any bucket. It holds a full batch of heartbeats.
const MAX_BODY_SIZE_WITHOUT_ROLE: u64 = 128 * KIB;
/// The memory that is reserved for each byte of a body, for the body itself and what is parsed from it.
const MEMORY_PER_BODY_BYTE: u64 = 3;

/// Answers a request. `path` is what follows `/_ah/`.
pub async fn serve(
    api: &Api,
    caller: &Arc<Caller>,
    peer: &Peer,
    path: &str,
    head: &Parts,
    body: &mut Incoming,
) -> Reply {
    if path == DISCOVERY_PATH && head.method.is_safe() {
        return Ok(json_response(StatusCode::OK, &discovery::document(&origin(head, peer))));
    }

    // Google's clients send a GET with a long query as a POST of a form.
    let verb_override = if head.method == http::Method::POST { header(head, "x-http-method-override") } else { None };
    let verb = verb_override.unwrap_or(head.method.as_str());
    let Some(found) = path.strip_prefix(METHODS_PATH).and_then(|path| Method::find(verb, path)) else {
        let message = format!("the queue has no method for {} at {}", quote(verb), quote(path));
        return Ok(error_response(StatusCode::NOT_FOUND, message));
    };

    let limit = if api.queue.buckets.has_any_role(caller) { BodyLimit::WithRole } else { BodyLimit::WithoutRole };
    let Some(body) = read_body(api, limit, head, body).await? else { return Ok(limit.refusal()) };
    let query = head.uri.query().unwrap_or_default().as_bytes();
    let raw_fields = if verb_override == Some("GET") {
        RawFields { json: &[], query, form: &body.data }
    } else {
        RawFields { json: &body.data, query, form: &[] }
    };
    let outcome = match input::gather_fields(&found, &raw_fields) {
        Ok(fields) => JsonQueue { queue: &api.queue, caller }.call(found.method.name, fields).await,
        Err(error) => Err(error),
    };
    match outcome {
        Ok(response) => Ok(json_response(StatusCode::OK, &response)),
        Err(error) => Ok(queue_error_response(error)),
    }
}

fn header<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}

/// The scheme, host and port under which the client has reached us, perhaps through a proxy.
fn origin(head: &Parts, peer: &Peer) -> String {
    let uses_tls = matches!(peer, Peer::Tls(_)) || header(head, "x-forwarded-proto") == Some("https");
    let scheme = if uses_tls { "https" } else { "http" };
    let host = match head.uri.authority() {
        Some(authority) => authority.as_str(),
        None => header(head, "host").unwrap_or("localhost"),
    };
    format!("{scheme}://{host}")
}

/// How large a body may be, which depends on whether its caller has a role in some bucket.
#[derive(Clone, Copy)]
enum BodyLimit {
    WithRole,
    WithoutRole,
}

impl BodyLimit {
    fn max_size(self) -> u64 {
        match self {
            Self::WithRole => MAX_BODY_SIZE,
            Self::WithoutRole => MAX_BODY_SIZE_WITHOUT_ROLE,
        }
    }

    /// The response to a body that is larger.
    fn refusal(self) -> Response<Body> {
        match self {
            Self::WithRole => {
                let message = format!("the request is larger than {}", Size(MAX_BODY_SIZE));
                error_response(StatusCode::PAYLOAD_TOO_LARGE, message)
            }
            Self::WithoutRole => {
                error_response(StatusCode::FORBIDDEN, "a request of this size needs a role in some bucket")
            }
        }
    }
}

/// A request's whole body, and the part of the memory budget that it takes.
struct BufferedBody {
    data: Vec<u8>,
    _memory: Reservation,
}

/// Reads a request's body. Returns `None` if it is over the limit.
async fn read_body(
    api: &Api,
    limit: BodyLimit,
    head: &Parts,
    body: &mut Incoming,
) -> Result<Option<BufferedBody>, Failure> {
    let max_size = limit.max_size();
    let declared_size = header(head, "content-length").and_then(|length| length.parse().ok());
    let expected_size = if body.is_end_stream() { 0 } else { declared_size.unwrap_or(max_size) };
    if expected_size > max_size {
        return Ok(None);
    }
    let memory = match limit {
        BodyLimit::WithRole => {
            let reserved = api.memory.reserve(MEMORY_PER_BODY_BYTE * expected_size).await;
            reserved.map_err(|busy| Failure::new(StatusCode::SERVICE_UNAVAILABLE, busy))?
        }
        // Such a caller has no claim on the memory budget.
        BodyLimit::WithoutRole => Reservation::default(),
    };
    let mut data = Vec::new();
    while let Some(piece) = body::next_data(body, Some(STALL_TIMEOUT)).await? {
        data.extend_from_slice(&piece);
        if data.len() as u64 > max_size {
            return Ok(None);
        }
    }
    Ok(Some(BufferedBody { data, _memory: memory }))
}

/// The response to an error of the queue. Buildbucket reports most of them in the body of a successful response.
fn queue_error_response(error: Error) -> Response<Body> {
    match error {
        Error::Forbidden(_) | Error::Refused(_) => error_response(StatusCode::FORBIDDEN, error),
        Error::NoBucket(_) => error_response(StatusCode::NOT_FOUND, error),
        Error::Store(error @ log::Error::DiskFull(_)) => error_response(StatusCode::INSUFFICIENT_STORAGE, error),
        Error::Store(error @ (log::Error::Unavailable(_) | log::Error::Closed)) => {
            error_response(StatusCode::SERVICE_UNAVAILABLE, error)
        }
        Error::Store(error) => error_response(StatusCode::INTERNAL_SERVER_ERROR, error),
        _ => json_response(StatusCode::OK, &json!({ "error": error.to_item() })),
    }
}

/// An HTTP error in the form that Google's APIs use, so that their clients show the message.
fn error_response(status: StatusCode, message: impl ToString) -> Response<Body> {
    json_response(status, &json!({ "error": { "code": status.as_u16(), "message": message.to_string() } }))
}

fn json_response(status: StatusCode, value: &Value) -> Response<Body> {
    respond(status, "application/json; charset=utf-8", body::whole(value.to_string()))
}
