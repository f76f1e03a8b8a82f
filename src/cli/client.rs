//! Finding the daemon and connecting to it.

use super::output::Format;
use crate::base::address::{self, Address};
use crate::base::connection::{Connection, Connector, Credentials, ServerKind, connect_unix};
use crate::base::files;
use crate::base::pem::ClientFiles;
use crate::cache::Instance;
use crate::daemon::{admin_socket, settings};
use crate::proto::buildyard::{DaemonStatus, GetStatusRequest, daemon_client::DaemonClient};
use anyhow::{Context, Result, ensure};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

const SYSTEM_DATA_DIR: &str = "/var/lib/buildyard";

/// The flags that all clients of the daemon share.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct ClientFlags {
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

/// The admin socket of a daemon that runs on this machine: the user's own, or else the system's.
fn local_daemon() -> Option<Address> {
    let data_dirs = settings::own_data_dir().into_iter().chain([PathBuf::from(SYSTEM_DATA_DIR)]);
    for data_dir in data_dirs {
        let socket = admin_socket(&data_dir);
        if connect_unix(&socket).is_ok() {
            return Some(Address::Unix(socket));
        }
    }
    None
}

fn read_token_file(path: &Path) -> Result<String> {
    let text = files::read_text(path).with_context(|| format!("cannot read the token file {}", path.display()))?;
    ensure!(!text.trim().is_empty(), "the token file {} is empty", path.display());
    Ok(text)
}

impl ClientFlags {
    pub fn instance(&self) -> Instance {
        self.instance.clone().unwrap_or_default()
    }

    /// The instance name if one was given, for commands that otherwise cover all instances.
    pub fn named_instance(&self) -> Option<String> {
        self.instance.as_ref().map(|instance| instance.as_str().into())
    }

    pub fn format(&self) -> Format {
        if self.json { Format::Json } else { Format::Text }
    }

    pub fn address(&self) -> Address {
        self.server.clone().or_else(local_daemon).unwrap_or_default()
    }

    /// The token from `--token-file`, or else from the variable.
    pub fn token(&self) -> Result<Option<String>> {
        let text = match &self.token_file {
            Some(path) => read_token_file(path)?,
            None => std::env::var_os("BUILDYARD_TOKEN").unwrap_or_default().to_string_lossy().into(),
        };
        let token = text.trim();
        if token.is_empty() {
            return Ok(None);
        }
        ensure!(Credentials::new(Some(token)).is_some(), "the token has spaces or odd characters in it");
        Ok(Some(token.into()))
    }

    /// The variables that lead a command of ours to the same daemon. A token in the environment is inherited anyway.
    pub fn as_variables(&self) -> Vec<(&'static str, OsString)> {
        let files = [
            ("BUILDYARD_TOKEN_FILE", &self.token_file),
            ("BUILDYARD_CA_CERTIFICATE", &self.ca_certificate),
            ("BUILDYARD_CLIENT_CERTIFICATE", &self.client_certificate),
            ("BUILDYARD_CLIENT_KEY", &self.client_key),
        ];
        let mut variables = Vec::new();
        for (name, path) in files {
            if let Some(path) = path
                && let Ok(path) = std::path::absolute(path)
            {
                variables.push((name, path.into()));
            }
        }
        let server = match self.address() {
            Address::Unix(path) => Address::Unix(std::path::absolute(&path).unwrap_or(path)),
            address => address,
        };
        variables.push(("BUILDYARD_SERVER", server.to_string().into()));
        variables
    }

    /// The files that a worker must hide from its actions.
    pub fn secret_files(&self) -> Vec<PathBuf> {
        [&self.token_file, &self.client_key].into_iter().flatten().flat_map(std::path::absolute).collect()
    }

    pub fn tls_files(&self) -> ClientFiles {
        let certificate_and_key = self.client_certificate.clone().zip(self.client_key.clone());
        ClientFiles { authorities: self.ca_certificate.clone(), certificate_and_key }
    }

    fn connector(&self, address: &Address) -> Result<Connector> {
        let credentials = Credentials::new(self.token()?.as_deref()).context("the token cannot be sent")?;
        Connector::new(address, ServerKind::Daemon, &self.tls_files(), credentials)
    }

    pub async fn connect(&self) -> Result<Connection> {
        let address = self.address();
        self.connector(&address)?.connect().await.map_err(|error| {
            let hint = if error.to_string().contains("certificate") {
                "does it need --ca-certificate, or another host name"
            } else {
                "is `buildyard serve` running"
            };
            error.context(format!("cannot reach buildyard at {address} ({hint}?)"))
        })
    }

    /// Connects at the first call, for commands that wait for a daemon that is away.
    pub fn connect_lazily(&self) -> Result<Connection> {
        Ok(self.connector(&self.address())?.connect_lazily())
    }

    pub async fn status(&self) -> Result<DaemonStatus> {
        let mut client = DaemonClient::new(self.connect().await?);
        Ok(client.get_status(GetStatusRequest {}).await?.into_inner())
    }
}
