//! The pages, which docs/builds.md lists. They are rendered here, with all text escaped by the template macro.
//!
//! A page reads its parameters, asks a typed question of [`crate::insight`] or of a domain, and renders the answer. It
//! computes no figure of its own, so that commands and RPCs can give the same ones.
//!
//! - This file admits the caller and, in [`route`], finds the page. `sessions` signs people in and out.
//! - `request` is what a page gets, `layout` the [`Page`] that it returns, and `response` makes HTTP of that.
//! - `link`, `format`, `widgets` and `charts` are what pages are made of. `assets` has their style and script.
//! - Each other file is one page, or a few that belong together.

mod action;
mod assets;
mod blobs;
mod builds;
mod charts;
mod directories;
mod format;
mod invocation;
mod layout;
mod link;
mod partitions;
mod queue;
mod request;
mod response;
mod sessions;
mod setup;
mod sql;
mod system;
mod trends;
mod widgets;

pub use sessions::Sessions;

use super::Api;
use super::body::Body;
use crate::access::{Need, Peer, Refusal};
use crate::base::text::quote;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use layout::Page;
use percent_encoding::percent_decode_str;
use request::{PageRequest, Transport};
use response::{PageReply, PageResult};
use std::sync::Arc;
use std::time::Instant;
use tonic::Status;

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Whether a request for this path goes to the pages, and not to the HTTP cache or another route.
pub fn has(path: &str) -> bool {
    let first_segment = path.trim_start_matches('/').split('/').next();
    matches!(first_segment, None | Some("" | "ui" | "invocations"))
}

/// Answers a request for a page, counts it, and adds the headers that keep browsers safe.
pub async fn serve(api: Arc<Api>, request: Request<Incoming>, peer: Peer) -> Response<Body> {
    let began = Instant::now();
    let mut response = admit_and_answer(&api, request, &peer).await;
    api.metrics.count_request("GET /ui", super::http::status_name(response.status()), began);
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

async fn admit_and_answer(api: &Arc<Api>, request: Request<Incoming>, peer: &Peer) -> Response<Body> {
    let admitted = api.admit(&request, peer, Need::Read);
    // Even what needs no permission is refused to other sites' pages.
    if let Err(refusal @ Refusal::Browser(_)) = admitted {
        return response::error_page(&refusal.into());
    }
    let signed_in = api.sessions.find(request.headers());
    let transport = Transport::of(peer);
    let (head, mut body) = request.into_parts();
    let segments = path_segments(head.uri.path());
    let path: Vec<_> = segments.iter().map(String::as_str).collect();

    // These need no permission.
    match (&head.method, &path[..]) {
        (&Method::POST, ["ui", "sign-in"]) => return sessions::sign_in(api, &head, &mut body, transport).await,
        (&Method::POST, ["ui", "sign-out"]) => return api.sessions.sign_out(&head.headers),
        (&Method::GET | &Method::HEAD, ["ui", "sign-in"]) => return sessions::sign_in_page(),
        (&Method::GET | &Method::HEAD, ["ui", name]) if let Some(asset) = assets::serve(name) => return asset,
        (&Method::GET | &Method::HEAD, _) => {}
        _ => return response::method_not_allowed(),
    }

    let caller = match (&signed_in, admitted) {
        (Some(caller), _) => caller.clone(),
        (None, Ok(caller)) => caller,
        (None, Err(refusal)) => return sessions::refusal_page(&head.uri, &refusal),
    };
    let request = PageRequest::new(api.clone(), caller, head, transport);
    match route(&request, &path).await {
        Ok(PageReply::Page(page)) => {
            let signed_in_as = signed_in.as_ref().map(|caller| caller.name.as_str());
            response::html(StatusCode::OK, page.render(signed_in_as))
        }
        Ok(PageReply::Response(response)) => response,
        Err(status) => response::error_page(&status),
    }
}

/// The decoded segments of a path, without empty ones.
fn path_segments(path: &str) -> Vec<String> {
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy().into_owned()).collect()
}

/// The table of pages. Whoever gets here has the permission `read`.
async fn route(request: &PageRequest, path: &[&str]) -> PageResult {
    match path {
        [] | ["ui" | "invocations"] | ["ui", "builds"] => builds::list_page(request).await,
        ["invocations", id] => invocation::page(request, id, "").await,
        ["invocations", id, tab] => invocation::page(request, id, tab).await,
        ["ui", "executions", id] => action::execution_page(request, id).await,
        ["ui", "actions", digest @ ..] => action::cached_action_page(request, &digest.join("/")).await,
        ["ui", "trees", digest @ ..] => directories::directory_page(request, &digest.join("/")).await,
        ["ui", "outputs", digest @ ..] => directories::output_tree_page(request, &digest.join("/")).await,
        ["ui", "text", digest @ ..] => blobs::text_page(request, &digest.join("/")).await,
        ["ui", "blobs", digest @ ..] => blobs::download(request, &digest.join("/")).await,
        ["ui", "trends"] => trends::page(request).await,
        ["ui", "queue"] => queue::list_page(request).await,
        ["ui", "queue", id] => queue::build_page(request, id).await,
        ["ui", "partitions"] => partitions::catalog_page(request).await,
        ["ui", "partitions", "events"] => partitions::events_page(request).await,
        ["ui", "partitions", "requests", id] => partitions::build_request_page(request, id).await,
        ["ui", "system"] => system::page(request).await,
        ["ui", "sql"] => sql::console_page(request).await,
        ["ui", "setup"] => setup::page(request),
        _ => Err(Status::not_found(format!("there is no page at {}", quote(request.head.uri.path())))),
    }
}
