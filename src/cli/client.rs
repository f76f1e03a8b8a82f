//! Finding the daemon and connecting to it.

use crate::base::connection::Connection;
use crate::cache::Instance;
use crate::daemon::address::{Address, with_short_path};
use crate::daemon::{admin_socket, settings};
use crate::proto::buildyard::{DaemonStatus, GetStatusRequest, daemon_client::DaemonClient};
use anyhow::{Context, Result, anyhow};
use hyper_util::rt::TokioIo;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tonic::transport::Endpoint;

const SYSTEM_DATA_DIR: &str = "/var/lib/buildyard";
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// HOST:PORT or unix:PATH [default: the local daemon's admin socket, else 127.0.0.1:8980]
    #[arg(long, value_name = "ADDR", env = "BUILDYARD_SERVER")]
    pub server: Option<Address>,
    /// The Remote Execution API instance name
    #[arg(long, value_name = "NAME", env = "BUILDYARD_INSTANCE", value_parser = Instance::parse)]
    instance: Option<Instance>,
    /// Print JSON
    #[arg(long, help_heading = None)]
    pub json: bool,
}

fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    with_short_path(path, |path| UnixStream::connect(path))
}

fn endpoint(address: &Address) -> Result<Endpoint> {
    let authority = if let Address::Unix(_) = address { "localhost".into() } else { address.to_string() };
    // Pings notice a daemon that hangs, without limiting how long a call may take.
    let endpoint = Endpoint::from_shared(format!("http://{authority}"))?.connect_timeout(PATIENCE);
    Ok(endpoint.http2_keep_alive_interval(PATIENCE).keep_alive_timeout(PATIENCE))
}

type Connecting = std::future::Ready<io::Result<TokioIo<tokio::net::UnixStream>>>;

fn unix_connector(path: PathBuf) -> tower::util::ServiceFn<impl Fn(http::Uri) -> Connecting> {
    tower::service_fn(move |_| {
        std::future::ready(connect_unix(&path).and_then(|stream| {
            stream.set_nonblocking(true)?;
            tokio::net::UnixStream::from_std(stream).map(TokioIo::new)
        }))
    })
}

impl Target {
    pub fn instance(&self) -> Instance {
        self.instance.clone().unwrap_or_default()
    }

    /// For commands that otherwise cover all instances.
    pub fn named_instance(&self) -> Option<String> {
        self.instance.as_ref().map(|instance| instance.as_str().into())
    }

    pub fn address(&self) -> Address {
        let local = || {
            let folders = settings::own_data_dir().into_iter().chain([PathBuf::from(SYSTEM_DATA_DIR)]);
            folders.map(|folder| admin_socket(&folder)).find(|socket| connect_unix(socket).is_ok()).map(Address::Unix)
        };
        self.server.clone().or_else(local).unwrap_or_default()
    }

    pub async fn connect(&self) -> Result<Connection> {
        let address = self.address();
        let connected = match (endpoint(&address)?, &address) {
            (endpoint, Address::Unix(path)) => endpoint.connect_with_connector(unix_connector(path.clone())).await,
            (endpoint, _) => endpoint.connect().await,
        };
        connected
            .map_err(|error| anyhow!("{}", anyhow::Error::from(error).root_cause()))
            .with_context(|| format!("cannot reach buildyard at {address} (is `buildyard serve` running?)"))
    }

    /// For those who wait for a daemon that is away.
    pub fn connect_on_demand(&self) -> Result<Connection> {
        let address = self.address();
        Ok(match (endpoint(&address)?, address) {
            (endpoint, Address::Unix(path)) => endpoint.connect_with_connector_lazy(unix_connector(path)),
            (endpoint, _) => endpoint.connect_lazy(),
        })
    }

    pub async fn status(&self) -> Result<DaemonStatus> {
        Ok(DaemonClient::new(self.connect().await?).get_status(GetStatusRequest {}).await?.into_inner())
    }
}
