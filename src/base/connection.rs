//! gRPC connections to others: to a daemon, an upstream or a logger. Every channel is opened by a [`Connector`].

use super::address::Address;
use super::files::with_short_path;
use super::http_client::{STALL, root_cause};
use super::pem::ClientFiles;
use anyhow::{Context, Result, anyhow};
use http::{HeaderMap, HeaderValue, header};
use hyper_util::rt::TokioIo;
use std::future::{Ready, ready};
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tonic::metadata::MetadataMap;
use tonic::service::interceptor::{InterceptedService, Interceptor};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};

/// How long our own daemon may take to accept a connection, finish a handshake or answer a ping.
const DAEMON_TIMEOUT: Duration = Duration::from_secs(30);
const FOREIGN_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const FOREIGN_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const FOREIGN_TCP_PROBE_PERIOD: Duration = Duration::from_secs(5);
/// gRPC's servers hang up on those who ping more often than this.
const FOREIGN_PING_PERIOD: Duration = Duration::from_secs(330);

/// A channel that sends its credentials with each call, and connects again when it has broken.
pub type Connection = InterceptedService<Channel, Credentials>;

/// What is at the other end of a connection, which decides how we notice that it has gone.
#[derive(Clone, Copy)]
pub enum ServerKind {
    /// The buildyard that a command or a worker belongs to.
    Daemon,
    /// Any gRPC server that the daemon's settings name.
    Foreign,
}

/// All that is needed to connect to one server.
pub struct Connector {
    endpoint: Endpoint,
    /// The path, if the server listens on a Unix socket.
    socket_path: Option<PathBuf>,
    credentials: Credentials,
}

impl Connector {
    /// Reads `tls_files` if the address calls for TLS. It does not connect.
    pub fn new(address: &Address, kind: ServerKind, tls_files: &ClientFiles, credentials: Credentials) -> Result<Self> {
        let scheme = if address.is_tls() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{}", address.authority()))?;
        let mut endpoint = match kind {
            // Pings notice a daemon that hangs, without limiting how long a call may take.
            ServerKind::Daemon => endpoint
                .connect_timeout(DAEMON_TIMEOUT)
                .http2_keep_alive_interval(DAEMON_TIMEOUT)
                .keep_alive_timeout(DAEMON_TIMEOUT),
            ServerKind::Foreign => endpoint
                .connect_timeout(FOREIGN_CONNECT_TIMEOUT)
                .http2_adaptive_window(true)
                .tcp_keepalive(Some(STALL))
                .tcp_keepalive_interval(Some(FOREIGN_TCP_PROBE_PERIOD))
                .http2_keep_alive_interval(FOREIGN_PING_PERIOD),
        };
        if let Address::Tcp { host, is_tls: true, .. } = address {
            let handshake_timeout = match kind {
                ServerKind::Daemon => DAEMON_TIMEOUT,
                ServerKind::Foreign => FOREIGN_HANDSHAKE_TIMEOUT,
            };
            let tls = tls_files.for_tonic()?.domain_name(host).timeout(handshake_timeout);
            endpoint = endpoint.tls_config(tls).map_err(explain).context("cannot set up TLS")?;
        }
        let socket_path = match address {
            Address::Unix(path) => Some(path.clone()),
            Address::Tcp { .. } => None,
        };
        Ok(Self { endpoint, socket_path, credentials })
    }

    /// Connects now, and fails if the server cannot be reached.
    pub async fn connect(self) -> Result<Connection> {
        let channel = match self.socket_path {
            Some(path) => self.endpoint.connect_with_connector(unix_connector(path)).await,
            None => self.endpoint.connect().await,
        };
        Ok(Connection::new(channel.map_err(explain)?, self.credentials))
    }

    /// Connects at the first call, for those who wait for a server that is away.
    pub fn connect_lazily(self) -> Connection {
        let channel = match self.socket_path {
            Some(path) => self.endpoint.connect_with_connector_lazy(unix_connector(path)),
            None => self.endpoint.connect_lazy(),
        };
        Connection::new(channel, self.credentials)
    }
}

/// tonic's own message is only "transport error".
fn explain(error: tonic::transport::Error) -> anyhow::Error {
    anyhow!(root_cause(&error))
}

/// Connects to a Unix socket, however long its path is.
pub fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    with_short_path(path, |path| UnixStream::connect(path))
}

type UnixIo = TokioIo<tokio::net::UnixStream>;

fn unix_connector(path: PathBuf) -> tower::util::ServiceFn<impl Fn(http::Uri) -> Ready<io::Result<UnixIo>>> {
    let connect = move || {
        let stream = connect_unix(&path)?;
        stream.set_nonblocking(true)?;
        tokio::net::UnixStream::from_std(stream).map(TokioIo::new)
    };
    tower::service_fn(move |_| ready(connect()))
}

/// The headers that say who we are, which are added to each request.
#[derive(Clone, Default)]
pub struct Credentials {
    pub headers: HeaderMap,
}

impl Credentials {
    /// Credentials that send `token`, if there is one, as a bearer token. Returns `None` if the text cannot be a token.
    pub fn new(token: Option<&str>) -> Option<Self> {
        let mut headers = HeaderMap::new();
        if let Some(token) = token {
            if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return None;
            }
            let mut value: HeaderValue = format!("Bearer {token}").parse().ok()?;
            value.set_sensitive(true);
            headers.insert(header::AUTHORIZATION, value);
        }
        Some(Self { headers })
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let (metadata, extensions, ()) = request.into_parts();
        let mut headers = metadata.into_headers();
        headers.extend(self.headers.clone());
        Ok(Request::from_parts(MetadataMap::from_headers(headers), extensions, ()))
    }
}

/// Whether a call that failed with this status is worth making again.
pub fn is_transient(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), Unavailable | Unknown | Cancelled | Internal | DeadlineExceeded | ResourceExhausted)
}
