//! The `[execution]` table.

use super::{OneOrMore, Parsed};
use crate::base::size::{GIB, MIB, Size};
use crate::base::time::Span;
use crate::daemon::runtime::cores;
use crate::execution::sandbox::{Confinement, Identity, Limits};
use crate::execution::{self, Platform, Price, runner};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Component, PathBuf};
use std::str::FromStr;
use std::time::Duration;

/// The sandbox has its own of these.
const PRIVATE_FOLDERS: [&str; 2] = ["/proc", crate::execution::sandbox::EXECROOT];

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    pub slots: Option<Parsed<Count<0, 4096>>>,
    platform: BTreeMap<String, OneOrMore<Text>>,
    ignore_properties: OneOrMore<Text>,
    sandbox: bool,
    read_only_paths: OneOrMore<ShownPath>,
    network: bool,
    overlay: Option<bool>,
    default_timeout: Parsed<Wait>,
    max_timeout: Parsed<Wait>,
    max_memory: Parsed<MaxMemory>,
    max_processes: Parsed<Count<1, 4_000_000>>,
    max_disk: Parsed<Size>,
    max_log: Parsed<Size>,
    worker_wait: Parsed<Span>,
    worker_timeout: Parsed<Wait>,
    client_wait: Parsed<Wait>,
    prices: BTreeMap<String, PriceTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PriceTable {
    currency: Parsed<Currency>,
    per_second: Parsed<Rate>,
}

impl Default for Table {
    fn default() -> Self {
        let wait = |seconds| Parsed(Wait(Duration::from_secs(seconds)));
        Self {
            slots: None,
            platform: BTreeMap::new(),
            ignore_properties: OneOrMore::default(),
            sandbox: true,
            read_only_paths: OneOrMore::default(),
            network: false,
            overlay: None,
            default_timeout: wait(3600),
            max_timeout: wait(24 * 3600),
            max_memory: Parsed(MaxMemory(Some(8 * GIB))),
            max_processes: Parsed(Count(4096)),
            max_disk: Parsed(Size(64 * GIB)),
            max_log: Parsed(Size(128 * MIB)),
            worker_wait: Parsed(Span(Duration::from_secs(60))),
            worker_timeout: wait(30),
            client_wait: wait(300),
            prices: BTreeMap::new(),
        }
    }
}

impl Table {
    /// `hidden` is what actions must never see.
    pub fn options(self, hidden: Vec<PathBuf>) -> execution::Options {
        let given =
            self.platform.iter().flat_map(|(name, values)| values.0.iter().map(move |Text(value)| (name, value)));
        let price = |table: PriceTable| Price { currency: table.currency.0.0, per_second: table.per_second.0.0 };
        let read_only = self.read_only_paths.0.into_iter().map(|ShownPath(path)| path).collect();
        execution::Options {
            runner: runner::Options {
                name: rustix::system::uname().nodename().to_string_lossy().into(),
                slots: self.slots.map_or_else(cores, |Parsed(Count(slots))| slots),
                platform: Platform::of_this_machine().overridden_by(given.collect()),
                confinement: (self.sandbox).then(|| Confinement {
                    identity: Identity::for_confinement(),
                    read_only,
                    hidden,
                    network: self.network,
                    overlay: self.overlay,
                }),
                limits: Limits {
                    memory: self.max_memory.0.0,
                    processes: self.max_processes.0.0 as u64,
                    disk: self.max_disk.0.0,
                    log: self.max_log.0.0,
                },
                default_timeout: self.default_timeout.0.0.min(self.max_timeout.0.0),
            },
            ignore_properties: self.ignore_properties.texts(),
            max_timeout: self.max_timeout.0.0,
            worker_wait: self.worker_wait.0.0,
            worker_timeout: self.worker_timeout.0.0,
            client_wait: self.client_wait.0.0,
            prices: self.prices.into_iter().map(|(category, table)| (category, price(table))).collect(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Count<const LEAST: usize, const MOST: usize>(pub usize);

impl<const LEAST: usize, const MOST: usize> FromStr for Count<LEAST, MOST> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count = text.trim().parse().ok().filter(|count| (LEAST..=MOST).contains(count));
        count.map(Self).ok_or_else(|| format!("{text:?} is not a whole number from {LEAST} to {MOST}"))
    }
}

/// Any text.
pub struct Text(String);

impl OneOrMore<Text> {
    pub fn texts(self) -> Vec<String> {
        self.0.into_iter().map(|Text(text)| text).collect()
    }
}

impl FromStr for Text {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(text.into()))
    }
}

pub struct Wait(pub Duration);

impl FromStr for Wait {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Span(time) = text.parse()?;
        if time < Duration::from_millis(100) {
            Err(format!("{text:?} is too short: it must be at least 100ms"))
        } else {
            Ok(Self(time))
        }
    }
}

pub struct MaxMemory(pub Option<u64>);

impl FromStr for MaxMemory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim() == "none" {
            return Ok(Self(None));
        }
        let Size(bytes) = text.parse()?;
        if bytes < 16 * MIB {
            Err(format!("{text:?} is too small: it must be at least 16 MiB, or \"none\""))
        } else {
            Ok(Self(Some(bytes)))
        }
    }
}

struct ShownPath(PathBuf);

impl FromStr for ShownPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = |why: &str| Err(format!("{text:?} cannot be shown to actions: {why}"));
        let home = text.strip_prefix("~/").zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
        let path: PathBuf = home.unwrap_or(text.into()).components().collect();
        if !path.is_absolute() || path.components().any(|part| part == Component::ParentDir) {
            return wrong("write an absolute path, without ..");
        }
        if ["/", "/tmp", "/dev"].iter().any(|it| path == **it) || PRIVATE_FOLDERS.iter().any(|it| path.starts_with(it))
        {
            return wrong("they have their own");
        }
        path.metadata().map_or_else(|error| wrong(&error.to_string()), |_| Ok(Self(path.clone())))
    }
}

struct Currency(String);

impl FromStr for Currency {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_code = text.len() == 3 && text.bytes().all(|letter| letter.is_ascii_alphabetic());
        is_code
            .then(|| Self(text.to_ascii_uppercase()))
            .ok_or_else(|| format!("{text:?} is not a currency: write three letters, such as \"EUR\""))
    }
}

struct Rate(f64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rate = text.trim().parse().ok().filter(|rate| (0.0..=1e9).contains(rate));
        rate.map(Self).ok_or_else(|| format!("{text:?} is not a price: write a number from 0 to a billion"))
    }
}
