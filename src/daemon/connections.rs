//! Accepts connections, and speaks HTTP/1.1 or HTTP/2 on each.

use super::activity::{Activity, WatchedBody, WatchedStream};
use super::binding::Listeners;
use super::listener::Listener;
use super::reload::Reloadable;
use super::settings::ConnectionsTable;
use super::tls;
use crate::access::Peer;
use crate::api::{Api, OtherMode};
use crate::base::background::Supervisor;
use crate::base::retry::Backoff;
use crate::targets::Visitor;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

const MAX_STREAMS: u32 = 2000;
/// How much a stream may have sent that we have not read yet.
const STREAM_WINDOW: u32 = 1 << 20;
const MAX_HEADER_BYTES: u32 = 64 << 10;
/// Our pings find clients that vanished without closing, and keep middleboxes from forgetting a quiet connection.
const PING_PERIOD: Duration = Duration::from_secs(60);

/// The time for the TLS handshake and the head of the first request.
const OPENING_TIMEOUT: Duration = Duration::from_secs(30);
/// How many connections beyond the limit are kept, to be told why they are refused.
const MAX_REFUSED: usize = 64;
/// How long a connection beyond the limit is kept.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_BACKOFF: Backoff = Backoff::constant(Duration::from_millis(250));

/// The terms on which one connection is kept.
struct Admission {
    /// `None` for a connection that counts against no limit.
    _permit: Option<OwnedSemaphorePermit>,
    /// Whether the connection is beyond the limit, so that each request gets a refusal.
    is_refused: bool,
    /// When the first request must have begun.
    opening_deadline: Instant,
}

impl Admission {
    fn unlimited() -> Self {
        Self { _permit: None, is_refused: false, opening_deadline: Instant::now() + OPENING_TIMEOUT }
    }
}

/// The server side of all connections. Each connection's task has a clone.
#[derive(Clone)]
pub struct Connections {
    api: Arc<Api>,
    settings: Arc<Reloadable>,
    limits: ConnectionsTable,
    permits: Arc<Semaphore>,
    refusal_permits: Arc<Semaphore>,
    builder: Arc<Builder<TokioExecutor>>,
    tasks: Supervisor,
    /// Extensions that are added to each request.
    extensions: http::Extensions,
}

fn http_builder() -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    // `Connections::serve` keeps the time for both versions.
    builder.http1().header_read_timeout(None);
    builder
        .http2()
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        // Streams that wait for memory must not be able to use up the window of those that hold it.
        .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW)
        .max_frame_size(STREAM_WINDOW)
        .max_header_list_size(MAX_HEADER_BYTES)
        // An upload of a blob that we have is answered early, and its late frames count as resets. By default
        // 1,024 of those end the connection, as do a mere 20 calls that are cancelled at once.
        .max_local_error_reset_streams(None)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .keep_alive_interval(PING_PERIOD)
        .keep_alive_timeout(2 * PING_PERIOD);
    builder
}

/// Whether the other end belongs to our own user or to root.
fn is_trusted(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == rustix::process::geteuid().as_raw())
}

impl Connections {
    pub fn new(api: Arc<Api>, settings: Arc<Reloadable>, limits: ConnectionsTable, tasks: Supervisor) -> Self {
        Self {
            api,
            settings,
            limits,
            permits: Arc::new(Semaphore::new(limits.max)),
            refusal_permits: Arc::new(Semaphore::new(MAX_REFUSED)),
            builder: Arc::new(http_builder()),
            tasks,
            extensions: http::Extensions::new(),
        }
    }

    /// A clone that adds `extension` to each request.
    fn with_extension(&self, extension: impl Clone + Send + Sync + 'static) -> Self {
        let mut connections = self.clone();
        connections.extensions.insert(extension);
        connections
    }

    /// Starts to accept on each listener.
    pub fn accept_from(&self, listeners: Listeners) {
        for listener in listeners.usual {
            self.start_accept_loop(listener);
        }
        self.start_accept_loop(listeners.admin);
        for listener in listeners.other_mode {
            self.with_extension(OtherMode).start_accept_loop(listener);
        }
    }

    /// Serves the connections of justbuild's analysers. They are few, and a client waits for each, so they count
    /// against no limit.
    pub fn accept_analysers(&self, mut visitors: mpsc::UnboundedReceiver<Visitor>) {
        let connections = self.clone();
        self.tasks.spawn("accept-analysers", async move {
            while let Some(Visitor { stream, caller, metadata }) = visitors.recv().await {
                let marked = connections.with_extension(metadata);
                connections.spawn(marked.serve(stream, Peer::Deputy(caller), Admission::unlimited()));
            }
        });
    }

    fn start_accept_loop(&self, listener: Listener) {
        let connections = self.clone();
        let listener = Arc::new(listener);
        self.tasks.keep_running("accept", move || connections.clone().accept_loop(listener.clone()));
    }

    async fn accept_loop(self, listener: Arc<Listener>) {
        let mut backoff = ACCEPT_BACKOFF;
        loop {
            if let Err(error) = self.accept(&listener).await {
                // The cause is mostly a lack of file descriptors, which passes as other connections end.
                tracing::warn!(%error, address = %listener.address(), "cannot accept a connection");
                backoff.wait().await;
            }
        }
    }

    /// Waits for one connection, and starts its task.
    async fn accept(&self, listener: &Listener) -> std::io::Result<()> {
        match listener {
            Listener::Tcp { socket, is_tls, .. } => {
                let (stream, _) = socket.accept().await?;
                // This fails only on a connection that is already gone.
                let _ = stream.set_nodelay(true);
                let Some(admission) = self.admit() else { return Ok(()) };
                if *is_tls {
                    self.spawn(self.clone().serve_tls(stream, admission));
                } else {
                    let is_loopback = stream.local_addr().is_ok_and(|ours| ours.ip().to_canonical().is_loopback());
                    let peer = if is_loopback { Peer::Loopback } else { Peer::Unknown };
                    self.spawn(self.clone().serve(stream, peer, admission));
                }
            }
            Listener::Unix { socket, is_admin: true, .. } => {
                let (stream, _) = socket.accept().await?;
                // The admin socket's mode says the same, but is set only after the socket exists.
                if is_trusted(&stream) {
                    self.spawn(self.clone().serve(stream, Peer::Admin, Admission::unlimited()));
                }
            }
            Listener::Unix { socket, is_admin: false, .. } => {
                let (stream, _) = socket.accept().await?;
                if let Some(admission) = self.admit() {
                    self.spawn(self.clone().serve(stream, Peer::Unknown, admission));
                }
            }
        }
        Ok(())
    }

    /// Counts a new connection against the limit. Returns `None` if there is no room even to refuse it.
    fn admit(&self) -> Option<Admission> {
        if let Ok(permit) = self.permits.clone().try_acquire_owned() {
            let opening_deadline = Instant::now() + OPENING_TIMEOUT.min(self.limits.idle_timeout);
            return Some(Admission { _permit: Some(permit), is_refused: false, opening_deadline });
        }
        let permit = self.refusal_permits.clone().try_acquire_owned().ok()?;
        Some(Admission { _permit: Some(permit), is_refused: true, opening_deadline: Instant::now() + REFUSAL_TIMEOUT })
    }

    /// Runs the task of one connection. The shutdown does not cancel it, so that its calls can finish.
    fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn_to_the_end("connection", connection);
    }

    async fn serve_tls(self, stream: TcpStream, admission: Admission) {
        let Some(config) = self.settings.current_tls().map(|tls| tls.config.clone()) else { return };
        let handshake = timeout_at(admission.opening_deadline, TlsAcceptor::from(config).accept(stream));
        let stream = match self.tasks.stopping().run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => stream,
            Some(Ok(Err(error))) => {
                tracing::debug!(%error, "a TLS handshake failed");
                return;
            }
            // The client took too long, or the daemon is stopping.
            Some(Err(_)) | None => return,
        };
        let (_, session) = stream.get_ref();
        let certificate = session.peer_certificates().and_then(|chain| chain.first());
        let peer = Peer::Tls(certificate.map(tls::subjects).unwrap_or_default());
        self.serve(stream, peer, admission).await;
    }

    /// Answers the requests of one connection until it ends, falls idle or the daemon stops.
    async fn serve(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: Peer,
        admission: Admission,
    ) {
        let activity = Arc::<Activity>::default();
        let ConnectionsTable { max, idle_timeout } = self.limits;
        let is_refused = admission.is_refused;
        let service = service_fn(|mut request: http::Request<_>| {
            if !self.extensions.is_empty() {
                request.extensions_mut().extend(self.extensions.clone());
            }
            let api = self.api.clone();
            let peer = peer.clone();
            let activity = activity.clone();
            activity.note_progress();
            async move {
                let response = if is_refused {
                    let why = format!("the daemon has {max} connections, which is the setting connections.max");
                    Api::turn_away(&request, why)
                } else {
                    api.serve(request, peer, activity.waiters.clone()).await
                };
                Ok::<_, Infallible>(response.map(|body| WatchedBody { body, activity }))
            }
        });
        let stream = TokioIo::new(WatchedStream::new(stream, activity.clone()));
        let mut connection = std::pin::pin!(self.builder.serve_connection(stream, service));

        // Ends when the connection is no longer wanted, and tells whether it may have calls to finish.
        let unwanted = async {
            sleep_until(admission.opening_deadline).await;
            let is_in_use = activity.has_made_progress() && !is_refused;
            if is_in_use {
                activity.until_idle_from_now(idle_timeout).await;
            }
            is_in_use
        };
        let may_have_calls = tokio::select! {
            biased;
            outcome = connection.as_mut() => {
                if let Err(error) = outcome {
                    tracing::debug!(%error, "a connection broke");
                }
                return;
            }
            () = self.tasks.stopping().cancelled() => true,
            may_have_calls = unwanted => may_have_calls,
        };

        connection.as_mut().graceful_shutdown();
        if may_have_calls {
            tokio::select! {
                _ = connection => {}
                () = activity.until_idle(idle_timeout) => {}
            }
        } else {
            let _ = timeout(REFUSAL_TIMEOUT.min(idle_timeout), connection).await;
        }
    }

    /// Stops accepting, and returns when the calls in flight have been answered.
    pub async fn close(&self) {
        self.tasks.stop();
        self.tasks.stopped().await;
    }
}
