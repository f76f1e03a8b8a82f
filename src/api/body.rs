//! Bodies of requests and replies, for both protocols.

use bytes::Bytes;
use futures_util::{FutureExt, Stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use std::io;
use std::time::Duration;

pub use crate::base::http_client::{Body, whole};

/// A client that sends nothing for this long in the middle of a request has vanished.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// A reply's body that is sent as its frames become ready.
pub fn streamed(frames: impl Stream<Item = Result<Frame<Bytes>, io::Error>> + Send + 'static) -> Body {
    StreamBody::new(frames).boxed_unsync()
}

/// Why a request's body could not be read to its end.
#[derive(Debug, thiserror::Error)]
pub enum Interrupted {
    #[error("the request broke off: {0}")]
    Broken(hyper::Error),
    #[error("the client sent nothing for {STALL_TIMEOUT:?}")]
    Stalled,
}

/// The next bytes of a request's body, which are never empty, or `None` at its end. `timeout` limits the client's
/// silence.
pub async fn next_data(body: &mut Incoming, timeout: Option<Duration>) -> Result<Option<Bytes>, Interrupted> {
    loop {
        // Most data is there already, and then needs no timer.
        let next = if let Some(ready) = body.frame().now_or_never() {
            ready
        } else if let Some(timeout) = timeout {
            tokio::time::timeout(timeout, body.frame()).await.map_err(|_| Interrupted::Stalled)?
        } else {
            body.frame().await
        };
        let Some(frame) = next else { return Ok(None) };
        let frame = frame.map_err(Interrupted::Broken)?;
        if let Ok(data) = frame.into_data()
            && !data.is_empty()
        {
            return Ok(Some(data));
        }
    }
}
