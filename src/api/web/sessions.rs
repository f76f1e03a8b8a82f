//! Signing in with a token. The cookie is not the token, since browsers send a host's cookies to all its ports, and it
//! is good for nothing but reading pages.

use super::layout::Page;
use super::request::Transport;
use super::response::{self, redirect, set_header};
use super::widgets;
use crate::access::{Caller, Need, Peer, Refusal};
use crate::api::Api;
use crate::api::body::{self, Body};
use crate::base::time::DAY;
use hashbrown::HashMap;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use maud::html;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use uuid::Uuid;

const COOKIE_NAME: &str = "buildyard_session";
const SESSION_LIFETIME: Duration = DAY.saturating_mul(30);
/// One more session of a token ends its oldest.
const MAX_SESSIONS_PER_TOKEN: usize = 100;
const MAX_FORM_BYTES: usize = 16 << 10;
const SIGN_IN_PATH: &str = "/ui/sign-in";
const HOME_PATH: &str = "/ui/builds";

/// Who is signed in. Sessions are kept in memory only, so they end with the daemon.
#[derive(Default)]
pub struct Sessions {
    /// By the hash of the cookie's value.
    by_hash: Mutex<HashMap<blake3::Hash, Session>>,
}

struct Session {
    caller: Arc<Caller>,
    began: Instant,
}

impl Session {
    fn is_valid(&self) -> bool {
        self.caller.require_unrevoked().is_ok() && self.began.elapsed() < SESSION_LIFETIME
    }
}

impl Sessions {
    /// The caller of the first valid session among a request's cookies.
    pub(super) fn find(&self, headers: &HeaderMap) -> Option<Arc<Caller>> {
        for hash in cookie_hashes(headers) {
            if let Some(session) = self.by_hash.lock().get(&hash)
                && session.is_valid()
            {
                return Some(session.caller.clone());
            }
        }
        None
    }

    /// Begins a session, and returns the value for its cookie.
    fn begin(&self, caller: Arc<Caller>) -> String {
        let secret = format!("{}{}", Uuid::new_v4(), Uuid::new_v4());
        let mut sessions = self.by_hash.lock();
        sessions.retain(|_, session| session.is_valid());
        let of_token: Vec<_> = sessions.iter().filter(|(_, session)| Arc::ptr_eq(&session.caller, &caller)).collect();
        if of_token.len() >= MAX_SESSIONS_PER_TOKEN
            && let Some((&oldest, _)) = of_token.into_iter().min_by_key(|(_, session)| session.began)
        {
            sessions.remove(&oldest);
        }
        sessions.insert(blake3::hash(secret.as_bytes()), Session { caller, began: Instant::now() });
        secret
    }

    /// Ends the sessions of a request's cookies, and has the browser drop its cookie.
    pub(super) fn sign_out(&self, headers: &HeaderMap) -> Response<Body> {
        for hash in cookie_hashes(headers) {
            self.by_hash.lock().remove(&hash);
        }
        let mut response = redirect(SIGN_IN_PATH);
        set_cookie(&mut response, "", Duration::ZERO, Transport::Plain);
        response
    }
}

/// The hashes of the values that a request has for our cookie.
fn cookie_hashes(headers: &HeaderMap) -> Vec<blake3::Hash> {
    let mut hashes = Vec::new();
    for header in headers.get_all(header::COOKIE) {
        for cookie in header.to_str().unwrap_or_default().split(';') {
            if let Some((COOKIE_NAME, value)) = cookie.trim().split_once('=') {
                hashes.push(blake3::hash(value.as_bytes()));
            }
        }
    }
    hashes
}

fn set_cookie(response: &mut Response<Body>, value: &str, lifetime: Duration, transport: Transport) {
    let secure = if transport == Transport::Tls { "; Secure" } else { "" };
    let max_age = lifetime.as_secs();
    let cookie = format!("{COOKIE_NAME}={value}; Path=/; Max-Age={max_age}; HttpOnly; SameSite=Lax{secure}");
    set_header(response, header::SET_COOKIE, &cookie);
}

pub fn sign_in_page() -> Response<Body> {
    sign_in_form(StatusCode::OK, HOME_PATH, None)
}

/// What a caller who may not read gets in place of the page at `uri`. Signing in there leads on to that page.
pub fn refusal_page(uri: &Uri, refusal: &Refusal) -> Response<Body> {
    let status = if refusal.is_unauthenticated() { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
    let wanted = uri.path_and_query().map_or("/", |path| path.as_str());
    sign_in_form(status, wanted, Some(&refusal.to_string()))
}

/// `next` is the page to go to after signing in.
fn sign_in_form(status: StatusCode, next: &str, problem: Option<&str>) -> Response<Body> {
    let content = html! {
        form.card.narrow method="post" action=(SIGN_IN_PATH) {
            h1 { "Sign in" }
            @if let Some(problem) = problem { p.notice role="alert" { (widgets::sentence(problem)) } }
            input type="hidden" name="next" value=(next);
            label { "Token" input type="password" name="token" autocomplete="current-password" required autofocus; }
            button { "Sign in" }
            p.faint { "An administrator makes one with " code { "buildyard token create NAME --allow read" } "." }
        }
    };
    let mut response = response::html(status, Page::outside_sections("Sign in", content).render(None));
    if status == StatusCode::UNAUTHORIZED {
        // Basic would have the browser put its own dialog in front of the form.
        set_header(&mut response, header::WWW_AUTHENTICATE, "Bearer realm=\"buildyard\"");
    }
    response
}

/// Answers the form: begins a session if its token may read, or else shows the form again.
pub async fn sign_in(api: &Api, head: &Parts, body: &mut Incoming, transport: Transport) -> Response<Body> {
    let mut form = Vec::new();
    while let Ok(Some(piece)) = body::next_data(body, Some(body::STALL_TIMEOUT)).await {
        form.extend_from_slice(&piece);
        if form.len() > MAX_FORM_BYTES {
            return sign_in_form(StatusCode::PAYLOAD_TOO_LARGE, head.uri.path(), Some("that is too long for a token"));
        }
    }
    let token = form_field(&form, "token");
    let wanted = form_field(&form, "next");
    let next = if is_safe_redirect(&wanted) { &wanted } else { HOME_PATH };
    match api.access.admit(&Peer::Unknown, Some(token.trim().as_bytes()), Need::Read) {
        Ok(caller) => {
            let mut response = redirect(next);
            set_cookie(&mut response, &api.sessions.begin(caller), SESSION_LIFETIME, transport);
            response
        }
        Err(refusal) => sign_in_form(StatusCode::UNAUTHORIZED, next, Some(&refusal.to_string())),
    }
}

/// The first value of a field, or the empty text if the form lacks it.
fn form_field(form: &[u8], name: &str) -> String {
    let found = url::form_urlencoded::parse(form).find(|(field, _)| field == name);
    found.map(|(_, value)| value.into_owned()).unwrap_or_default()
}

/// Whether `location` is one of our pages, other than the form. Anything else could lead to another site.
fn is_safe_redirect(location: &str) -> bool {
    let is_page = location.starts_with("/ui/") || location.starts_with("/invocations/");
    is_page && location != SIGN_IN_PATH && !location.contains(char::is_control)
}
