//! What a page returns, and the HTTP responses that are made of it.

use super::layout::Page;
use super::widgets;
use crate::api::body::{self, Body};
use crate::api::http::{TEXT, respond};
use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use maud::html;
use tonic::{Code, Status};

const HTML: &str = "text/html; charset=utf-8";

pub enum PageReply {
    Page(Page),
    /// Something that does not go into the layout, such as a download or a redirect.
    Response(Response<Body>),
}

impl From<Page> for PageReply {
    fn from(page: Page) -> Self {
        Self::Page(page)
    }
}

/// A page's error is a gRPC status, since every subsystem's errors have their codes for gRPC already.
pub type PageResult = Result<PageReply, Status>;

pub fn html(status: StatusCode, content: String) -> Response<Body> {
    respond(status, HTML, body::whole(content))
}

pub fn plain_text(status: StatusCode, content: String) -> Response<Body> {
    respond(status, TEXT, body::whole(content))
}

/// Sets a header, unless the value has characters that no header may have.
pub fn set_header(response: &mut Response<Body>, name: HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
}

pub fn redirect(location: &str) -> Response<Body> {
    let mut response = html(StatusCode::SEE_OTHER, String::new());
    set_header(&mut response, header::LOCATION, location);
    response
}

pub fn method_not_allowed() -> Response<Body> {
    let mut response = plain_text(StatusCode::METHOD_NOT_ALLOWED, "the methods here are GET, HEAD\n".into());
    set_header(&mut response, header::ALLOW, "GET, HEAD");
    response
}

pub fn error_page(error: &Status) -> Response<Body> {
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
        p { (widgets::sentence(error.message())) }
        p {
            a href="/ui/builds" { "See the latest builds" }
            @if status == StatusCode::FORBIDDEN { " or " a href="/ui/sign-in" { "sign in" } }
            "."
        }
    };
    html(status, Page::outside_sections(title, content).render(None))
}
