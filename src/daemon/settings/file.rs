//! The settings file: finding it, reading it, and those of its tables that are too small for a file of their own.

use super::{access, assets, execution, history, just, queue, upstream, values};
use crate::base::address::Address;
use crate::base::size::GIB;
use crate::base::{files, text};
use crate::daemon::{logs, tls};
use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Deserializer};
use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The content of the settings file, with defaults for what it leaves out.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub data_dir: Option<PathBuf>,
    #[serde(deserialize_with = "listen")]
    pub listen: Option<Vec<Address>>,
    pub cache: CacheTable,
    pub history: history::Table,
    pub execution: execution::Table,
    pub queue: queue::Table,
    pub partitions: PartitionsTable,
    pub just: just::Table,
    pub upstream: upstream::Table,
    pub assets: assets::AssetsTable,
    pub auth: access::AuthTable,
    pub tls: Option<tls::Files>,
    pub connections: access::ConnectionsTable,
    pub log: LogTable,
    /// Where the file is, if there is one.
    #[serde(skip)]
    path: Option<PathBuf>,
    /// The same content without defaults, for a reload to compare.
    #[serde(skip)]
    pub as_written: toml::Table,
}

fn listen<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<Address>>, D::Error> {
    values::addresses(deserializer).map(Some)
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CacheTable {
    #[serde(deserialize_with = "values::max_size")]
    pub max_size: u64,
    pub compression: Compression,
}

impl Default for CacheTable {
    fn default() -> Self {
        Self { max_size: 20 * GIB, compression: Compression::None }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    None,
    Zstd,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PartitionsTable {
    #[serde(deserialize_with = "values::duration")]
    pub max_age: Duration,
}

impl Default for PartitionsTable {
    fn default() -> Self {
        Self { max_age: Duration::MAX }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogTable {
    #[serde(deserialize_with = "log_level")]
    pub level: logs::Filter,
    pub format: logs::Format,
}

fn log_level<'de, D: Deserializer<'de>>(deserializer: D) -> Result<logs::Filter, D::Error> {
    values::one(deserializer, str::parse)
}

/// The settings file in the user's XDG folder, if it exists.
fn usual_path() -> Option<PathBuf> {
    let config_home = match env::var_os("XDG_CONFIG_HOME").map(PathBuf::from) {
        Some(path) if path.is_absolute() => path,
        _ => env::home_dir()?.join(".config"),
    };
    let path = config_home.join("buildyard/buildyard.toml");
    path.exists().then_some(path)
}

impl File {
    /// Reads the file that is named, or else the usual one. Without any, all settings have their defaults.
    pub fn find(named: Option<PathBuf>) -> Result<Self> {
        let Some(path) = named.or_else(usual_path) else { return Ok(Self::default()) };
        Self::read(&path).with_context(|| format!("cannot use the settings file {}", path.display()))
    }

    fn read(path: &Path) -> Result<Self> {
        let text = files::read_text(path)?;
        let mut file: Self = toml::from_str(&text).map_err(|error| anyhow!(text::explain_toml(&text, &error)))?;
        // A path in a file means the same wherever the daemon is started.
        let directory = path.parent().unwrap_or(path);
        for given in file.paths_mut() {
            *given = match (given.strip_prefix("~"), env::home_dir()) {
                (Ok(rest), Some(home)) => home.join(rest),
                _ => directory.join(&given),
            };
        }
        file.path = Some(path.into());
        file.as_written = text.parse()?;
        Ok(file)
    }

    /// Every setting that is a path, and may be relative to the file.
    fn paths_mut(&mut self) -> Vec<&mut PathBuf> {
        let mut paths = Vec::new();
        paths.extend(&mut self.data_dir);
        paths.extend(self.history.paths_mut());
        paths.extend(&mut self.queue.files);
        paths.extend(&mut self.queue.repositories);
        paths.extend(&mut self.just.repositories);
        paths.extend(&mut self.just.program);
        paths.extend(self.upstream.paths_mut());
        paths.extend(&mut self.assets.ca_certificate);
        if let Some(tls) = &mut self.tls {
            paths.push(&mut tls.certificate);
            paths.push(&mut tls.key);
            paths.extend(&mut tls.client_ca);
        }
        for address in self.listen.iter_mut().flatten().chain(&mut self.just.other_mode_listen) {
            if let Address::Unix(path) = address {
                paths.push(path);
            }
        }
        paths
    }

    /// The absolute paths that actions must not see: the data folders, this file, and the files with tokens and keys.
    pub fn secret_paths(&self, data_dir: &Path) -> Vec<PathBuf> {
        let mut paths = vec![data_dir];
        paths.extend(self.data_dir.as_deref());
        paths.extend(self.path.as_deref());
        paths.extend(self.upstream.secret_paths());
        paths.extend(self.history.secret_paths());
        if let Some(tls) = &self.tls {
            paths.push(&tls.key);
        }
        paths.into_iter().flat_map(std::path::absolute).collect()
    }
}
