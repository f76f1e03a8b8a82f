//! Listening sockets.

use super::address::{Address, with_short_path};
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use tokio::net::{TcpListener, TcpSocket, UnixListener};

/// Bazel opens up to 100 connections at once, and so may each of a team.
const BACKLOG: u32 = 4096;

pub enum Resolved {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Unix(UnixListener, PathBuf),
    Admin(UnixListener, PathBuf),
}

/// Refuses what other machines could reach, because callers are not authenticated.
pub fn resolve(addresses: &[Address]) -> Result<Vec<Resolved>> {
    let resolve = |address: &Address| match address {
        Address::Unix(path) => Ok(Resolved::Unix(std::path::absolute(path)?)),
        Address::Tcp { host, port } => {
            let found =
                (host.as_str(), *port).to_socket_addrs().with_context(|| format!("cannot listen on {address}"))?;
            let first = found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{host} has no address"))?;
            ensure!(
                first.ip().to_canonical().is_loopback(),
                "refusing to listen on {address}: it is not local, and anyone who reached it could read and poison \
                 the cache; use a loopback address or unix:PATH"
            );
            Ok(Resolved::Tcp(first))
        }
    };
    addresses.iter().map(resolve).collect()
}

impl Listener {
    pub fn bind(address: &Resolved) -> Result<Self> {
        match address {
            Resolved::Tcp(address) => bind_tcp(*address)
                .with_context(|| format!("cannot listen on {address} (choose another address with --listen)")),
            Resolved::Unix(path) => Ok(Self::Unix(bind_unix(path)?, path.clone())),
        }
    }

    /// For our own user alone, and root.
    pub fn bind_admin(path: &Path) -> Result<Self> {
        let listener = Self::Admin(bind_unix(path)?, path.into());
        fs::set_permissions(path, Permissions::from_mode(0o600)).with_context(|| path.display().to_string())?;
        Ok(listener)
    }

    pub fn address(&self) -> Address {
        match self {
            Self::Tcp(_, address) => Address::Tcp { host: address.ip().to_string(), port: address.port() },
            Self::Unix(_, path) | Self::Admin(_, path) => Address::Unix(path.clone()),
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<Listener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok(Listener::Tcp(socket.listen(BACKLOG)?, bound))
}

fn bind_unix(path: &Path) -> Result<UnixListener> {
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
    bind().with_context(|| format!("cannot listen on unix:{}", path.display()))
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) | Self::Admin(_, path) = self {
            // One that stays is replaced at the next start.
            let _ = fs::remove_file(path);
        }
    }
}
