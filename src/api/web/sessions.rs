//! Signing in with a token. The cookie is not the token, since browsers send a host's cookies to all its ports, and it
//! is good for nothing but reading pages.

use super::{Api, Body, HTML, Page, body, redirect, respond, show};
use crate::access::{Caller, Need, Peer};
use crate::base::time::DAY;
use hashbrown::HashMap;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use hyper::body::Incoming;
use maud::html;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};

const COOKIE: &str = "buildyard_session";
const LIFE: Duration = DAY.saturating_mul(30);
/// The oldest of a token's go first.
const MOST_PER_TOKEN: usize = 100;
const LONGEST_FORM: usize = 16 << 10;

/// By the hash of the cookie's value. They end with the daemon.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<blake3::Hash, (Arc<Caller>, Instant)>>);

fn cookies(headers: &HeaderMap) -> impl Iterator<Item = blake3::Hash> {
    let pairs =
        headers.get_all(header::COOKIE).iter().flat_map(|value| value.to_str()).flat_map(|list| list.split(';'));
    pairs
        .filter_map(|pair| pair.trim().strip_prefix(COOKIE)?.strip_prefix('='))
        .map(|value| blake3::hash(value.as_bytes()))
}

fn is_valid((caller, since): &(Arc<Caller>, Instant)) -> bool {
    caller.require_unrevoked().is_ok() && since.elapsed() < LIFE
}

fn with_cookie(mut response: Response<Body>, value: &str, life: Duration, is_tls: bool) -> Response<Body> {
    let secure = if is_tls { "; Secure" } else { "" };
    let cookie = format!("{COOKIE}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}", life.as_secs());
    response.headers_mut().extend(HeaderValue::from_str(&cookie).ok().map(|cookie| (header::SET_COOKIE, cookie)));
    response
}

impl Sessions {
    pub fn find(&self, headers: &HeaderMap) -> Option<Arc<Caller>> {
        cookies(headers)
            .find_map(|key| self.0.lock().get(&key).filter(|it| is_valid(it)).map(|(caller, _)| caller.clone()))
    }

    fn begin(&self, caller: Arc<Caller>) -> String {
        let (secret, mut sessions) = (format!("{}{}", uuid::Uuid::new_v4(), uuid::Uuid::new_v4()), self.0.lock());
        sessions.retain(|_, session| is_valid(session));
        let own = sessions.iter().filter(|(_, (other, _))| Arc::ptr_eq(other, &caller));
        let oldest = own.clone().min_by_key(|(_, (_, since))| *since).filter(|_| own.count() >= MOST_PER_TOKEN);
        if let Some(key) = oldest.map(|(key, _)| *key) {
            sessions.remove(&key);
        }
        sessions.insert(blake3::hash(secret.as_bytes()), (caller, Instant::now()));
        secret
    }

    pub fn sign_out(&self, head: &Parts) -> Response<Body> {
        cookies(&head.headers).for_each(|key| _ = self.0.lock().remove(&key));
        with_cookie(redirect("/ui/sign-in"), "", Duration::ZERO, false)
    }
}

pub fn form(status: StatusCode, next: &str, problem: &str) -> Response<Body> {
    let content = html! {
        form.card.narrow method="post" action="/ui/sign-in" {
            h1 { "Sign in" }
            @if !problem.is_empty() { p.notice role="alert" { (show::sentence(problem)) } }
            input type="hidden" name="next" value=(next);
            label { "Token" input type="password" name="token" autocomplete="current-password" required autofocus; }
            button { "Sign in" }
            p.faint { "An administrator makes one with " code { "buildyard token create NAME --allow read" } "." }
        }
    };
    let mut response = respond(status, HTML, Page::new("Sign in", "", content).render(None));
    // Basic would have the browser put its own dialog in front of the form.
    let challenge = (header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"buildyard\""));
    response.headers_mut().extend((status == StatusCode::UNAUTHORIZED).then_some(challenge));
    response
}

pub async fn sign_in(api: &Api, head: &Parts, body: &mut Incoming, is_tls: bool) -> Response<Body> {
    let mut data = Vec::new();
    while let Ok(Some(piece)) = body::next_data(body, body::PROMPTLY).await {
        data.extend_from_slice(&piece);
        if data.len() > LONGEST_FORM {
            return form(StatusCode::PAYLOAD_TOO_LARGE, head.uri.path(), "that is too long for a token");
        }
    }
    let field = |name: &str| url::form_urlencoded::parse(&data).find(|(given, _)| given == name).unwrap_or_default().1;
    // Anything else could lead to another site.
    let next = Some(field("next")).filter(|next| next.starts_with("/ui/") || next.starts_with("/invocations/"));
    let next =
        next.filter(|next| next != "/ui/sign-in" && !next.contains(char::is_control)).unwrap_or("/ui/builds".into());
    match api.access.admit(&Peer::Unknown, Some(field("token").trim().as_bytes()), Need::Read) {
        Ok(caller) => with_cookie(redirect(&next), &api.pages.sessions.begin(caller), LIFE, is_tls),
        Err(refusal) => form(StatusCode::UNAUTHORIZED, &next, &refusal.to_string()),
    }
}
