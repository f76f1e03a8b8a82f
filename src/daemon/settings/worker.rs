//! A worker's settings: its flags, and the tables of the daemon's file that apply to it.

use super::execution::MAX_SLOTS;
use super::file::File;
use super::flags::CommonFlags;
use super::values::parse_count;
use crate::cache;
use crate::daemon::data_dir::default_folder;
use crate::daemon::logs;
use crate::daemon::runtime::cores;
use crate::execution;
use anyhow::{Context, Result};
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(id = "worker")]
pub struct Flags {
    /// Actions to run at once [default: execution.slots unless that is 0, else the cores]
    #[arg(long, value_name = "N", env = "BUILDYARD_SLOTS", value_parser = parse_count::<1, MAX_SLOTS>)]
    slots: Option<usize>,
    /// A property to offer, besides execution.platform; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_property)]
    platform: Vec<Property>,
    /// This worker in the history [default: the host's name]
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    name: Option<String>,
    /// Where its cache and its actions' files are kept [default: $STATE_DIRECTORY, else $XDG_DATA_HOME/buildyard-worker]
    #[arg(long, value_name = "DIR", env = "BUILDYARD_WORKER_DATA_DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    common: CommonFlags,
}

#[derive(Clone)]
struct Property {
    name: String,
    value: String,
}

fn parse_property(text: &str) -> Result<Property, &'static str> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok(Property { name: name.into(), value: value.into() }),
        _ => Err("write NAME=VALUE"),
    }
}

fn parse_name(text: &str) -> Result<String, &'static str> {
    if !(1..=200).contains(&text.len()) {
        return Err("it must have 1 to 200 bytes");
    }
    Ok(text.into())
}

/// All settings of a worker, but for those of its connection.
pub struct Settings {
    pub data_dir: PathBuf,
    pub cache: cache::Options,
    pub runner: execution::runner::Options,
    pub log: logs::Options,
}

impl Settings {
    /// `secrets` are further files that actions must not see.
    pub fn load(flags: Flags, secrets: Vec<PathBuf>) -> Result<Self> {
        let file = File::find(flags.common.config.clone())?;
        let data_dir = flags.data_dir.or_else(|| default_folder("buildyard-worker"));
        let data_dir = data_dir.context("there is no home folder to keep data in; give --data-dir")?;
        let mut hidden_from_actions = file.secret_paths(&data_dir);
        hidden_from_actions.extend(secrets);

        let mut runner = file.execution.runner_options(hidden_from_actions);
        if let Some(slots) = flags.slots {
            runner.slots = slots;
        } else if runner.slots == 0 {
            // The file is that of a daemon which leaves all actions to its workers.
            runner.slots = cores();
        }
        let properties = flags.platform.into_iter().map(|property| (property.name, property.value));
        runner.platform = runner.platform.overridden_by(properties.collect());
        if let Some(name) = flags.name {
            runner.name = name;
        }
        let cache = flags.common.cache_options(&file.cache);
        Ok(Self { data_dir, cache, runner, log: flags.common.log_options(file.log) })
    }
}
