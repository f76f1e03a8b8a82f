//! The `[just]` table.

use super::{upstream, values};
use crate::base::address::Address;
use crate::base::size::GIB;
use crate::daemon::runtime::cores;
use crate::targets::{self, Mode};
use serde::Deserialize;
use std::path::PathBuf;
use std::time::Duration;
use url::Url;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    mode: Mode,
    #[serde(deserialize_with = "values::addresses")]
    pub other_mode_listen: Vec<Address>,
    pub repositories: Vec<PathBuf>,
    #[serde(deserialize_with = "values::max_size")]
    max_size: u64,
    pub program: Option<PathBuf>,
    #[serde(deserialize_with = "values::count::<_, 1, 1024>")]
    analysers: usize,
    #[serde(deserialize_with = "values::timeout")]
    timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    action_timeout: Duration,
    #[serde(deserialize_with = "values::max_memory")]
    max_memory: Option<u64>,
    #[serde(deserialize_with = "values::texts")]
    dispatch_to: Vec<String>,
    #[serde(deserialize_with = "upstream::executor_url")]
    pub execution_endpoint: Option<Url>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            other_mode_listen: Vec::new(),
            repositories: Vec::new(),
            max_size: 10 * GIB,
            program: None,
            analysers: cores().max(4),
            timeout: Duration::from_hours(4),
            // This is justbuild's own default, so that an action has the same digest whoever asks for it.
            action_timeout: Duration::from_mins(5),
            max_memory: Some(8 * GIB),
            dispatch_to: Vec::new(),
            execution_endpoint: None,
        }
    }
}

impl Table {
    pub fn options(self) -> targets::Options {
        targets::Options {
            mode: self.mode,
            repositories: self.repositories,
            max_size: self.max_size,
            dispatch_to: self.dispatch_to,
            program: self.program,
            analysers: self.analysers,
            timeout: self.timeout,
            action_timeout: self.action_timeout,
            max_memory: self.max_memory,
        }
    }
}
