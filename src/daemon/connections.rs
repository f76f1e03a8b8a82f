//! Accepts connections and speaks HTTP/1.1 or HTTP/2 on each.

use super::listener::Listener;
use crate::access::Peer;
use crate::api::Api;
use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const MAX_STREAMS: u32 = 2000;
/// What a stream may have sent that we have not read yet.
const STREAM_WINDOW: u32 = 1 << 20;
/// Our pings find clients that vanished without closing, and keep middleboxes from forgetting a quiet connection.
const PING_PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Connections {
    api: Arc<Api>,
    builder: Arc<Builder<TokioExecutor>>,
    closing: CancellationToken,
    tasks: TaskTracker,
}

impl Connections {
    pub fn new(api: Arc<Api>) -> Self {
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().timer(TokioTimer::new()).header_read_timeout(Duration::from_secs(600));
        builder
            .http2()
            .timer(TokioTimer::new())
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            // Streams that wait for memory must not be able to use up the window of those that hold it.
            .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW)
            .max_frame_size(STREAM_WINDOW)
            .max_header_list_size(64 << 10)
            // An upload of a blob that we have is answered early, and its late frames count as resets. By default
            // 1,024 of those end the connection, as do a mere 20 calls that are cancelled at once.
            .max_local_error_reset_streams(None)
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .keep_alive_interval(PING_PERIOD)
            .keep_alive_timeout(2 * PING_PERIOD);
        Self { api, builder: Arc::new(builder), closing: CancellationToken::new(), tasks: TaskTracker::new() }
    }

    pub fn accept_from(&self, listener: Listener) {
        let connections = self.clone();
        self.tasks.spawn(self.closing.clone().run_until_cancelled_owned(async move {
            loop {
                if let Err(error) = connections.accept(&listener).await {
                    // Mostly a lack of file descriptors, which passes as other connections end.
                    tracing::warn!(%error, address = %listener.address(), "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }));
    }

    async fn accept(&self, listener: &Listener) -> std::io::Result<()> {
        match listener {
            Listener::Tcp(listener, _) => {
                let (stream, _) = listener.accept().await?;
                // It fails only on a connection that is already gone.
                let _ = stream.set_nodelay(true);
                self.tasks.spawn(self.clone().serve(stream, Peer::Unknown));
            }
            Listener::Unix(listener, _) => {
                _ = self.tasks.spawn(self.clone().serve(listener.accept().await?.0, Peer::Unknown))
            }
            Listener::Admin(listener, _) => {
                let (stream, _) = listener.accept().await?;
                // The socket's mode says the same, but is set only after it exists.
                if stream.peer_cred().is_ok_and(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid())) {
                    self.tasks.spawn(self.clone().serve(stream, Peer::Admin));
                }
            }
        }
        Ok(())
    }

    async fn serve(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, peer: Peer) {
        let service = service_fn(|request| self.api.clone().serve(request, peer.clone()).map(Ok::<_, Infallible>));
        let mut connection = std::pin::pin!(self.builder.serve_connection(TokioIo::new(stream), service));
        let outcome = match self.closing.run_until_cancelled(connection.as_mut()).await {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(error) = outcome {
            tracing::debug!(%error, "a connection broke");
        }
    }

    /// Stops accepting, and returns when the calls in flight have been answered.
    pub async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
