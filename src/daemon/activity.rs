//! Tells a connection that is in use from one that is idle or only trickles.

use crate::api::{Body, Waiters};
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

/// More than pings alone come to between two looks.
const ENOUGH_BYTES: usize = 32 << 10;
/// A client that is silent for so long after our last word has taken it.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Activity {
    pub waiters: Waiters,
    has_moved: AtomicBool,
    received: AtomicUsize,
}

impl Activity {
    /// A call has begun, or a piece of a reply has gone out.
    pub fn note(&self) {
        self.has_moved.store(true, Relaxed);
    }

    pub fn has_begun(&self) -> bool {
        self.has_moved.load(Relaxed)
    }

    /// Whether the connection was in use since the last look.
    pub fn look(&self) -> bool {
        self.has_moved.swap(false, Relaxed) | (self.received.swap(0, Relaxed) >= ENOUGH_BYTES) | self.waiters.any()
    }
}

/// A reply's body, which reports to an [`Activity`].
pub struct WatchedBody(pub Body, pub Arc<Activity>);

impl http_body::Body for WatchedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.0).poll_frame(context));
        self.1.note();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

/// A stream that reports to an [`Activity`], and is closed without losing the last reply.
pub struct Watched<T> {
    stream: T,
    activity: Arc<Activity>,
    lingering: Option<Pin<Box<Sleep>>>,
}

impl<T> Watched<T> {
    pub fn new(stream: T, activity: Arc<Activity>) -> Self {
        Self { stream, activity, lingering: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Watched<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.activity.received.fetch_add(buffer.filled().len() - before, Relaxed);
        outcome
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Watched<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Data that reaches a closed socket resets it, and what we have written but not yet sent is lost.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.lingering.is_none() {
            ready!(Pin::new(&mut self.stream).poll_shutdown(context))?;
        }
        let Self { stream, lingering, .. } = &mut *self;
        let silence = lingering.get_or_insert_with(|| Box::pin(sleep(LINGER)));
        loop {
            let mut unwanted = [0; 4096];
            let mut unwanted = ReadBuf::new(&mut unwanted);
            match Pin::new(&mut *stream).poll_read(context, &mut unwanted) {
                Poll::Ready(Ok(())) if !unwanted.filled().is_empty() => silence.as_mut().reset(Instant::now() + LINGER),
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => return silence.as_mut().poll(context).map(Ok),
            }
        }
    }
}
