//! Finding the daemon and connecting to it.

use crate::base::address::{self, Address};
use crate::base::connection::{Connection, Credentials};
use crate::base::files::with_short_path;
use crate::base::{files, pem};
use crate::cache::Instance;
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
    /// HOST:PORT, grpcs://HOST:PORT or unix:PATH [default: the local daemon's admin socket, else 127.0.0.1:8980]
    #[arg(global = true, long, value_name = "ADDR", env = "BUILDYARD_SERVER", hide_env_values = true, value_parser = address::Parser)]
    pub server: Option<Address>,
    /// The Remote Execution API instance name
    #[arg(global = true, long, value_name = "NAME", env = "BUILDYARD_INSTANCE", value_parser = Instance::parse)]
    instance: Option<Instance>,
    /// A file with your token [default: the variable BUILDYARD_TOKEN]
    #[arg(global = true, long, value_name = "FILE", env = "BUILDYARD_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// The authority that signed the daemon's certificate [default: the system's]
    #[arg(global = true, long, value_name = "FILE", env = "BUILDYARD_CA_CERTIFICATE")]
    pub ca_certificate: Option<PathBuf>,
    /// A certificate to present
    #[arg(global = true, long, value_name = "FILE", env = "BUILDYARD_CLIENT_CERTIFICATE", requires = "client_key")]
    pub client_certificate: Option<PathBuf>,
    /// Its key
    #[arg(global = true, long, value_name = "FILE", env = "BUILDYARD_CLIENT_KEY", requires = "client_certificate")]
    pub client_key: Option<PathBuf>,
    /// Print JSON
    #[arg(global = true, long, help_heading = None)]
    pub json: bool,
}

fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    with_short_path(path, |path| UnixStream::connect(path))
}

fn root_cause(error: tonic::transport::Error) -> anyhow::Error {
    anyhow!("{}", anyhow::Error::from(error).root_cause())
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

    pub fn token(&self) -> Result<Option<String>> {
        let read = |path: &PathBuf| {
            let text =
                files::read_text(path).with_context(|| format!("cannot read the token file {}", path.display()))?;
            anyhow::ensure!(!text.trim().is_empty(), "the token file {} is empty", path.display());
            Ok(text)
        };
        let given = self.token_file.as_ref().map(read).transpose()?;
        let given = given.or_else(|| Some(std::env::var_os("BUILDYARD_TOKEN")?.to_string_lossy().into()));
        let token = given.map(|text| text.trim().to_owned()).filter(|token| !token.is_empty());
        Credentials::new(token.as_deref()).context("the token has spaces or odd characters in it")?;
        Ok(token)
    }

    /// For a command of ours that calls the same daemon. A token in the environment is inherited anyway.
    pub fn as_variables(&self) -> Vec<(&'static str, std::ffi::OsString)> {
        let server = match self.address() {
            Address::Unix(path) => Address::Unix(std::path::absolute(&path).unwrap_or(path)),
            address => address,
        };
        let files = [
            ("BUILDYARD_TOKEN_FILE", &self.token_file),
            ("BUILDYARD_CA_CERTIFICATE", &self.ca_certificate),
            ("BUILDYARD_CLIENT_CERTIFICATE", &self.client_certificate),
            ("BUILDYARD_CLIENT_KEY", &self.client_key),
        ];
        let files =
            files.into_iter().filter_map(|(name, path)| Some((name, std::path::absolute(path.as_ref()?).ok()?.into())));
        files.chain([("BUILDYARD_SERVER", server.to_string().into())]).collect()
    }

    pub fn secret_files(&self) -> Vec<PathBuf> {
        [&self.token_file, &self.client_key].into_iter().flatten().flat_map(std::path::absolute).collect()
    }

    fn credentials(&self) -> Result<Credentials> {
        Credentials::new(self.token()?.as_deref()).context("the token cannot be sent")
    }

    pub fn tls_files(&self) -> pem::ClientFiles {
        let certificate_and_key = self.client_certificate.clone().zip(self.client_key.clone());
        pem::ClientFiles { authorities: self.ca_certificate.clone(), certificate_and_key }
    }

    fn endpoint(&self, address: &Address) -> Result<Endpoint> {
        let url = format!("http{}://{}", if address.is_tls() { "s" } else { "" }, address.authority());
        // Pings notice a daemon that hangs, without limiting how long a call may take.
        let endpoint = Endpoint::from_shared(url)?
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(PATIENCE);
        let Address::Tcp { host, is_tls: true, .. } = address else { return Ok(endpoint) };
        let tls = self.tls_files().for_tonic()?;
        endpoint.tls_config(tls.domain_name(host).timeout(PATIENCE)).map_err(root_cause).context("cannot set up TLS")
    }

    pub async fn connect(&self) -> Result<Connection> {
        let (address, credentials) = (self.address(), self.credentials()?);
        let connected = match (self.endpoint(&address)?, &address) {
            (endpoint, Address::Unix(path)) => endpoint.connect_with_connector(unix_connector(path.clone())).await,
            (endpoint, _) => endpoint.connect().await,
        };
        let channel = connected.map_err(root_cause).map_err(|error| {
            let hint = if error.to_string().contains("certificate") {
                "does it need --ca-certificate, or another host name"
            } else {
                "is `buildyard serve` running"
            };
            error.context(format!("cannot reach buildyard at {address} ({hint}?)"))
        })?;
        Ok(Connection::new(channel, credentials))
    }

    /// For those who wait for a daemon that is away.
    pub fn connect_on_demand(&self) -> Result<Connection> {
        let address = self.address();
        let channel = match (self.endpoint(&address)?, address) {
            (endpoint, Address::Unix(path)) => endpoint.connect_with_connector_lazy(unix_connector(path)),
            (endpoint, _) => endpoint.connect_lazy(),
        };
        Ok(Connection::new(channel, self.credentials()?))
    }

    pub async fn status(&self) -> Result<DaemonStatus> {
        Ok(DaemonClient::new(self.connect().await?).get_status(GetStatusRequest {}).await?.into_inner())
    }
}
