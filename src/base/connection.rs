//! A gRPC connection to a daemon.

use tonic::metadata::AsciiMetadataValue;
use tonic::service::interceptor::{InterceptedService, Interceptor};
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

pub type Connection = InterceptedService<Channel, Credentials>;

#[derive(Clone)]
pub struct Credentials(Option<AsciiMetadataValue>);

impl Credentials {
    /// `None` if the text cannot be a token.
    pub fn new(token: Option<&str>) -> Option<Self> {
        let Some(token) = token else { return Some(Self(None)) };
        let mut header: AsciiMetadataValue = format!("Bearer {token}").parse().ok()?;
        header.set_sensitive(true);
        token.bytes().all(|byte| byte.is_ascii_graphic()).then_some(Self(Some(header)))
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.0.clone().map(|header| request.metadata_mut().insert("authorization", header));
        Ok(request)
    }
}

/// Whether a call that failed so is worth making again.
pub fn is_passing(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), Unavailable | Unknown | Cancelled | Internal | DeadlineExceeded | ResourceExhausted)
}
