//! The `[execution]` table.

use super::values;
use crate::base::size::{GIB, MIB};
use crate::daemon::runtime::cores;
use crate::execution::sandbox::{Confinement, EXECROOT, Identity, Limits};
use crate::execution::{self, Platform, Price, runner};
use serde::{Deserialize, Deserializer};
use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

pub const MAX_SLOTS: usize = 4096;
/// The sandbox has its own of these directories, but can show paths below them.
const OWN_DIRECTORIES: [&str; 3] = ["/", "/tmp", "/dev"];
/// The sandbox has its own of these directories and of all that is below them.
const OWN_TREES: [&str; 2] = ["/proc", EXECROOT];

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    /// `None` stands for one slot for each core.
    #[serde(deserialize_with = "slots")]
    pub slots: Option<usize>,
    platform: BTreeMap<String, Property>,
    #[serde(deserialize_with = "values::texts")]
    ignore_properties: Vec<String>,
    sandbox: bool,
    #[serde(deserialize_with = "read_only_paths")]
    read_only_paths: Vec<PathBuf>,
    network: bool,
    overlay: Option<bool>,
    #[serde(deserialize_with = "values::timeout")]
    default_timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    max_timeout: Duration,
    #[serde(deserialize_with = "values::max_memory")]
    max_memory: Option<u64>,
    #[serde(deserialize_with = "values::count::<_, 1, 4_000_000>")]
    max_processes: usize,
    #[serde(deserialize_with = "values::size")]
    max_disk: u64,
    #[serde(deserialize_with = "values::size")]
    max_log: u64,
    #[serde(deserialize_with = "values::duration")]
    worker_wait: Duration,
    #[serde(deserialize_with = "values::timeout")]
    worker_timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    client_wait: Duration,
    prices: BTreeMap<String, PriceTable>,
}

/// The value or the values of one platform property.
#[derive(Deserialize)]
#[serde(transparent)]
struct Property {
    #[serde(deserialize_with = "values::texts")]
    values: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PriceTable {
    #[serde(deserialize_with = "currency")]
    currency: String,
    #[serde(deserialize_with = "rate")]
    per_second: f64,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            slots: None,
            platform: BTreeMap::new(),
            ignore_properties: Vec::new(),
            sandbox: true,
            read_only_paths: Vec::new(),
            network: false,
            overlay: None,
            default_timeout: Duration::from_hours(1),
            max_timeout: Duration::from_hours(24),
            max_memory: Some(8 * GIB),
            max_processes: 4096,
            max_disk: 64 * GIB,
            max_log: 128 * MIB,
            worker_wait: Duration::from_mins(1),
            worker_timeout: Duration::from_secs(30),
            client_wait: Duration::from_mins(5),
            prices: BTreeMap::new(),
        }
    }
}

impl Table {
    /// `hidden` holds the paths that actions must never see.
    pub fn options(self, hidden: Vec<PathBuf>) -> execution::Options {
        let runner = self.runner_options(hidden);
        let price = |PriceTable { currency, per_second }| Price { currency, per_second };
        execution::Options {
            runner,
            ignore_properties: self.ignore_properties,
            max_timeout: self.max_timeout,
            worker_wait: self.worker_wait,
            worker_timeout: self.worker_timeout,
            client_wait: self.client_wait,
            prices: self.prices.into_iter().map(|(category, table)| (category, price(table))).collect(),
        }
    }

    /// The options of this machine's slots, which are all that a worker needs of the table.
    pub fn runner_options(&self, hidden: Vec<PathBuf>) -> runner::Options {
        let mut properties = Vec::new();
        for (name, property) in &self.platform {
            for value in &property.values {
                properties.push((name, value));
            }
        }
        let confinement = self.sandbox.then(|| Confinement {
            identity: Identity::for_confinement(),
            read_only: self.read_only_paths.clone(),
            hidden,
            network: self.network,
            overlay: self.overlay,
        });
        runner::Options {
            name: rustix::system::uname().nodename().to_string_lossy().into(),
            slots: self.slots.unwrap_or_else(cores),
            platform: Platform::of_this_machine().overridden_by(properties.into_iter().collect()),
            confinement,
            limits: Limits {
                memory: self.max_memory,
                processes: self.max_processes as u64,
                disk: self.max_disk,
                log: self.max_log,
            },
            default_timeout: self.default_timeout.min(self.max_timeout),
        }
    }
}

fn slots<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    values::count::<_, 0, MAX_SLOTS>(deserializer).map(Some)
}

fn read_only_paths<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<PathBuf>, D::Error> {
    values::one_or_more(deserializer, parse_read_only_path)
}

fn parse_read_only_path(text: &str) -> Result<PathBuf, String> {
    let refusal = |why: &str| format!("{text:?} cannot be shown to actions: {why}");
    let expanded = match (text.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => text.into(),
    };
    let path: PathBuf = expanded.components().collect();
    if !path.is_absolute() || path.components().any(|part| part == Component::ParentDir) {
        return Err(refusal("write an absolute path, without .."));
    }
    let is_own_directory = OWN_DIRECTORIES.iter().any(|directory| path == Path::new(directory));
    if is_own_directory || OWN_TREES.iter().any(|tree| path.starts_with(tree)) {
        return Err(refusal("they have their own"));
    }
    path.metadata().map_err(|error| refusal(&error.to_string()))?;
    Ok(path)
}

fn currency<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    values::one(deserializer, |text| {
        if text.len() != 3 || !text.bytes().all(|letter| letter.is_ascii_alphabetic()) {
            return Err(format!("{text:?} is not a currency: write three letters, such as \"EUR\""));
        }
        Ok(text.to_ascii_uppercase())
    })
}

fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    values::one(deserializer, |text| match text.trim().parse() {
        Ok(rate) if (0.0..=1e9).contains(&rate) => Ok(rate),
        _ => Err(format!("{text:?} is not a price: write a number from 0 to a billion")),
    })
}
