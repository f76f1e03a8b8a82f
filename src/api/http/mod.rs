//! The HTTP API, which docs/http.md describes.
//!
//! `route.rs` parses a path and names its permission. This file admits the caller and passes the request on to
//! `cache.rs`, `webdav.rs` or `buildbucket`. `errors.rs` turns their errors into responses.

mod buildbucket;
mod cache;
mod errors;
#[cfg(test)]
mod fuzz;
mod route;
mod webdav;

pub use cache::get as get_item;
pub use errors::status_name;

use super::body::{self, Body};
use super::{Api, metrics};
use crate::access::{Caller, Peer};
use crate::base::background::detach;
use crate::cache::Item;
use errors::Failure;
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body::Body as _;
use hyper::body::Incoming;
use route::Route;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const TEXT: &str = "text/plain; charset=utf-8";
const BINARY: &str = "application/octet-stream";
/// How long the unread rest of a request is read and thrown away.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(10);

type Reply = Result<Response<Body>, Failure>;

/// A request whose caller has its route's permission.
struct Admitted {
    route: Route,
    caller: Arc<Caller>,
}

/// Answers a request by its route, and counts it in the metrics.
pub async fn serve(api: Arc<Api>, request: Request<Incoming>, peer: Peer) -> Response<Body> {
    let began = Instant::now();
    let route = Route::parse(request.uri().path());
    let label = route.as_ref().map_or("unknown", |route| route.label(request.method()));
    let admitted = route.and_then(|route| admit(&api, route, &request, &peer));
    let (head, mut body) = request.into_parts();
    let reply = match admitted {
        Ok(admitted) => dispatch(&api, admitted, &peer, &head, &mut body).await,
        Err(failure) => Err(failure),
    };
    let mut response = reply.unwrap_or_else(|failure| failure.into_response(label));
    // Reading on would tell a client that waits for "100 Continue" to send its body.
    if !head.headers.contains_key(header::EXPECT) {
        discard(body);
    }
    api.metrics.count_request(label, status_name(response.status()), began);
    // Stored content is the clients' own, and must never run as a page.
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// The response that turns a request away for now, for the reason `why`.
pub fn unavailable(why: String) -> Response<Body> {
    Failure::new(StatusCode::SERVICE_UNAVAILABLE, why).into_response("unknown")
}

fn admit(api: &Api, route: Route, request: &Request<Incoming>, peer: &Peer) -> Result<Admitted, Failure> {
    let caller = api.admit(request, peer, route.need(request.method()))?;
    Ok(Admitted { route, caller })
}

async fn dispatch(api: &Api, admitted: Admitted, peer: &Peer, head: &Parts, body: &mut Incoming) -> Reply {
    let Admitted { route, caller } = admitted;
    match (route, head.method.as_str()) {
        (Route::Metrics, "GET" | "HEAD") => get_metrics(api, &caller).await,
        (Route::Metrics, _) => Err(Failure::wrong_method("GET, HEAD")),
        (Route::Blob(hash), "GET" | "HEAD") => cache::get(api, Item::UnsizedBlob(hash), head).await,
        (Route::Blob(hash), "PUT") => cache::put_blob(api, hash, head, body).await,
        (Route::Action(action), "GET" | "HEAD") => cache::get_result(api, &action).await,
        (Route::Action(action), "PUT") => cache::put_result(api, &action, &caller, head, body).await,
        (Route::Blob(_) | Route::Action(_), _) => Err(Failure::wrong_method("GET, HEAD, PUT")),
        (Route::Value(name), _) => webdav::serve(api, name, head, body).await,
        (Route::Queue(path), _) => buildbucket::serve(api, &caller, peer, &path, head, body).await,
    }
}

async fn get_metrics(api: &Api, caller: &Caller) -> Reply {
    match api.render_metrics(caller).await {
        Ok(text) => Ok(respond(StatusCode::OK, metrics::CONTENT_TYPE, body::whole(text))),
        Err(error) => Err(Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error)),
    }
}

/// Reads what is left of a request for a while. Closing the connection on a client that is still sending would show
/// it a reset in place of our reply.
fn discard(mut body: Incoming) {
    if body.is_end_stream() {
        return;
    }
    let drain = async move { while let Ok(Some(_)) = body::next_data(&mut body, None).await {} };
    detach(tokio::time::timeout(DISCARD_TIMEOUT, drain));
}

pub fn respond(status: StatusCode, content_type: &'static str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn empty_response(status: StatusCode) -> Response<Body> {
    respond(status, TEXT, body::whole(""))
}
