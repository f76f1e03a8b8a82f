//! The daemon's settings. Flags override variables, which override the file.

mod history;

use super::address::Address;
use super::{default_data_dir, logs};
use crate::base::size::{GIB, Size};
use crate::base::text;
use crate::cache::{self, Encoding};
use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Deserializer, de};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{env, fmt, fs};

const DEFAULT_MAX_SIZE: u64 = 20 * GIB;
const MAX_FILE_LENGTH: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Flags {
    /// The settings file [default: $XDG_CONFIG_HOME/buildyard/buildyard.toml, if it exists]
    #[arg(long, value_name = "FILE", env = "BUILDYARD_CONFIG")]
    config: Option<PathBuf>,
    /// Where all data is kept [default: $STATE_DIRECTORY, else $XDG_DATA_HOME/buildyard]
    #[arg(long, value_name = "DIR", env = "BUILDYARD_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// HOST:PORT or unix:PATH, for gRPC and HTTP alike; may be repeated [default: 127.0.0.1:8980]
    #[arg(long, value_name = "ADDR", env = "BUILDYARD_LISTEN", value_delimiter = ',')]
    listen: Vec<Address>,
    /// The most that the cache puts on disk [default: 20GiB]
    #[arg(long, value_name = "SIZE", env = "BUILDYARD_MAX_SIZE")]
    max_size: Option<MaxSize>,
    /// error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL", env = "BUILDYARD_LOG")]
    log_level: Option<logs::Filter>,
    /// [default: text]
    #[arg(long, value_name = "FORMAT", env = "BUILDYARD_LOG_FORMAT")]
    log_format: Option<logs::Format>,
    /// Rebuild the history's indices and its SQL file from the log before serving
    #[arg(long)]
    rebuild_indices: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    data_dir: Option<PathBuf>,
    listen: Option<Listen>,
    cache: CacheTable,
    history: history::Table,
    log: LogTable,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct CacheTable {
    max_size: Option<Parsed<MaxSize>>,
    compression: Compression,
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
    pub listen: Vec<Address>,
    pub cache: cache::Options,
    pub store: crate::store::Options,
    pub history: crate::history::Options,
    pub log: logs::Options,
}

impl Settings {
    pub fn load(flags: Flags) -> Result<Self> {
        let file = File::find(flags.config)?;
        let max_size = flags.max_size.or(file.cache.max_size.map(|parsed| parsed.0));
        let (store, history) = file.history.options(flags.rebuild_indices);
        Ok(Self {
            data_dir: (flags.data_dir.or(file.data_dir).or_else(default_data_dir))
                .context("there is no home folder to keep data in; give --data-dir")?,
            listen: match (flags.listen, file.listen) {
                (given, _) if !given.is_empty() => given,
                (_, Some(Listen(listed))) => listed,
                (_, None) => vec![Address::default()],
            },
            cache: cache::Options {
                max_size: max_size.map_or(DEFAULT_MAX_SIZE, |size| size.0),
                compression: match file.cache.compression {
                    Compression::None => Encoding::Plain,
                    Compression::Zstd => Encoding::Zstd,
                },
            },
            store,
            history,
            log: logs::Options {
                level: flags.log_level.or(file.log.level.map(|parsed| parsed.0)),
                format: flags.log_format.unwrap_or(file.log.format),
            },
        })
    }
}

/// The data folder of a daemon that this user would start with no flags.
pub fn own_data_dir() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("BUILDYARD_DATA_DIR")
        .or_else(|| File::find(variable("BUILDYARD_CONFIG")).ok()?.data_dir)
        .or_else(default_data_dir)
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

    fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        fs::File::open(path)?.take(MAX_FILE_LENGTH + 1).read_to_end(&mut bytes)?;
        anyhow::ensure!(bytes.len() as u64 <= MAX_FILE_LENGTH, "it is larger than {}", Size(MAX_FILE_LENGTH));
        let text = text::decode_file(&bytes).map_err(|why| anyhow!(why))?;
        let mut file: Self = toml::from_str(&text).map_err(|error| anyhow!(explain(&text, &error)))?;
        // A path in a file means the same wherever the daemon is started.
        let anchor = |given: &mut PathBuf| {
            *given = match (given.strip_prefix("~"), env::home_dir()) {
                (Ok(rest), Some(home)) => home.join(rest),
                _ => path.parent().unwrap_or(path).join(&given),
            }
        };
        file.data_dir.iter_mut().for_each(anchor);
        for address in file.listen.iter_mut().flat_map(|listen| &mut listen.0) {
            if let Address::Unix(path) = address {
                anchor(path);
            }
        }
        Ok(file)
    }
}

/// Gives the line, and for an unknown word the nearest known one.
fn explain(text: &str, error: &toml::de::Error) -> String {
    let mut message =
        error.message().trim().replace("unknown field", "unknown key").replace("unknown variant", "unknown value");
    let mut words = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown")
        && let Some(unknown) = words.next()
        && let Some(nearest) = words.min_by_key(|known| strsim::damerau_levenshtein(unknown, known))
    {
        message = format!("{message}; did you mean `{nearest}`?");
    }
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else { return message };
    let number = before.matches('\n').count();
    format!("line {}: {message}\n    {}", number + 1, text::printable(text.lines().nth(number).unwrap_or_default()))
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
struct Parsed<T>(T);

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

/// One address or a list of them.
struct Listen(Vec<Address>);

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Listen;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list of addresses, such as [\"127.0.0.1:8980\"]")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Listen, E> {
                Ok(Listen(vec![text.parse().map_err(E::custom)?]))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Listen, A::Error> {
                let addresses = std::iter::from_fn(|| list.next_element().transpose());
                addresses.map(|parsed| parsed.map(|Parsed(address)| address)).collect::<Result<_, _>>().map(Listen)
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}
