//! What a sandbox is told, and what it answers. None of this is stored.

use super::identity::Identity;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

/// What holds for all commands of a sandbox. It is the daemon's first message to the keeper.
#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    /// `None` runs commands as any other child of ours.
    pub confinement: Option<Confinement>,
    pub limits: Limits,
    /// Whether a cgroup enforces the limits on memory and processes.
    pub has_cgroup: bool,
}

impl Setup {
    pub fn identity(&self) -> Identity {
        self.confinement.as_ref().map_or(Identity::Ours, |confinement| confinement.identity)
    }
}

/// What confined commands can see and reach.
#[derive(Clone, Serialize, Deserialize)]
pub struct Confinement {
    pub identity: Identity,
    /// Paths that are shown in addition to the system's directories.
    pub read_only: Vec<PathBuf>,
    /// Paths that are kept from sight even where they lie in a directory that is shown.
    pub hidden: Vec<PathBuf>,
    /// Whether commands share the machine's network.
    pub network: bool,
    /// Whether to use an overlay where that is possible. `None` leaves it to the size of the inputs.
    pub overlay: Option<bool>,
}

/// The most that one command may use. Sizes are in bytes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Limits {
    pub memory: Option<u64>,
    pub processes: u64,
    pub disk: u64,
    /// The limit on standard output, and again on standard error.
    pub log: u64,
}

/// The parts of the sandbox that not every machine allows.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Features {
    /// Whether the command starts from an overlay on [`super::layout::KEPT_INPUTS`], and not from
    /// [`super::layout::OWN_INPUTS`].
    pub overlay: bool,
    /// Whether the command has a /proc of its own.
    pub proc: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Command {
    /// The program and its arguments. With none, the sandbox is set up and nothing is run.
    pub arguments: Vec<String>,
    /// The names and values of the environment variables.
    pub environment: Vec<(String, String)>,
    /// Where the command starts, relative to the input root. It is created if need be.
    pub working_directory: String,
    /// Further directories to create before the command starts, relative to the input root.
    pub directories: Vec<String>,
    pub timeout: Duration,
    pub features: Features,
    /// What [`super::layout::OWN_INPUTS`] takes on disk, which does not count as written by the command.
    pub own_input_bytes: u64,
}

/// A limit for which a command can be ended.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Limit {
    Time,
    Memory,
    Disk,
    /// The disk itself is nearly full, whatever the setting allows.
    FreeSpace,
    Log,
}

/// How a command ended.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Exited(i32),
    Signalled(i32),
    /// The command was ended because it went over this limit.
    Over(Limit),
    /// The command does not fit its inputs.
    Unusable(String),
    /// The sandbox could not be set up.
    Failed(String),
}

/// A message from a command's init process to the keeper.
#[derive(Serialize, Deserialize)]
pub enum InitMessage {
    /// Carries the command's /proc, as an open directory.
    Proc,
    /// Carries the command's input root, as an open directory.
    Tree,
    Ended(Ending),
    /// No process of the command is left, and this is what they all used.
    AllReaped(Usage),
}

/// The keeper's answer to a [`Command`].
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub ending: Ending,
    pub duration: Duration,
    pub usage: Usage,
}

/// What a command's processes used, from getrusage(2).
#[derive(Default, Serialize, Deserialize)]
pub struct Usage {
    pub user: Duration,
    pub system: Duration,
    /// The largest resident set of any one process, in bytes.
    pub peak_memory: i64,
    pub minor_faults: i64,
    pub major_faults: i64,
    pub blocks_read: i64,
    pub blocks_written: i64,
    pub voluntary_switches: i64,
    pub involuntary_switches: i64,
}
