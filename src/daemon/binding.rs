//! The first step of the daemon's start: binding all its listeners. It comes before the stores are opened, so that
//! early clients wait and are not turned away.

use super::data_dir::admin_socket;
use super::listener::{self, Listener};
use super::settings::Settings;
use super::systemd::PassedSocket;
use crate::base::address::Address;
use anyhow::{Result, ensure};
use std::path::Path;

/// The daemon's listeners, which accept nothing yet.
pub struct Listeners {
    /// The listeners of the setting `listen`, and those that systemd passed.
    pub usual: Vec<Listener>,
    /// The listeners of the setting `just.other_mode_listen`.
    pub other_mode: Vec<Listener>,
    pub admin: Listener,
}

impl Listeners {
    pub fn bind(settings: &Settings, passed: Vec<PassedSocket>, data_dir: &Path) -> Result<Self> {
        let usual = listener::open(settings.listen.as_deref(), passed)?;
        let other_mode = listener::open(Some(&settings.other_mode_listen), Vec::new())?;
        let has_tls = usual.iter().chain(&other_mode).any(Listener::is_tls);
        ensure!(settings.tls.is_some() || !has_tls, "a TLS listener needs the settings tls.certificate and tls.key");
        let admin = Listener::bind_admin(&admin_socket(data_dir))?;
        Ok(Self { usual, other_mode, admin })
    }

    /// All listeners but the admin socket.
    fn public(&self) -> impl Iterator<Item = &Listener> {
        self.usual.iter().chain(&self.other_mode)
    }

    /// Whether only this machine can reach the daemon.
    pub fn are_all_local(&self) -> bool {
        self.public().all(Listener::is_local)
    }

    pub fn has_tls(&self) -> bool {
        self.public().any(Listener::is_tls)
    }

    /// The addresses that the network reaches without TLS.
    pub fn exposed_addresses(&self) -> Vec<String> {
        addresses(self.public().filter(|listener| !listener.is_local() && !listener.is_tls()))
    }
}

/// The addresses that `listeners` are bound to, as `--server` takes them.
pub fn addresses<'a>(listeners: impl IntoIterator<Item = &'a Listener>) -> Vec<String> {
    listeners.into_iter().map(|listener| listener.address().to_string()).collect()
}

/// The host names that are known to be ours: those in the setting `listen`, and this machine's.
pub fn own_host_names(settings: &Settings) -> Vec<String> {
    let mut names = Vec::new();
    for address in settings.listen.iter().flatten() {
        if let Address::Tcp { host, .. } = address {
            names.push(host.clone());
        }
    }
    names.push(settings.domains.execution.runner.name.clone());
    names
}
