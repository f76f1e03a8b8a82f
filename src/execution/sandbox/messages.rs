//! What a sandbox is told, and what it answers. None of this is stored.

use super::Identity;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    /// `None` runs commands as any other child of ours.
    pub confinement: Option<Confinement>,
    pub limits: Limits,
    /// Whether a cgroup enforces the limits on memory and processes.
    pub has_cgroup: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Confinement {
    pub identity: Identity,
    pub read_only: Vec<PathBuf>,
    /// Kept from sight even where they lie in a folder that is shown.
    pub hidden: Vec<PathBuf>,
    pub network: bool,
    /// Whether to use one where that is possible. `None` leaves it to the size of the inputs.
    pub overlay: Option<bool>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Limits {
    pub memory: Option<u64>,
    pub processes: u64,
    pub disk: u64,
    pub log: u64,
}

impl Setup {
    pub fn identity(&self) -> Identity {
        self.confinement.as_ref().map_or(Identity::Ours, |confinement| confinement.identity)
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Features {
    /// With it a command starts from [`super::KEPT_INPUTS`], and else from [`super::OWN_INPUTS`].
    pub overlay: bool,
    pub proc: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Command {
    /// With none, the sandbox is set up and nothing is run.
    pub arguments: Vec<String>,
    pub environment: Vec<(String, String)>,
    /// Like `folders`, it is relative to the inputs, and is created if need be.
    pub working_directory: String,
    pub folders: Vec<String>,
    pub timeout: Duration,
    pub features: Features,
    /// What its own inputs take on disk, which does not count as written.
    pub own_input_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Limit {
    Time,
    Memory,
    Disk,
    /// The disk itself, whatever the setting.
    FreeSpace,
    Log,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Exited(i32),
    Signalled(i32),
    Over(Limit),
    /// The command does not fit its inputs.
    Unusable(String),
    /// The sandbox could not be set up.
    Failed(String),
}

/// From a command's first process to the keeper. The first two come with an open folder.
#[derive(Serialize, Deserialize)]
pub enum Note {
    Proc,
    Tree,
    Ended(Ending),
    /// No other process of the command is left.
    Alone(Usage),
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub ending: Ending,
    pub duration: Duration,
    pub usage: Usage,
}

/// From getrusage(2).
#[derive(Default, Serialize, Deserialize)]
pub struct Usage {
    pub user: Duration,
    pub system: Duration,
    pub peak_memory: i64,
    pub minor_faults: i64,
    pub major_faults: i64,
    pub blocks_read: i64,
    pub blocks_written: i64,
    pub voluntary_switches: i64,
    pub involuntary_switches: i64,
}
