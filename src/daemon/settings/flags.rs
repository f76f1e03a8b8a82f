//! The flags of `buildyard serve`, each of which has a variable too.

use super::file::{CacheTable, Compression, LogTable};
use super::values::parse_max_size;
use crate::base::address::{self, Address};
use crate::cache::{self, Encoding};
use crate::daemon::logs;
use std::path::PathBuf;

#[derive(Clone, clap::Args)]
pub struct Flags {
    /// Where all data is kept [default: $STATE_DIRECTORY, else $XDG_DATA_HOME/buildyard]
    #[arg(long, value_name = "DIR", env = "BUILDYARD_DATA_DIR")]
    pub(super) data_dir: Option<PathBuf>,
    /// HOST:PORT, tls:HOST:PORT or unix:PATH, for gRPC and HTTP alike; may be repeated [default: 127.0.0.1:8980]
    #[arg(long, value_name = "ADDR", env = "BUILDYARD_LISTEN", value_delimiter = ',', value_parser = address::Parser)]
    pub(super) listen: Vec<Address>,
    #[command(flatten)]
    pub(super) common: CommonFlags,
    /// Rebuild the history's indices and its SQL file from the log before serving
    #[arg(long)]
    pub(super) rebuild_indices: bool,
}

/// The flags that the daemon and a worker share.
#[derive(Clone, clap::Args)]
pub struct CommonFlags {
    /// The settings file [default: $XDG_CONFIG_HOME/buildyard/buildyard.toml, if it exists]
    #[arg(long, value_name = "FILE", env = "BUILDYARD_CONFIG")]
    pub config: Option<PathBuf>,
    /// The most that the cache puts on disk [default: 20GiB]
    #[arg(long, value_name = "SIZE", env = "BUILDYARD_MAX_SIZE", value_parser = parse_max_size)]
    max_size: Option<u64>,
    /// error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL", env = "BUILDYARD_LOG")]
    log_level: Option<logs::Filter>,
    /// The form of log lines [default: text]
    #[arg(long, value_name = "FORMAT", env = "BUILDYARD_LOG_FORMAT")]
    log_format: Option<logs::Format>,
}

impl CommonFlags {
    pub fn cache_options(&self, table: &CacheTable) -> cache::Options {
        let compression = match table.compression {
            Compression::None => Encoding::Plain,
            Compression::Zstd => Encoding::Zstd,
        };
        cache::Options { max_size: self.max_size.unwrap_or(table.max_size), compression }
    }

    pub fn log_options(self, table: LogTable) -> logs::Options {
        logs::Options { level: self.log_level.unwrap_or(table.level), format: self.log_format.unwrap_or(table.format) }
    }
}
