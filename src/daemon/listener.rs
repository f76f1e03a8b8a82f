//! Listening sockets.

use super::systemd::PassedSocket;
use crate::base::address::Address;
use crate::base::files::with_short_path;
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use tokio::net::{TcpListener, TcpSocket, UnixListener};

/// Bazel opens up to 100 connections at once, and so may each of a team.
const BACKLOG: u32 = 4096;

pub enum Listener {
    Tcp { socket: TcpListener, address: SocketAddr, is_tls: bool },
    Unix { socket: UnixListener, path: PathBuf, is_admin: bool, _file: Option<SocketFile> },
}

/// One that we made, and remove on drop.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // One that stays is replaced at the next start.
        let _ = fs::remove_file(&self.0);
    }
}

/// The sockets that systemd passed, and one for each address that is not among those.
pub fn open(addresses: Option<&[Address]>, passed: Vec<PassedSocket>) -> Result<Vec<Listener>> {
    let default = [Address::default()];
    let addresses = addresses.unwrap_or(if passed.is_empty() { &default } else { &[] });
    let mut passed = passed.into_iter().map(Listener::adopt).collect::<io::Result<Vec<_>>>()?;
    let mut listeners = Vec::new();
    for wanted in addresses {
        let failed = || format!("cannot listen on {wanted}");
        let listener = match wanted {
            Address::Unix(path) => {
                let wanted = Address::Unix(std::path::absolute(path)?);
                let found = passed.extract_if(.., |listener| listener.address() == wanted).next();
                found.map_or_else(|| Listener::bind_unix(&std::path::absolute(path)?, false), Ok)?
            }
            Address::Tcp { host, port, is_tls } => {
                let found = (host.as_str(), *port).to_socket_addrs().with_context(failed)?;
                let address =
                    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{host} has no address"))?;
                // systemd takes a bare port for [::].
                let is_same = |other: &SocketAddr| {
                    other.port() == address.port()
                        && (other.ip() == address.ip() || other.ip().is_unspecified() && address.ip().is_unspecified())
                };
                match passed
                    .extract_if(.., |listener| matches!(listener, Listener::Tcp { address, .. } if is_same(address)))
                    .next()
                {
                    Some(Listener::Tcp { socket, address, is_tls: is_named_tls }) => {
                        Listener::Tcp { socket, address, is_tls: *is_tls || is_named_tls }
                    }
                    _ => bind_tcp(address, *is_tls)
                        .with_context(|| failed() + " (choose another address with --listen)")?,
                }
            }
        };
        listeners.push(listener);
    }
    listeners.append(&mut passed);
    Ok(listeners)
}

impl Listener {
    fn adopt(passed: PassedSocket) -> io::Result<Self> {
        Ok(match passed {
            PassedSocket::Tcp { socket, is_tls } => {
                socket.set_nonblocking(true)?;
                Self::Tcp { address: socket.local_addr()?, socket: TcpListener::from_std(socket)?, is_tls }
            }
            PassedSocket::Unix(socket) => {
                socket.set_nonblocking(true)?;
                let path = socket.local_addr()?.as_pathname().unwrap_or(Path::new("(unnamed)")).into();
                Self::Unix { socket: UnixListener::from_std(socket)?, path, is_admin: false, _file: None }
            }
        })
    }

    /// For our own user alone, and root.
    pub fn bind_admin(path: &Path) -> Result<Self> {
        let listener = Self::bind_unix(path, true)?;
        fs::set_permissions(path, Permissions::from_mode(0o600)).with_context(|| path.display().to_string())?;
        Ok(listener)
    }

    fn bind_unix(path: &Path, is_admin: bool) -> Result<Self> {
        let bind = || {
            if let Ok(existing) = fs::symlink_metadata(path) {
                ensure!(existing.file_type().is_socket(), "there is a file of that name");
                match with_short_path(path, |path| std::os::unix::net::UnixStream::connect(path)) {
                    // Left behind by a process that was killed.
                    Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path)?,
                    _ => bail!("another process is listening there"),
                }
            }
            Ok(with_short_path(path, |path| UnixListener::bind(path))?)
        };
        let socket = bind().with_context(|| format!("cannot listen on unix:{}", path.display()))?;
        Ok(Self::Unix { socket, path: path.into(), is_admin, _file: Some(SocketFile(path.into())) })
    }

    pub fn address(&self) -> Address {
        match self {
            Self::Tcp { address, is_tls, .. } => {
                Address::Tcp { host: address.ip().to_string(), port: address.port(), is_tls: *is_tls }
            }
            Self::Unix { path, .. } => Address::Unix(path.clone()),
        }
    }

    /// Whether only this machine can reach it.
    pub fn is_local(&self) -> bool {
        !matches!(self, Self::Tcp { address, .. } if !address.ip().to_canonical().is_loopback())
    }

    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { is_tls: true, .. })
    }
}

fn bind_tcp(address: SocketAddr, is_tls: bool) -> io::Result<Listener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(Listener::Tcp { address: socket.local_addr()?, socket: socket.listen(BACKLOG)?, is_tls })
}
