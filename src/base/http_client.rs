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

pub type Body = UnsyncBoxBody<Bytes, std::io::Error>;

pub struct HttpClient(Client<HttpsConnector<HttpConnector>, Body>);

pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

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
        // Shorter than servers keep theirs, so that we rarely write to one that is closing.
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(4));
        Ok(Self(builder.build(connector.wrap_connector(plain))))
    }

    /// A user and a password in the URL become Basic credentials. Redirects are not followed.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        mut headers: HeaderMap,
        body: Body,
        patience: Duration,
    ) -> Result<Response<Incoming>, String> {
        if !url.username().is_empty() || url.password().is_some() {
            let pair: Vec<u8> =
                percent_decode_str(&format!("{}:{}", url.username(), url.password().unwrap_or_default())).collect();
            let basic =
                HeaderValue::from_str(&format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(pair)));
            basic
                .map(|value| _ = headers.entry(header::AUTHORIZATION).or_insert(value))
                .map_err(|error| error.to_string())?;
        }
        headers
            .entry(header::USER_AGENT)
            .or_insert(HeaderValue::from_static(concat!("buildyard/", env!("CARGO_PKG_VERSION"))));
        let uri = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
        let mut request = Request::builder().method(method).uri(uri).body(body).map_err(|error| error.to_string())?;
        *request.headers_mut() = headers;
        let reply = tokio::time::timeout(patience, self.0.request(request)).await;
        reply.map_err(|_| format!("there was no answer in {patience:?}"))?.map_err(|error| root_cause(&error))
    }
}

pub async fn next_piece(body: &mut Incoming) -> Result<Option<Bytes>, String> {
    loop {
        let frame =
            tokio::time::timeout(STALL, body.frame()).await.map_err(|_| format!("nothing came for {STALL:?}"))?;
        match frame.transpose().map_err(|error| root_cause(&error))?.map(|frame| frame.into_data()) {
            None => return Ok(None),
            Some(Ok(data)) => return Ok(Some(data)),
            Some(Err(_trailers)) => {}
        }
    }
}
