//! The daemon's settings. Flags override variables, which override the file.
//!
//! `flags` and `file` read the two sources, and this file merges them into the options that each part is opened with;
//! `worker` does the same for a worker. Each larger table of the file has a module of its name, with its keys, its
//! defaults and its options. `values` parses the kinds of value that the tables share.

mod access;
mod assets;
mod execution;
mod file;
mod flags;
#[cfg(test)]
mod fuzz;
mod history;
mod just;
mod queue;
pub mod upstream;
mod values;
pub mod worker;

pub use access::ConnectionsTable;
pub use flags::Flags;

use super::data_dir::default_folder;
use super::logs;
use super::tls::Tls;
use crate::base::address::Address;
use anyhow::{Context, Result, ensure};
use file::File;
use std::env;
use std::path::PathBuf;
use std::time::Duration;

/// All settings of the daemon.
pub struct Settings {
    pub data_dir: PathBuf,
    /// `None` leaves the addresses to systemd, or else to the default.
    pub listen: Option<Vec<Address>>,
    pub other_mode_listen: Vec<Address>,
    pub tls: Option<Tls>,
    pub connections: ConnectionsTable,
    pub domains: DomainSettings,
    /// The settings file as it was written.
    pub file: toml::Table,
    pub log: logs::Options,
}

/// The settings that the stores and the domains are opened with.
pub struct DomainSettings {
    pub cache: crate::cache::Options,
    pub store: crate::storage::log::Options,
    pub history: crate::history::Options,
    pub why: crate::insight::why::Options,
    pub execution: crate::execution::Options,
    pub queue: crate::queue::Options,
    pub partitions_max_age: Duration,
    pub targets: crate::targets::Options,
    pub upstream: upstream::Table,
    pub just_endpoint: Option<url::Url>,
    pub assets: crate::cache::assets::Options,
    pub access: crate::access::Options,
}

impl Settings {
    pub fn load(flags: Flags) -> Result<Self> {
        let mut file = File::find(flags.common.config.clone())?;
        if file.upstream.executor.is_some() && file.execution.slots.is_none() {
            file.execution.slots = Some(0);
        }
        let other_mode_listen = file.just.other_mode_listen.clone();
        ensure!(
            file.just.execution_endpoint.is_none() || other_mode_listen.is_empty(),
            "just.execution_endpoint has one mode, so it cannot go with just.other_mode_listen"
        );
        let data_dir = flags.data_dir.or(file.data_dir.clone()).or_else(|| default_folder("buildyard"));
        let data_dir = data_dir.context("there is no home folder to keep data in; give --data-dir")?;
        let has_client_ca = file.tls.as_ref().is_some_and(|files| files.client_ca.is_some());
        ensure!(has_client_ca || !file.auth.has_certificates(), "the setting auth.certificates needs tls.client_ca");
        let tls = file.tls.as_ref().map(Tls::load).transpose().context("cannot use the [tls] settings")?;
        let listen = if flags.listen.is_empty() { file.listen.clone() } else { Some(flags.listen) };

        let mut hidden_from_actions = file.secret_paths(&data_dir);
        for address in listen.iter().flatten().chain(&other_mode_listen) {
            if let Address::Unix(path) = address {
                hidden_from_actions.extend(std::path::absolute(path));
            }
        }

        let mut store = file.history.store_options();
        store.rebuild_indices = flags.rebuild_indices;
        let mut history = file.history.options()?;
        history.rebuild_sql = flags.rebuild_indices;
        let domains = DomainSettings {
            cache: flags.common.cache_options(&file.cache),
            store,
            history,
            why: file.history.why_options(),
            execution: file.execution.options(hidden_from_actions),
            queue: file.queue.options(),
            partitions_max_age: file.partitions.max_age,
            just_endpoint: file.just.execution_endpoint.clone(),
            targets: file.just.options(),
            upstream: file.upstream,
            assets: file.assets.options(),
            access: file.auth.options(),
        };
        Ok(Self {
            data_dir,
            listen,
            other_mode_listen,
            tls,
            connections: file.connections,
            domains,
            file: file.as_written,
            log: flags.common.log_options(file.log),
        })
    }
}

/// The data folder of a daemon that this user would start with no flags.
pub fn own_data_dir() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let from_file = || File::find(variable("BUILDYARD_CONFIG")).ok()?.data_dir;
    variable("BUILDYARD_DATA_DIR").or_else(from_file).or_else(|| default_folder("buildyard"))
}
