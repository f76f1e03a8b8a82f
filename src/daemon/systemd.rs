//! Talking to systemd. Without it, nothing here does anything.

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;

pub enum Passed {
    Tcp { socket: TcpListener, is_tls: bool },
    Unix(UnixListener),
}

/// The sockets of socket activation. It changes the environment, so it must run before there are other threads.
pub fn passed_sockets() -> Result<Vec<Passed>> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let mut sockets = listenfd::ListenFd::from_env();
    let count = sockets.len();
    let take = |index| {
        let passed = match sockets.take_tcp_listener(index) {
            Ok(socket) => {
                socket.map(|socket| Passed::Tcp { socket, is_tls: names.split(':').nth(index) == Some("tls") })
            }
            Err(_) => sockets.take_unix_listener(index).ok().flatten().map(Passed::Unix),
        };
        passed.context("systemd passed a socket that is not of a ListenStream")
    };
    (0..count).map(take).collect()
}

/// A failure means that systemd is not listening, which changes nothing for us.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}

pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(&status.replace('\n', " "))]);
}

pub fn reloading() {
    notify(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Tells the watchdog that all is well each time that `round` returns.
pub async fn feed_watchdog<F: Future<Output = ()>>(round: impl Fn() -> F) {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        round().await;
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 4).await;
    }
}
