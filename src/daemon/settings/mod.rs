//! The daemon's settings. Flags override variables, which override the file.

mod access;
mod execution;
#[cfg(test)]
mod fuzz;
mod history;
mod just;
mod queue;
pub mod upstream;
pub mod worker;

use super::data_dir::default_folder;
use super::logs;
use super::tls::{self, Tls};
use crate::base::address::{self, Address};
use crate::base::size::{GIB, Size};
use crate::base::time::Span;
use crate::base::{files, text};
use crate::cache::{self, Encoding};
use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Deserializer, de};

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;
use std::{env, fmt};

const DEFAULT_MAX_SIZE: u64 = 20 * GIB;

#[derive(Clone, clap::Args)]
pub struct Flags {
    /// Where all data is kept [default: $STATE_DIRECTORY, else $XDG_DATA_HOME/buildyard]
    #[arg(long, value_name = "DIR", env = "BUILDYARD_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// HOST:PORT, tls:HOST:PORT or unix:PATH, for gRPC and HTTP alike; may be repeated [default: 127.0.0.1:8980]
    #[arg(long, value_name = "ADDR", env = "BUILDYARD_LISTEN", value_delimiter = ',', value_parser = address::Parser)]
    listen: Vec<Address>,
    #[command(flatten)]
    common: CommonFlags,
    /// Rebuild the history's indices and its SQL file from the log before serving
    #[arg(long)]
    rebuild_indices: bool,
}

/// Those of the daemon and of a worker.
#[derive(Clone, clap::Args)]
struct CommonFlags {
    /// The settings file [default: $XDG_CONFIG_HOME/buildyard/buildyard.toml, if it exists]
    #[arg(long, value_name = "FILE", env = "BUILDYARD_CONFIG")]
    config: Option<PathBuf>,
    /// The most that the cache puts on disk [default: 20GiB]
    #[arg(long, value_name = "SIZE", env = "BUILDYARD_MAX_SIZE")]
    max_size: Option<MaxSize>,
    /// error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL", env = "BUILDYARD_LOG")]
    log_level: Option<logs::Filter>,
    /// The form of log lines [default: text]
    #[arg(long, value_name = "FORMAT", env = "BUILDYARD_LOG_FORMAT")]
    log_format: Option<logs::Format>,
}

impl CommonFlags {
    fn options(self, cache: CacheTable, log: LogTable) -> (cache::Options, logs::Options) {
        let max_size = self.max_size.or(cache.max_size.map(|parsed| parsed.0)).map_or(DEFAULT_MAX_SIZE, |size| size.0);
        let compression = match cache.compression {
            Compression::None => Encoding::Plain,
            Compression::Zstd => Encoding::Zstd,
        };
        let level = self.log_level.or(log.level.map(|parsed| parsed.0));
        (
            cache::Options { max_size, compression },
            logs::Options { level, format: self.log_format.unwrap_or(log.format) },
        )
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    data_dir: Option<PathBuf>,
    listen: Option<OneOrMore<Address>>,
    cache: CacheTable,
    history: history::Table,
    execution: execution::Table,
    queue: queue::Table,
    partitions: PartitionsTable,
    just: just::Table,
    upstream: upstream::Table,
    assets: upstream::AssetsTable,
    auth: access::AuthTable,
    tls: Option<tls::Files>,
    connections: access::ConnectionsTable,
    log: LogTable,
    #[serde(skip)]
    path: Option<PathBuf>,
    #[serde(skip)]
    as_written: toml::Table,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct CacheTable {
    max_size: Option<Parsed<MaxSize>>,
    compression: Compression,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PartitionsTable {
    max_age: Option<Parsed<Span>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LogTable {
    level: Option<Parsed<logs::Filter>>,
    format: logs::Format,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Compression {
    #[default]
    None,
    Zstd,
}

pub struct Settings {
    pub data_dir: PathBuf,
    /// `None` leaves it to systemd, or else to the default.
    pub listen: Option<Vec<Address>>,
    pub other_mode_listen: Vec<Address>,
    pub tls: Option<Tls>,
    pub connections: super::connections::ConnectionLimits,
    pub domains: DomainSettings,
    pub file: toml::Table,
    pub log: logs::Options,
}

/// The settings that the stores and the domains are opened with.
pub struct DomainSettings {
    pub cache: cache::Options,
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
        if file.upstream.executor.is_some() {
            file.execution.slots.get_or_insert(Parsed(execution::Count(0)));
        }
        anyhow::ensure!(
            file.just.execution_endpoint.is_none() || file.just.other_mode_listen.0.is_empty(),
            "just.execution_endpoint has one mode, so it cannot go with just.other_mode_listen"
        );
        let data_dir = flags.data_dir.or(file.data_dir.clone()).or_else(|| default_folder("buildyard"));
        let data_dir = data_dir.context("there is no home folder to keep data in; give --data-dir")?;
        let listen = Some(flags.listen)
            .filter(|given| !given.is_empty())
            .or(file.listen.as_ref().map(|listed| listed.0.clone()));
        let mut hidden = file.secrets(&data_dir);
        let other_mode_listen = file.just.other_mode_listen.0.clone();
        hidden.extend(listen.iter().flatten().chain(&other_mode_listen).filter_map(|address| match address {
            Address::Unix(path) => std::path::absolute(path).ok(),
            _ => None,
        }));
        let (cache, log) = flags.common.options(file.cache, file.log);
        let why = file.history.why_options();
        let (store, history) = file.history.options(flags.rebuild_indices);
        let has_authority = file.tls.as_ref().is_some_and(|files| files.client_ca.is_some());
        anyhow::ensure!(
            has_authority || !file.auth.has_certificates(),
            "the setting auth.certificates needs tls.client_ca"
        );
        let domains = DomainSettings {
            just_endpoint: file.just.execution_endpoint.take().map(|place| place.0.0),
            targets: file.just.options(),
            upstream: file.upstream,
            assets: file.assets.options(),
            cache,
            store,
            history,
            why,
            execution: file.execution.options(hidden),
            queue: file.queue.options(),
            partitions_max_age: file.partitions.max_age.map_or(Duration::MAX, |Parsed(Span(age))| age),
            access: file.auth.options(),
        };
        Ok(Self {
            data_dir,
            listen,
            other_mode_listen,
            tls: file.tls.as_ref().map(Tls::load).transpose().context("cannot use the [tls] settings")?,
            connections: file.connections.limits(),
            domains,
            file: file.as_written,
            log,
        })
    }
}

/// The data folder of a daemon that this user would start with no flags.
pub fn own_data_dir() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("BUILDYARD_DATA_DIR")
        .or_else(|| File::find(variable("BUILDYARD_CONFIG")).ok()?.data_dir)
        .or_else(|| default_folder("buildyard"))
}

impl File {
    fn find(named: Option<PathBuf>) -> Result<Self> {
        let usual = || {
            let config_home = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
            let path = config_home.or_else(|| Some(env::home_dir()?.join(".config")))?.join("buildyard/buildyard.toml");
            path.exists().then_some(path)
        };
        let Some(path) = named.or_else(usual) else { return Ok(Self::default()) };
        Self::read(&path).with_context(|| format!("cannot use the settings file {}", path.display()))
    }

    /// What actions must not see.
    fn secrets(&self, data_dir: &Path) -> Vec<PathBuf> {
        let paths =
            [data_dir].into_iter().chain([&self.data_dir, &self.path].into_iter().flatten().map(PathBuf::as_path));
        let paths = paths.chain(self.upstream.secrets().map(PathBuf::as_path));
        paths.chain(self.tls.iter().map(|files| files.key.as_path())).flat_map(std::path::absolute).collect()
    }

    fn read(path: &Path) -> Result<Self> {
        let text = files::read_text(path)?;
        let mut file: Self = toml::from_str(&text).map_err(|error| anyhow!(text::explain_toml(&text, &error)))?;
        // A path in a file means the same wherever the daemon is started.
        let anchor = |given: &mut PathBuf| {
            *given = match (given.strip_prefix("~"), env::home_dir()) {
                (Ok(rest), Some(home)) => home.join(rest),
                _ => path.parent().unwrap_or(path).join(&given),
            }
        };
        file.data_dir.iter_mut().chain(&mut file.queue.files).chain(&mut file.queue.repositories).for_each(anchor);
        file.just.repositories.iter_mut().chain(&mut file.just.program).for_each(anchor);
        file.upstream
            .paths()
            .chain(&mut file.assets.ca_certificate)
            .chain(&mut file.history.postgres_ca_certificate)
            .for_each(anchor);
        if let Some(tls::Files { certificate, key, client_ca }) = &mut file.tls {
            [certificate, key].into_iter().chain(client_ca).for_each(anchor);
        }
        for address in file.listen.iter_mut().chain([&mut file.just.other_mode_listen]).flat_map(|listen| &mut listen.0)
        {
            if let Address::Unix(path) = address {
                anchor(path);
            }
        }
        Ok(Self { path: Some(path.into()), as_written: text.parse()?, ..file })
    }
}

#[derive(Clone, Copy)]
struct MaxSize(u64);

impl FromStr for MaxSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse()? {
            Size(bytes @ cache::MIN_SIZE..) => Ok(Self(bytes)),
            _ => Err(format!("{text:?} is too small: it must be at least {}", Size(cache::MIN_SIZE))),
        }
    }
}

/// A setting that is written as text, exactly as its flag is.
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err = String>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            // So that a bare number is told about its missing unit.
            other => other.to_string(),
        };
        text.parse().map(Self).map_err(de::Error::custom)
    }
}

/// A list of settings that are written as text, or one alone.
struct OneOrMore<T>(Vec<T>);

impl<T> Default for OneOrMore<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: FromStr<Err = String>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor<T>(std::marker::PhantomData<T>);
        impl<'de, T: FromStr<Err = String>> de::Visitor<'de> for Visitor<T> {
            type Value = OneOrMore<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("text in quotes, or a list of such, as in [\"a\", \"b\"]")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
                Ok(OneOrMore(vec![text.parse().map_err(E::custom)?]))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
                let items = std::iter::from_fn(|| list.next_element().transpose());
                items.map(|parsed| parsed.map(|Parsed(item)| item)).collect::<Result<_, _>>().map(OneOrMore)
            }
        }
        deserializer.deserialize_any(Visitor(std::marker::PhantomData))
    }
}
