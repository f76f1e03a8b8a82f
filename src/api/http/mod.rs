//! The HTTP routes. docs/http.md lists them.

mod buildbucket;
mod cache;
mod errors;
#[cfg(test)]
mod fuzz;
mod webdav;

pub use cache::get as get_item;
pub use errors::name as status_name;

use super::body::{self, Body};
use super::{Api, metrics};
use crate::access::{Caller, Need, Peer};
use crate::base::text::quote;
use crate::cache::{ActionKey, Hash, Instance, Item};
use errors::Failure;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use std::sync::Arc;
use std::time::Instant;

/// First segments that belong to other routes, and so begin no instance name.
const RESERVED: [&str; 5] = ["kv", "_ah", "metrics", "invocations", "ui"];

type Reply = Result<Response<Body>, Failure>;

enum Route {
    Metrics,
    Blob(Hash),
    Action(ActionKey),
    /// The decoded path below `/kv/`.
    Value(Vec<u8>),
    /// The path below `/_ah/`.
    Queue(String),
}

impl Route {
    fn parse(path: &str) -> Result<Self, Failure> {
        let unknown = || {
            Failure::new(
                StatusCode::NOT_FOUND,
                format!(
                    "there is nothing at {}; the cache is at /[INSTANCE/]cas/HASH, /[INSTANCE/]ac/HASH and /kv/NAME",
                    quote(path)
                ),
            )
        };
        let path = path.trim_start_matches('/');
        match path.split_once('/').unwrap_or((path, "")) {
            ("metrics", "") => return Ok(Self::Metrics),
            ("kv", name) => return Ok(Self::Value(percent_decode_str(name).collect())),
            ("_ah", rest) => return Ok(Self::Queue(rest.into())),
            (first, _) if RESERVED.contains(&first) => return Err(unknown()),
            _ => {}
        }
        let (rest, hash) = path.rsplit_once('/').ok_or_else(unknown)?;
        let (instance, kind) = rest.rsplit_once('/').unwrap_or(("", rest));
        if kind != "cas" && kind != "ac" {
            return Err(unknown());
        }
        let instance = percent_decode_str(instance).decode_utf8();
        let instance = instance.map_err(|_| Failure::new(StatusCode::BAD_REQUEST, "the instance name is not UTF-8"))?;
        let (instance, hash) = (Instance::parse(&instance)?, Hash::parse(None, hash)?);
        Ok(if kind == "cas" { Self::Blob(hash) } else { Self::Action(ActionKey { instance, hash, size: None }) })
    }

    /// For metrics.
    fn label(&self, method: &Method) -> &'static str {
        let [read, write] = match self {
            Self::Metrics => ["GET /metrics"; 2],
            Self::Blob(_) => ["GET /cas", "PUT /cas"],
            Self::Action(_) => ["GET /ac", "PUT /ac"],
            Self::Value(_) => ["GET /kv", "PUT /kv"],
            Self::Queue(_) => ["GET /_ah", "PUT /_ah"],
        };
        if only_reads(method) { read } else { write }
    }

    fn need(&self, method: &Method) -> Need {
        match (self, only_reads(method)) {
            (Self::Metrics, _) | (Self::Action(_) | Self::Value(_), true) => Need::Read,
            (Self::Action(_) | Self::Value(_), false) => Need::Write,
            (Self::Blob(_), true) => Need::ReadBlobs,
            (Self::Blob(_), false) => Need::WriteBlobs,
            (Self::Queue(_), _) => Need::BucketRole,
        }
    }
}

fn only_reads(method: &Method) -> bool {
    method.is_safe() || method == "PROPFIND"
}

pub async fn serve(api: Arc<Api>, request: Request<Incoming>, peer: Peer) -> Response<Body> {
    let (began, route) = (Instant::now(), Route::parse(request.uri().path()));
    let label = route.as_ref().map_or("unknown", |route| route.label(request.method()));
    let admitted = route.and_then(|route| Ok((api.admit(&request, &peer, route.need(request.method()))?, route)));
    let (head, mut body) = request.into_parts();
    let reply = async {
        let (caller, route) = admitted?;
        dispatch(&api, route, &caller, &peer, &head, &mut body).await
    };
    let reply = reply.await;
    let mut response = reply.unwrap_or_else(|failure| failure.into_response(label));
    if !head.headers.contains_key(header::EXPECT) {
        discard(body);
    }
    api.metrics.count_request(label, errors::name(response.status()), began);
    // Stored content is the clients' own, and must never run as a page.
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub fn unavailable(why: String) -> Response<Body> {
    Failure::new(StatusCode::SERVICE_UNAVAILABLE, why).into_response("unknown")
}

/// Reads what is left of a request for a while. Closing the connection on a client that is still sending would show
/// it a reset in place of our reply.
fn discard(mut body: Incoming) {
    const PATIENCE: std::time::Duration = std::time::Duration::from_secs(10);
    if !http_body::Body::is_end_stream(&body) {
        let drain = async move { while let Ok(Some(_)) = body::next_data(&mut body, None).await {} };
        tokio::spawn(tokio::time::timeout(PATIENCE, drain));
    }
}

async fn dispatch(
    api: &Api,
    route: Route,
    caller: &Arc<Caller>,
    peer: &Peer,
    head: &http::request::Parts,
    body: &mut Incoming,
) -> Reply {
    match (route, head.method.as_str()) {
        (Route::Metrics, "GET" | "HEAD") => {
            let text = api
                .render_metrics(caller)
                .await
                .map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
            Ok(respond(StatusCode::OK, metrics::CONTENT_TYPE, body::whole(text)))
        }
        (Route::Blob(hash), "GET" | "HEAD") => cache::get(api, Item::UnsizedBlob(hash), head).await,
        (Route::Blob(hash), "PUT") => cache::put_blob(api, hash, head, body).await,
        (Route::Action(action), "GET" | "HEAD") => cache::get_result(api, &action).await,
        (Route::Action(action), "PUT") => cache::put_result(api, &action, caller, head, body).await,
        (Route::Queue(path), _) => buildbucket::serve(api, caller, peer, &path, head, body).await,
        (Route::Value(name), _) => webdav::serve(api, name, head, body).await,
        (Route::Blob(_) | Route::Action(_), _) => Err(Failure::wrong_method("GET, HEAD, PUT")),
        (Route::Metrics, _) => Err(Failure::wrong_method("GET, HEAD")),
    }
}

pub const TEXT: &str = "text/plain; charset=utf-8";
const BINARY: &str = "application/octet-stream";

pub fn respond(status: StatusCode, content_type: &'static str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn empty(status: StatusCode) -> Response<Body> {
    respond(status, TEXT, body::whole(""))
}
