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

/// A connection that receives this much between two checks is in use. Pings alone come to less.
const MIN_BYTES_IN_USE: usize = 32 << 10;
/// A client that is silent for this long after our last bytes is taken to have received them.
const LINGER: Duration = Duration::from_secs(1);

/// What has happened on one connection since it was last checked.
#[derive(Default)]
pub struct Activity {
    pub waiters: Waiters,
    has_made_progress: AtomicBool,
    received_bytes: AtomicUsize,
}

impl Activity {
    /// Notes that a call has begun, or that a piece of a reply has gone out.
    pub fn note_progress(&self) {
        self.has_made_progress.store(true, Relaxed);
    }

    pub fn has_made_progress(&self) -> bool {
        self.has_made_progress.load(Relaxed)
    }

    /// Returns whether the connection was in use since the last check, and begins to count anew.
    fn check(&self) -> bool {
        let has_made_progress = self.has_made_progress.swap(false, Relaxed);
        let received_bytes = self.received_bytes.swap(0, Relaxed);
        has_made_progress || received_bytes >= MIN_BYTES_IN_USE || self.waiters.any()
    }

    /// Checks after each `idle_timeout`, and returns once the connection was not in use.
    pub async fn until_idle(&self, idle_timeout: Duration) {
        loop {
            sleep(idle_timeout).await;
            if !self.check() {
                return;
            }
        }
    }

    /// Like [`Self::until_idle`], but what has happened so far does not count.
    pub async fn until_idle_from_now(&self, idle_timeout: Duration) {
        self.check();
        self.until_idle(idle_timeout).await;
    }
}

/// A reply's body, which reports to an [`Activity`].
pub struct WatchedBody {
    pub body: Body,
    pub activity: Arc<Activity>,
}

impl http_body::Body for WatchedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.activity.note_progress();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A stream that reports to an [`Activity`], and is closed without losing the last reply.
pub struct WatchedStream<T> {
    stream: T,
    activity: Arc<Activity>,
    /// The timer of [`LINGER`], once our side is shut down.
    lingering: Option<Pin<Box<Sleep>>>,
}

impl<T> WatchedStream<T> {
    pub fn new(stream: T, activity: Arc<Activity>) -> Self {
        Self { stream, activity, lingering: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for WatchedStream<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.activity.received_bytes.fetch_add(buffer.filled().len() - before, Relaxed);
        outcome
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for WatchedStream<T> {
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

    /// Shuts our side down, then reads on until the client closes or falls silent. Data that reached a closed socket
    /// would reset it, and what we have written but not yet sent would be lost.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.lingering.is_none() {
            ready!(Pin::new(&mut self.stream).poll_shutdown(context))?;
        }
        let Self { stream, lingering, .. } = &mut *self;
        let silence = lingering.get_or_insert_with(|| Box::pin(sleep(LINGER)));
        loop {
            let mut buffer = [0; 4096];
            let mut unwanted = ReadBuf::new(&mut buffer);
            match Pin::new(&mut *stream).poll_read(context, &mut unwanted) {
                Poll::Ready(Ok(())) if !unwanted.filled().is_empty() => silence.as_mut().reset(Instant::now() + LINGER),
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => return silence.as_mut().poll(context).map(Ok),
            }
        }
    }
}
