//! Accepts connections and speaks HTTP/1.1 or HTTP/2 on each.

use super::activity::{Activity, Watched, WatchedBody};
use super::listener::Listener;
use super::reload::Reloadable;
use super::tls;
use crate::access::Peer;
use crate::api::{Api, OtherMode};
use crate::targets::Visitor;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const MAX_STREAMS: u32 = 2000;
/// What a stream may have sent that we have not read yet.
const STREAM_WINDOW: u32 = 1 << 20;
/// Our pings find clients that vanished without closing, and keep middleboxes from forgetting a quiet connection.
const PING_PERIOD: Duration = Duration::from_secs(60);

/// For the TLS handshake and the head of the first request.
const OPENING: Duration = Duration::from_secs(30);
/// Beyond the limit, this many connections are kept for this long, to be told why.
const TURNED_AWAY: usize = 64;
const TURNING_AWAY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Limits {
    pub max: usize,
    pub idle_timeout: Duration,
}

/// A connection's share of the limits.
struct Seat {
    _permit: Option<OwnedSemaphorePermit>,
    is_turned_away: bool,
    opened_by: Instant,
}

#[derive(Clone)]
pub struct Connections {
    api: Arc<Api>,
    settings: Arc<Reloadable>,
    limits: Limits,
    seats: Arc<Semaphore>,
    spare_seats: Arc<Semaphore>,
    builder: Arc<Builder<TokioExecutor>>,
    closing: CancellationToken,
    tasks: TaskTracker,
    /// Added to each request.
    marks: http::Extensions,
}

impl Connections {
    pub fn new(api: Arc<Api>, settings: Arc<Reloadable>, limits: Limits) -> Self {
        let mut builder = Builder::new(TokioExecutor::new());
        // `serve` keeps the time for both versions.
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
            .max_header_list_size(64 << 10)
            // An upload of a blob that we have is answered early, and its late frames count as resets. By default
            // 1,024 of those end the connection, as do a mere 20 calls that are cancelled at once.
            .max_local_error_reset_streams(None)
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .keep_alive_interval(PING_PERIOD)
            .keep_alive_timeout(2 * PING_PERIOD);
        let [seats, spare_seats] = [limits.max, TURNED_AWAY].map(|count| Arc::new(Semaphore::new(count)));
        Self {
            api,
            settings,
            limits,
            seats,
            spare_seats,
            builder: Arc::new(builder),
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
            marks: http::Extensions::new(),
        }
    }

    fn marking(&self, mark: impl Clone + Send + Sync + 'static) -> Self {
        let mut marking = self.clone();
        marking.marks.insert(mark);
        marking
    }

    pub fn accept_other_mode_from(&self, listener: Listener) {
        self.marking(OtherMode).accept_from(listener);
    }

    /// They are few, and a client waits for each, so they count against no limit.
    pub fn accept_analysers(&self, mut visitors: mpsc::UnboundedReceiver<Visitor>) {
        let connections = self.clone();
        self.tasks.spawn(self.closing.clone().run_until_cancelled_owned(async move {
            while let Some((Visitor { stream, caller, metadata }, seat)) =
                visitors.recv().await.zip(connections.seat(true))
            {
                connections.tasks.spawn(connections.marking(metadata).serve(stream, Peer::Deputy(caller), seat));
            }
        }));
    }

    pub fn accept_from(&self, listener: Listener) {
        let connections = self.clone();
        self.tasks.spawn(self.closing.clone().run_until_cancelled_owned(async move {
            loop {
                if let Err(error) = connections.accept(&listener).await {
                    // Mostly a lack of file descriptors, which passes as other connections end.
                    tracing::warn!(%error, address = %listener.address(), "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }));
    }

    /// `None` if there is no room even to refuse it.
    fn seat(&self, is_admin: bool) -> Option<Seat> {
        let seat =
            |permit, is_turned_away, time| Seat { _permit: permit, is_turned_away, opened_by: Instant::now() + time };
        if is_admin {
            return Some(seat(None, false, OPENING));
        }
        match self.seats.clone().try_acquire_owned() {
            Ok(permit) => Some(seat(Some(permit), false, OPENING.min(self.limits.idle_timeout))),
            Err(_) => Some(seat(Some(self.spare_seats.clone().try_acquire_owned().ok()?), true, TURNING_AWAY)),
        }
    }

    async fn accept(&self, listener: &Listener) -> std::io::Result<()> {
        match listener {
            Listener::Tcp { socket, is_tls, .. } => {
                let (stream, _) = socket.accept().await?;
                // It fails only on a connection that is already gone.
                let _ = stream.set_nodelay(true);
                let is_loopback = stream.local_addr().is_ok_and(|ours| ours.ip().to_canonical().is_loopback());
                let peer = if is_loopback { Peer::Loopback } else { Peer::Unknown };
                match self.seat(false) {
                    Some(seat) if *is_tls => _ = self.tasks.spawn(self.clone().serve_tls(stream, seat)),
                    Some(seat) => _ = self.tasks.spawn(self.clone().serve(stream, peer, seat)),
                    None => {}
                }
            }
            Listener::Unix { socket, is_admin, .. } => {
                let (stream, _) = socket.accept().await?;
                // The admin socket's mode says the same, but is set only after it exists.
                let is_trusted = || {
                    stream.peer_cred().is_ok_and(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()))
                };
                if let Some(seat) = self.seat(*is_admin).filter(|_| !is_admin || is_trusted()) {
                    self.tasks.spawn(self.clone().serve(
                        stream,
                        if *is_admin { Peer::Admin } else { Peer::Unknown },
                        seat,
                    ));
                }
            }
        }
        Ok(())
    }

    async fn serve_tls(self, stream: TcpStream, seat: Seat) {
        let Some(config) = self.settings.tls.read().as_ref().map(|tls| tls.config.clone()) else { return };
        let handshake = timeout_at(seat.opened_by, tokio_rustls::TlsAcceptor::from(config).accept(stream));
        match self.closing.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => {
                let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
                let peer = Peer::Tls(certificate.map(tls::subjects).unwrap_or_default());
                self.serve(stream, peer, seat).await;
            }
            Some(Ok(Err(error))) => tracing::debug!(%error, "a TLS handshake failed"),
            _ => {}
        }
    }

    async fn serve(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, peer: Peer, seat: Seat) {
        let (activity, Limits { max, idle_timeout }, is_turned_away) =
            (Arc::<Activity>::default(), self.limits, seat.is_turned_away);
        let service = service_fn(|mut request: http::Request<_>| {
            if !self.marks.is_empty() {
                request.extensions_mut().extend(self.marks.clone());
            }
            let (api, peer, activity) = (self.api.clone(), peer.clone(), activity.clone());
            activity.note();
            async move {
                let response = if is_turned_away {
                    Api::turn_away(
                        &request,
                        format!("the daemon has {max} connections, which is the setting connections.max"),
                    )
                } else {
                    api.serve(request, peer, activity.waiters.clone()).await
                };
                Ok::<_, Infallible>(response.map(|body| WatchedBody(body, activity)))
            }
        });
        let stream = TokioIo::new(Watched::new(stream, activity.clone()));
        let mut connection = std::pin::pin!(self.builder.serve_connection(stream, service));
        let idle = async || {
            while {
                sleep(idle_timeout).await;
                activity.look()
            } {}
        };
        // It tells whether there may be calls to finish.
        let unwanted = async {
            sleep_until(seat.opened_by).await;
            let is_in_use = activity.has_begun() && !is_turned_away;
            if is_in_use {
                activity.look();
                idle().await;
            }
            is_in_use
        };
        let has_calls = tokio::select! {
            biased;
            outcome = connection.as_mut() => return outcome.unwrap_or_else(|error| tracing::debug!(%error, "a connection broke")),
            () = self.closing.cancelled() => true,
            has_calls = unwanted => has_calls,
        };
        connection.as_mut().graceful_shutdown();
        if has_calls {
            tokio::select!(_ = connection => {}, () = idle() => {});
        } else {
            let _ = timeout(TURNING_AWAY.min(idle_timeout), connection).await;
        }
    }

    /// Stops accepting, and returns when the calls in flight have been answered.
    pub async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
