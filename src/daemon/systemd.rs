//! Talking to systemd. Without it, nothing here does anything.

use anyhow::{Context, Result};
use listenfd::ListenFd;
use sd_notify::NotifyState;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::time::Duration;

/// A listening socket that systemd opened for us.
pub enum PassedSocket {
    Tcp { socket: TcpListener, is_tls: bool },
    Unix(UnixListener),
}

/// Takes the sockets of socket activation. It changes the environment, so it must run before there are other threads.
pub fn passed_sockets() -> Result<Vec<PassedSocket>> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let mut descriptors = ListenFd::from_env();
    let mut sockets = Vec::new();
    for index in 0..descriptors.len() {
        let is_tls = names.split(':').nth(index) == Some("tls");
        let socket = match descriptors.take_tcp_listener(index) {
            Ok(socket) => socket.map(|socket| PassedSocket::Tcp { socket, is_tls }),
            Err(_) => descriptors.take_unix_listener(index).ok().flatten().map(PassedSocket::Unix),
        };
        sockets.push(socket.context("systemd passed a socket that is not of a ListenStream")?);
    }
    Ok(sockets)
}

fn notify(states: &[NotifyState<'_>]) {
    // A failure means that systemd is not listening, which changes nothing for us.
    let _ = sd_notify::notify(states);
}

/// Ends a start or a reload. `systemctl status` shows `status`.
pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(&status.replace('\n', " "))]);
}

pub fn reloading() {
    let mut states = vec![NotifyState::Reloading];
    states.extend(NotifyState::monotonic_usec_now());
    notify(&states);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// How long the watchdog waits for [`alive`], if it is turned on.
pub fn watchdog_timeout() -> Option<Duration> {
    sd_notify::watchdog_enabled()
}

/// Tells the watchdog that all is well.
pub fn alive() {
    notify(&[NotifyState::Watchdog]);
}
