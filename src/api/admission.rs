//! The one gate that every route of both protocols is behind. It reads the caller's token, keeps foreign web pages
//! from using a browser's access to the daemon, and asks `access` whether the caller has what the route needs.

use super::Api;
use crate::access::{Caller, Need, Peer, Refusal};
use crate::base::text::quote;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri, Version, header};
use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

pub fn is_grpc<B>(request: &Request<B>) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

/// The token in an Authorization header: a bearer token, or the password of basic authentication.
fn parse_token(authorization: &HeaderValue) -> Result<Cow<'_, [u8]>, Refusal> {
    let authorization = authorization.as_bytes().trim_ascii();
    let space = authorization.iter().position(|&byte| byte == b' ').ok_or(Refusal::WrongHeader)?;
    let scheme = &authorization[..space];
    let credentials = authorization[space..].trim_ascii();
    if scheme.eq_ignore_ascii_case(b"bearer") {
        return Ok(Cow::Borrowed(credentials));
    }
    if !scheme.eq_ignore_ascii_case(b"basic") {
        return Err(Refusal::WrongHeader);
    }
    let user_and_password = BASE64.decode(credentials).map_err(|_| Refusal::WrongHeader)?;
    let colon = user_and_password.iter().position(|&byte| byte == b':').ok_or(Refusal::WrongHeader)?;
    Ok(Cow::Owned(user_and_password[colon + 1..].to_vec()))
}

/// The host and port that a request asks for, without any user name.
pub fn authority<'a>(uri: &'a Uri, headers: &'a HeaderMap) -> Option<&'a str> {
    let with_user = match uri.authority() {
        Some(authority) => authority.as_str(),
        None => headers.get(header::HOST)?.to_str().unwrap_or("?"),
    };
    with_user.rsplit('@').next()
}

/// The host in an authority, without its port, the brackets of an IPv6 address or a final dot.
fn host_of(authority: &str) -> &str {
    let host = match authority.rsplit_once(':') {
        // Otherwise the colon is part of an IPv6 address.
        Some((host, port)) if !port.contains(']') => host,
        _ => authority,
    };
    host.trim_matches(['[', ']']).trim_end_matches('.')
}

/// Whether a browser says that a page of another site has caused the request.
fn is_from_another_site(headers: &HeaderMap) -> bool {
    const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
    headers.get(FETCH_SITE).is_some_and(|site| site == "cross-site" || site == "same-site")
}

/// Whether a browser says that the request follows a link to a page of its own.
fn is_navigation<B>(request: &Request<B>) -> bool {
    let headers = request.headers();
    headers.get("sec-fetch-mode").is_some_and(|mode| mode == "navigate")
        && headers.get("sec-fetch-dest").is_none_or(|destination| destination == "document")
        && request.method().is_safe()
}

impl Api {
    /// Returns the caller of a request, if the caller has `need`.
    pub(super) fn admit<B>(&self, request: &Request<B>, peer: &Peer, need: Need) -> Result<Arc<Caller>, Refusal> {
        let token = match request.headers().get(header::AUTHORIZATION) {
            Some(authorization) if need != Need::Nothing => Some(parse_token(authorization)?),
            _ => None,
        };
        self.refuse_foreign_pages(request)?;
        let may_be_a_browser = request.version() != Version::HTTP_2 || !is_grpc(request);
        if matches!(peer, Peer::Loopback) && token.is_none() && may_be_a_browser {
            self.refuse_foreign_names(request)?;
        }
        self.access.admit(peer, token.as_deref(), need)
    }

    /// Refuses what a browser sends for a page that is not ours, unless it only follows a link.
    fn refuse_foreign_pages<B>(&self, request: &Request<B>) -> Result<(), Refusal> {
        if let Some(origin) = request.headers().get(header::ORIGIN) {
            let origin = origin.to_str().unwrap_or("?");
            if !self.allows_origin(request, origin) {
                let origin = quote(origin);
                return Err(Refusal::Browser(format!("pages from the Origin {origin} may not call this daemon")));
            }
        }
        // Images, scripts and frames are fetched without an Origin.
        if is_from_another_site(request.headers()) && !is_navigation(request) {
            return Err(Refusal::Browser("pages of another site may link to this daemon, but not call it".into()));
        }
        Ok(())
    }

    /// Whether `origin` is the one that the request goes to, or has a host that the settings allow.
    fn allows_origin<B>(&self, request: &Request<B>, origin: &str) -> bool {
        let Some((_scheme, page_authority)) = origin.split_once("://") else { return false };
        let own_authority = authority(request.uri(), request.headers());
        own_authority.is_some_and(|own| own.eq_ignore_ascii_case(page_authority))
            || self.access.allows_host(host_of(page_authority))
    }

    /// Refuses a request for a host name that is not known as ours. A page can point its own name at 127.0.0.1, and is
    /// then of the same origin as we are.
    fn refuse_foreign_names<B>(&self, request: &Request<B>) -> Result<(), Refusal> {
        let Some(authority) = authority(request.uri(), request.headers()) else { return Ok(()) };
        let host = host_of(authority);
        // Nobody elsewhere can own a name without a dot.
        let Some((_, top_level_domain)) = host.rsplit_once('.') else { return Ok(()) };
        let is_ours = host.parse::<IpAddr>().is_ok()
            || top_level_domain.eq_ignore_ascii_case("localhost")
            || self.about.names.iter().any(|name| name.eq_ignore_ascii_case(host))
            || self.access.allows_host(host);
        if is_ours {
            return Ok(());
        }
        Err(Refusal::Browser(format!(
            "the Host {} is not known as this machine's; add it to the setting auth.allowed_hosts",
            quote(host)
        )))
    }
}
