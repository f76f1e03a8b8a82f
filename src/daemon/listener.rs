//! Listening sockets: those that we bind, and those that systemd passes.

use super::systemd::PassedSocket;
use crate::base::address::Address;
use crate::base::connection::connect_unix;
use crate::base::files::with_short_path;
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use tokio::net::{TcpListener, TcpSocket, UnixListener};

/// Bazel opens up to 100 connections at once, and so may each of a team.
const BACKLOG: u32 = 4096;

/// A socket that is bound and listens.
pub enum Listener {
    Tcp { socket: TcpListener, address: SocketAddr, is_tls: bool },
    Unix { socket: UnixListener, path: PathBuf, is_admin: bool, _file: Option<SocketFile> },
}

/// The file of a Unix socket that we made, which is removed on drop unless something else has taken its place.
pub struct SocketFile {
    path: PathBuf,
    inode: Option<u64>,
}

impl SocketFile {
    fn new(path: &Path) -> Self {
        Self { path: path.into(), inode: socket_inode(path) }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.inode.is_some() && socket_inode(&self.path) == self.inode {
            // A file that stays is replaced at the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn socket_inode(path: &Path) -> Option<u64> {
    let found = fs::symlink_metadata(path).ok()?;
    found.file_type().is_socket().then(|| found.ino())
}

/// Returns a listener for each address, and then the other sockets that systemd passed. An address is bound only if
/// systemd passed no socket for it. Without addresses and passed sockets, the default address is bound.
pub fn open(addresses: Option<&[Address]>, passed: Vec<PassedSocket>) -> Result<Vec<Listener>> {
    let default = [Address::default()];
    let addresses = addresses.unwrap_or(if passed.is_empty() { &default } else { &[] });
    let mut passed = passed.into_iter().map(Listener::adopt).collect::<io::Result<Vec<_>>>()?;
    let mut listeners = Vec::new();
    for wanted in addresses {
        listeners.push(match wanted {
            Address::Unix(path) => open_unix(&std::path::absolute(path)?, &mut passed)?,
            Address::Tcp { host, port, .. } => open_tcp(wanted, host, *port, &mut passed)?,
        });
    }
    listeners.append(&mut passed);
    Ok(listeners)
}

/// Takes the socket at `path` out of `passed`, or else binds it.
fn open_unix(path: &Path, passed: &mut Vec<Listener>) -> Result<Listener> {
    let wanted = Address::Unix(path.into());
    if let Some(index) = passed.iter().position(|listener| listener.address() == wanted) {
        return Ok(passed.remove(index));
    }
    let socket = bind_unix(path)?;
    Ok(Listener::Unix { socket, path: path.into(), is_admin: false, _file: Some(SocketFile::new(path)) })
}

/// Takes the socket for `wanted`, which has this host and port, out of `passed`, or else binds it.
fn open_tcp(wanted: &Address, host: &str, port: u16, passed: &mut Vec<Listener>) -> Result<Listener> {
    let failure = || format!("cannot listen on {wanted}");
    let resolved = (host, port).to_socket_addrs().with_context(failure)?;
    let address = resolved.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{host} has no address"))?;
    if let Some(index) = passed.iter().position(|listener| listener.is_bound_to(address)) {
        let mut listener = passed.remove(index);
        if let Listener::Tcp { is_tls, .. } = &mut listener {
            *is_tls |= wanted.is_tls();
        }
        return Ok(listener);
    }
    let socket = bind_tcp(address).with_context(|| failure() + " (choose another address with --listen)")?;
    Ok(Listener::Tcp { address: socket.local_addr()?, socket, is_tls: wanted.is_tls() })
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

    /// Binds the admin socket, which is for our own user and root alone.
    pub fn bind_admin(path: &Path) -> Result<Self> {
        let socket = bind_unix(path)?;
        let file = SocketFile::new(path);
        fs::set_permissions(path, Permissions::from_mode(0o600)).with_context(|| path.display().to_string())?;
        Ok(Self::Unix { socket, path: path.into(), is_admin: true, _file: Some(file) })
    }

    fn is_bound_to(&self, wanted: SocketAddr) -> bool {
        let Self::Tcp { address, .. } = self else { return false };
        // systemd takes a bare port for [::], which stands for 0.0.0.0 too.
        let are_both_wildcards = address.ip().is_unspecified() && wanted.ip().is_unspecified();
        address.port() == wanted.port() && (address.ip() == wanted.ip() || are_both_wildcards)
    }

    pub fn address(&self) -> Address {
        match self {
            Self::Tcp { address, is_tls, .. } => {
                Address::Tcp { host: address.ip().to_string(), port: address.port(), is_tls: *is_tls }
            }
            Self::Unix { path, .. } => Address::Unix(path.clone()),
        }
    }

    /// Whether only this machine can reach the listener.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp { address, .. } => address.ip().to_canonical().is_loopback(),
            Self::Unix { .. } => true,
        }
    }

    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { is_tls: true, .. })
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn bind_unix(path: &Path) -> Result<UnixListener> {
    let failure = || format!("cannot listen on unix:{}", path.display());
    remove_stale_socket(path).with_context(failure)?;
    with_short_path(path, |path| UnixListener::bind(path)).with_context(failure)
}

/// Removes the socket that a process which was killed has left at `path`. Anything else there is an error.
fn remove_stale_socket(path: &Path) -> Result<()> {
    let Ok(existing) = fs::symlink_metadata(path) else { return Ok(()) };
    ensure!(existing.file_type().is_socket(), "there is a file of that name");
    match connect_unix(path) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Ok(fs::remove_file(path)?),
        _ => bail!("another process is listening there"),
    }
}
