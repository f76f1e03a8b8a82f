//! Bodies of requests and replies, for both protocols.

use bytes::Bytes;
use futures_util::{FutureExt, Stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use std::time::Duration;

/// A client that sends nothing for this long in the middle of a request has vanished.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(120);

pub use crate::base::http_client::{Body, whole};

pub fn streamed(frames: impl Stream<Item = Result<Frame<Bytes>, std::io::Error>> + Send + 'static) -> Body {
    StreamBody::new(frames).boxed_unsync()
}

#[derive(Debug, thiserror::Error)]
pub enum Interrupted {
    #[error("the request broke off: {0}")]
    Broken(hyper::Error),
    #[error("the client sent nothing for {STALL_TIMEOUT:?}")]
    Stalled,
}

/// The next bytes of a request's body, if there are any.
pub async fn next_data(body: &mut Incoming, stall: Option<Duration>) -> Result<Option<Bytes>, Interrupted> {
    loop {
        // Most data is there already, and then needs no timer.
        let frame = match (body.frame().now_or_never(), stall) {
            (Some(frame), _) => frame,
            (None, None) => body.frame().await,
            (None, Some(stall)) => tokio::time::timeout(stall, body.frame()).await.map_err(|_| Interrupted::Stalled)?,
        };
        match frame.transpose().map_err(Interrupted::Broken)?.map(Frame::into_data) {
            None => return Ok(None),
            Some(Ok(data)) if !data.is_empty() => return Ok(Some(data)),
            Some(_) => {}
        }
    }
}

/// The `stall` of every request that is not meant to idle.
pub const PROMPTLY: Option<Duration> = Some(STALL_TIMEOUT);
