//! The pages: rendered here, with all text escaped by the template macro. docs/builds.md lists them.

mod action;
mod blobs;
mod builds;
mod charts;
mod invocation;
mod layout;
mod partitions;
mod queue;
mod sessions;
mod show;
mod sql;
mod system;
mod trends;

use super::Api;
use super::body::{self, Body};
use crate::access::{Caller, Need, Peer, Refusal};
use crate::base::text::quote;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use layout::Page;
use maud::html;
use percent_encoding::percent_decode_str;
use show::Link;
use std::sync::Arc;
use tonic::{Code, Status};

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const HTML: &str = "text/html; charset=utf-8";
const ASSETS: [(&str, &str, &str); 3] = [
    ("style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("live.js", "text/javascript; charset=utf-8", include_str!("assets/live.js")),
    ("icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

/// What the pages keep between requests.
#[derive(Default)]
pub struct Pages {
    sessions: sessions::Sessions,
    trends: trends::Memo,
}

/// One request for a page, from someone who may read.
struct Visit {
    api: Arc<Api>,
    caller: Arc<Caller>,
    head: Parts,
    query: Vec<(String, String)>,
    is_tls: bool,
}

impl Visit {
    /// Empty if it is not given.
    fn parameter(&self, name: &str) -> &str {
        self.query.iter().find(|(given, _)| given == name).map_or("", |(_, value)| value)
    }

    /// 0 unless it is a number.
    fn number(&self, name: &str) -> u64 {
        self.parameter(name).parse::<i64>().unwrap_or(0).max(0) as u64
    }

    /// This very page, with one parameter changed.
    fn changing(&self, name: &str, value: impl ToString) -> Link {
        let others = self.query.iter().filter(|(given, _)| given != name);
        others.fold(Link::encoded(self.head.uri.path()), |link, (name, value)| link.with(name, value)).with(name, value)
    }
}

enum Answer {
    Page(Page),
    Other(Response<Body>),
}

impl From<Page> for Answer {
    fn from(page: Page) -> Self {
        Self::Page(page)
    }
}

/// The domains' errors have their codes for gRPC already.
type Shown = Result<Answer, Status>;

/// Whether a path is one of ours.
pub fn has(path: &str) -> bool {
    matches!(path.trim_start_matches('/').split('/').next(), Some("ui" | "invocations"))
        || path.bytes().all(|byte| byte == b'/')
}

fn respond(status: StatusCode, content_type: &'static str, content: impl Into<bytes::Bytes>) -> Response<Body> {
    super::http::respond(status, content_type, body::whole(content))
}

fn redirect(place: &str) -> Response<Body> {
    let mut response = respond(StatusCode::SEE_OTHER, HTML, "");
    response.headers_mut().extend(HeaderValue::from_str(place).ok().map(|place| (header::LOCATION, place)));
    response
}

pub async fn serve(api: Arc<Api>, request: Request<Incoming>, peer: Peer) -> Response<Body> {
    let began = std::time::Instant::now();
    let mut response = answer(&api, request, &peer).await;
    api.metrics.count_request("GET /ui", super::http::status_name(response.status()), began);
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

async fn answer(api: &Arc<Api>, request: Request<Incoming>, peer: &Peer) -> Response<Body> {
    // Even what needs no permission is not for other sites' pages.
    let admitted = api.admit(&request, peer, Need::Read);
    if let Err(refusal @ Refusal::Browser(_)) = admitted {
        return failure(&refusal.into());
    }
    let session = api.pages.sessions.find(request.headers());
    let (is_signed_in, is_tls) = (session.is_some(), matches!(peer, Peer::Tls(_)));
    let caller = session.map_or(admitted, Ok);
    let (head, mut body) = request.into_parts();
    let query =
        url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned().collect::<Vec<_>>();
    let path = head.uri.path().split('/').filter(|part| !part.is_empty());
    let path: Vec<_> = path.map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned()).collect();
    let path: Vec<_> = path.iter().map(String::as_str).collect();
    let caller = match (&path[..], caller) {
        (["ui", "sign-in"], _) if head.method == Method::POST => {
            return sessions::sign_in(api, &head, &mut body, is_tls).await;
        }
        (["ui", "sign-out"], _) if head.method == Method::POST => return api.pages.sessions.sign_out(&head),
        _ if !matches!(head.method, Method::GET | Method::HEAD) => {
            let mut response =
                respond(StatusCode::METHOD_NOT_ALLOWED, super::http::TEXT, "the methods here are GET, HEAD\n");
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        (["ui", name], _) if let Some((_, kind, content)) = ASSETS.iter().find(|(known, ..)| known == name) => {
            let mut response = respond(StatusCode::OK, kind, *content);
            response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("max-age=600"));
            return response;
        }
        (["ui", "sign-in"], _) => return sessions::form(StatusCode::OK, "/ui/builds", ""),
        (_, Ok(caller)) => caller,
        (_, Err(refusal)) => {
            let status = if refusal.is_unauthenticated() { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
            return sessions::form(
                status,
                head.uri.path_and_query().map_or("/", |it| it.as_str()),
                &refusal.to_string(),
            );
        }
    };
    let visit = Visit { api: api.clone(), caller, head, query, is_tls };
    match route(&visit, &path).await {
        Ok(Answer::Page(page)) => {
            respond(StatusCode::OK, HTML, page.render(is_signed_in.then_some(&visit.caller.name)))
        }
        Ok(Answer::Other(response)) => response,
        Err(status) => failure(&status),
    }
}

async fn route(visit: &Visit, path: &[&str]) -> Shown {
    match path {
        [] | ["ui" | "invocations"] | ["ui", "builds"] => builds::list(visit).await,
        ["invocations", id] => invocation::show(visit, id, "").await,
        ["invocations", id, tab] => invocation::show(visit, id, tab).await,
        ["ui", "executions", id] => action::execution(visit, id).await,
        ["ui", "actions", digest @ ..] => action::cached(visit, &digest.join("/")).await,
        ["ui", "trees", digest @ ..] => blobs::folder(visit, &digest.join("/")).await,
        ["ui", "outputs", digest @ ..] => blobs::output_tree(visit, &digest.join("/")).await,
        ["ui", "text", digest @ ..] => blobs::text(visit, &digest.join("/")).await,
        ["ui", "blobs", digest @ ..] => blobs::download(visit, &digest.join("/")).await,
        ["ui", "trends"] => trends::show(visit).await,
        ["ui", "queue"] => queue::list(visit).await,
        ["ui", "queue", id] => queue::build(visit, id).await,
        ["ui", "partitions"] => partitions::catalog(visit).await,
        ["ui", "partitions", "events"] => partitions::events(visit).await,
        ["ui", "partitions", "requests", id] => partitions::request(visit, id).await,
        ["ui", "system"] => system::show(visit).await,
        ["ui", "sql"] => sql::console(visit).await,
        ["ui", "setup"] => Ok(Page::new("Set up", "", html! { h1 { "Set up" } (builds::setup_lines(visit)) }).into()),
        _ => Err(Status::not_found(format!("there is no page at {}", quote(visit.head.uri.path())))),
    }
}

fn failure(error: &Status) -> Response<Body> {
    let (status, title) = match error.code() {
        Code::NotFound => (StatusCode::NOT_FOUND, "Not found"),
        Code::InvalidArgument | Code::OutOfRange => (StatusCode::BAD_REQUEST, "That cannot be shown"),
        Code::PermissionDenied | Code::Unauthenticated => (StatusCode::FORBIDDEN, "Not allowed"),
        Code::Unavailable | Code::ResourceExhausted | Code::DeadlineExceeded => {
            (StatusCode::SERVICE_UNAVAILABLE, "Try again later")
        }
        _ => {
            tracing::error!(error = error.message(), "a page failed");
            (StatusCode::INTERNAL_SERVER_ERROR, "Something went wrong")
        }
    };
    let content = html! {
        h1 { (title) }
        p { (show::sentence(error.message())) }
        p {
            a href="/ui/builds" { "See the latest builds" }
            @if status == StatusCode::FORBIDDEN { " or " a href="/ui/sign-in" { "sign in" } }
            "."
        }
    };
    respond(status, HTML, Page::new(title, "", content).render(None))
}
