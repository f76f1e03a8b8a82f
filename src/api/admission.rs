//! The one gate that every route of both protocols is behind.

use super::Api;
use crate::access::{Caller, Need, Peer, Refusal};
use crate::base::text::quote;
use base64::Engine;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Request, Uri, Version, header};
use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

pub fn is_grpc<B>(request: &Request<B>) -> bool {
    request.headers().get(header::CONTENT_TYPE).is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

fn token(header: &HeaderValue) -> Result<Cow<'_, [u8]>, Refusal> {
    let header = header.as_bytes().trim_ascii();
    let (scheme, rest) = header.split_at(header.iter().position(|&byte| byte == b' ').ok_or(Refusal::WrongHeader)?);
    if scheme.eq_ignore_ascii_case(b"bearer") {
        return Ok(rest.trim_ascii().into());
    }
    let pair = scheme
        .eq_ignore_ascii_case(b"basic")
        .then(|| base64::engine::general_purpose::STANDARD.decode(rest.trim_ascii()));
    let password = pair
        .and_then(Result::ok)
        .and_then(|pair| Some(pair[pair.iter().position(|&byte| byte == b':')? + 1..].to_vec()));
    password.map(Cow::Owned).ok_or(Refusal::WrongHeader)
}

/// The host and port that a request asks for.
pub fn authority<'a>(uri: &'a Uri, headers: &'a HeaderMap) -> Option<&'a str> {
    let host = || headers.get(header::HOST).map(|host| host.to_str().unwrap_or("?"));
    uri.authority().map(Authority::as_str).or_else(host).and_then(|text| text.rsplit('@').next())
}

fn without_port(authority: &str) -> &str {
    let host = authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(authority, |(host, _)| host);
    host.trim_matches(['[', ']']).trim_end_matches('.')
}

impl Api {
    pub(super) fn admit<B>(&self, request: &Request<B>, peer: &Peer, need: Need) -> Result<Arc<Caller>, Refusal> {
        let header = request.headers().get(header::AUTHORIZATION).filter(|_| need != Need::Nothing);
        let token = header.map(token).transpose()?;
        self.refuse_foreign_pages(request)?;
        let is_unlike_a_browser = request.version() == Version::HTTP_2 && is_grpc(request);
        if matches!(peer, Peer::Loopback) && token.is_none() && !is_unlike_a_browser {
            self.refuse_foreign_names(request)?;
        }
        self.access.admit(peer, token.as_deref(), need)
    }

    fn refuse_foreign_pages<B>(&self, request: &Request<B>) -> Result<(), Refusal> {
        const FETCH_SITE: header::HeaderName = header::HeaderName::from_static("sec-fetch-site");
        let headers = request.headers();
        if let Some(origin) = headers.get(header::ORIGIN) {
            let origin = origin.to_str().unwrap_or("?");
            let page = origin.split_once("://").map(|(_, authority)| authority);
            let is_ours = |page: &str| {
                authority(request.uri(), request.headers()).is_some_and(|ours| ours.eq_ignore_ascii_case(page))
            };
            if !page.is_some_and(|page| is_ours(page) || self.access.allows_host(without_port(page))) {
                return Err(Refusal::Browser(format!(
                    "pages from the Origin {} may not call this daemon",
                    quote(origin)
                )));
            }
        }
        // Images, scripts and frames are fetched without an Origin.
        let is_foreign = headers.get(FETCH_SITE).is_some_and(|site| site == "cross-site" || site == "same-site");
        let is = |name: &str, value: &str| headers.get(name).is_none_or(|given| given == value);
        if is_foreign
            && !(headers.contains_key("sec-fetch-mode")
                && is("sec-fetch-mode", "navigate")
                && is("sec-fetch-dest", "document")
                && request.method().is_safe())
        {
            return Err(Refusal::Browser("pages of another site may link to this daemon, but not call it".into()));
        }
        Ok(())
    }

    /// A page can point its own name at 127.0.0.1, and is then of the same origin as we are.
    fn refuse_foreign_names<B>(&self, request: &Request<B>) -> Result<(), Refusal> {
        let Some(host) = authority(request.uri(), request.headers()).map(without_port) else { return Ok(()) };
        // Nobody elsewhere can own a name without a dot.
        let is_ours = !host.contains('.')
            || host.parse::<IpAddr>().is_ok()
            || host.rsplit('.').next().is_some_and(|top| top.eq_ignore_ascii_case("localhost"))
            || self.about.names.iter().any(|name| name.eq_ignore_ascii_case(host))
            || self.access.allows_host(host);
        let refusal = || {
            Refusal::Browser(format!(
                "the Host {} is not known as this machine's; add it to the setting auth.allowed_hosts",
                quote(host)
            ))
        };
        is_ours.then_some(()).ok_or_else(refusal)
    }
}
