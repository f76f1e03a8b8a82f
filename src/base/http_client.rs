//! HTTP and HTTPS requests to others. No error holds a URL, since that may hold a secret.

use super::pem::ClientFiles;
use base64::Engine;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use percent_encoding::percent_decode_str;
use std::time::Duration;
use url::{Position, Url};

/// A server that says nothing for this long has gone.
pub const STALL: Duration = Duration::from_secs(30);
/// We keep an idle connection for less time than servers do, so that we rarely write to one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const USER_AGENT: &str = concat!("buildyard/", env!("CARGO_PKG_VERSION"));

pub type Body = UnsyncBoxBody<Bytes, std::io::Error>;

/// An HTTP/1.1 client that keeps its connections for a few seconds.
pub struct HttpClient(Client<HttpsConnector<HttpConnector>, Body>);

/// The message of the innermost error, which is the one that names the cause.
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// A request body that is all in memory.
pub fn whole(data: impl Into<Bytes>) -> Body {
    http_body_util::Full::new(data.into()).map_err(|never| match never {}).boxed_unsync()
}

impl HttpClient {
    pub fn new(files: &ClientFiles) -> anyhow::Result<Self> {
        let mut plain = HttpConnector::new();
        plain.enforce_http(false);
        plain.set_nodelay(true);
        plain.set_connect_timeout(Some(STALL));
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(files.for_rustls()?).https_or_http().enable_http1();
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT);
        Ok(Self(builder.build(connector.wrap_connector(plain))))
    }

    /// Sends a request, and waits up to `timeout` for the head of the answer. A user and a password in the URL become
    /// Basic credentials. Redirects are not followed.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        mut headers: HeaderMap,
        body: Body,
        timeout: Duration,
    ) -> Result<Response<Incoming>, String> {
        if !url.username().is_empty() || url.password().is_some() {
            let credentials = basic_credentials(url).map_err(|error| error.to_string())?;
            headers.entry(header::AUTHORIZATION).or_insert(credentials);
        }
        headers.entry(header::USER_AGENT).or_insert(HeaderValue::from_static(USER_AGENT));
        let uri = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
        let mut request = Request::builder().method(method).uri(uri).body(body).map_err(|error| error.to_string())?;
        *request.headers_mut() = headers;
        match tokio::time::timeout(timeout, self.0.request(request)).await {
            Ok(response) => response.map_err(|error| root_cause(&error)),
            Err(_) => Err(format!("there was no answer in {timeout:?}")),
        }
    }
}

/// The `Authorization` header for the user and the password in `url`.
fn basic_credentials(url: &Url) -> Result<HeaderValue, header::InvalidHeaderValue> {
    let escaped = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let pair: Vec<u8> = percent_decode_str(&escaped).collect();
    HeaderValue::from_str(&format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(pair)))
}

/// Waits for the next piece of an answer's body. Returns `None` at its end.
pub async fn next_piece(body: &mut Incoming) -> Result<Option<Bytes>, String> {
    loop {
        let frame = match tokio::time::timeout(STALL, body.frame()).await {
            Ok(Some(frame)) => frame.map_err(|error| root_cause(&error))?,
            Ok(None) => return Ok(None),
            Err(_) => return Err(format!("nothing came for {STALL:?}")),
        };
        // Any other frame holds trailers.
        if let Ok(data) = frame.into_data() {
            return Ok(Some(data));
        }
    }
}
