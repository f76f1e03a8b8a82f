//! A gRPC connection to a daemon or an upstream.

use http::{HeaderMap, HeaderValue, header};
use tonic::metadata::MetadataMap;
use tonic::service::interceptor::{InterceptedService, Interceptor};
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

pub type Connection = InterceptedService<Channel, Credentials>;

/// Headers for each request.
#[derive(Clone, Default)]
pub struct Credentials(pub HeaderMap);

impl Credentials {
    /// `None` if the text cannot be a token.
    pub fn new(token: Option<&str>) -> Option<Self> {
        let Some(token) = token else { return Some(Self::default()) };
        let mut value: HeaderValue = format!("Bearer {token}").parse().ok()?;
        value.set_sensitive(true);
        token
            .bytes()
            .all(|byte| byte.is_ascii_graphic())
            .then(|| Self([(header::AUTHORIZATION, value)].into_iter().collect()))
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let (metadata, extensions, ()) = request.into_parts();
        let mut headers = metadata.into_headers();
        headers.extend(self.0.clone());
        Ok(Request::from_parts(MetadataMap::from_headers(headers), extensions, ()))
    }
}

/// Whether a call that failed so is worth making again.
pub fn is_transient(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), Unavailable | Unknown | Cancelled | Internal | DeadlineExceeded | ResourceExhausted)
}
