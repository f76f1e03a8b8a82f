//! A worker's settings: its flags, and the tables of the daemon's file that apply to it.

use super::execution::Count;
use super::{CommonFlags, File};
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
    #[arg(long, value_name = "N", env = "BUILDYARD_SLOTS")]
    slots: Option<Count<1, 4096>>,
    /// A property to offer, besides execution.platform; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = property)]
    platform: Vec<(String, String)>,
    /// This worker in the history [default: the host's name]
    #[arg(long, value_name = "NAME", value_parser = name)]
    name: Option<String>,
    /// Where its cache and its actions' files are kept [default: $STATE_DIRECTORY, else $XDG_DATA_HOME/buildyard-worker]
    #[arg(long, value_name = "DIR", env = "BUILDYARD_WORKER_DATA_DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    common: CommonFlags,
}

fn property(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

fn name(text: &str) -> Result<String, &'static str> {
    (1..=200).contains(&text.len()).then(|| text.into()).ok_or("it must have 1 to 200 bytes")
}

pub struct Settings {
    pub data_dir: PathBuf,
    pub cache: cache::Options,
    pub runner: execution::runner::Options,
    pub log: logs::Options,
}

impl Settings {
    /// `secrets` are files that actions must not see.
    pub fn load(Flags { slots, platform, name, data_dir, common }: Flags, secrets: Vec<PathBuf>) -> Result<Self> {
        let file = File::find(common.config.clone())?;
        let data_dir = data_dir.or_else(|| default_folder("buildyard-worker"));
        let data_dir = data_dir.context("there is no home folder to keep data in; give --data-dir")?;
        let (hidden, (cache, log)) =
            ([file.secrets(&data_dir), secrets].concat(), common.options(file.cache, file.log));
        let mut runner = file.execution.options(hidden).runner;
        runner.slots =
            slots.map(|Count(slots)| slots).or(Some(runner.slots).filter(|&slots| slots > 0)).unwrap_or_else(cores);
        runner.platform = runner.platform.overridden_by(platform.into_iter().collect());
        runner.name = name.unwrap_or(runner.name);
        Ok(Self { data_dir, cache, runner, log })
    }
}
