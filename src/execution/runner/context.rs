//! The settings of this machine's slots, and what they all share.

use super::remote_cache::RemoteCache;
use crate::base::clock::Clock;
use crate::execution::inputs::InputTrees;
use crate::execution::platform::Platform;
use crate::execution::sandbox::{Cgroups, Confinement, Features, Limits, Setup};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone)]
pub struct Options {
    /// This machine's name in results.
    pub name: String,
    /// How many actions run at once.
    pub slots: usize,
    pub platform: Platform,
    /// `None` runs actions without a sandbox.
    pub confinement: Option<Confinement>,
    pub limits: Limits,
    /// The timeout of an action that names none.
    pub default_timeout: Duration,
}

pub struct SlotContext {
    pub options: Options,
    pub setup: Setup,
    /// The features of the sandbox that work on this machine.
    pub features: Features,
    pub cgroups: Option<Cgroups>,
    /// Holds a directory for each slot.
    pub directory: PathBuf,
    pub trees: Arc<InputTrees>,
    /// For a worker, the daemon's cache.
    pub remote: Option<RemoteCache>,
    pub clock: Clock,
}
