//! The `[just]` table.

use super::execution::{Count, MaxMemory, Text, Wait};
use super::upstream::Place;
use super::{MaxSize, OneOrMore, Parsed};
use crate::base::address::Address;
use crate::base::size::GIB;
use crate::daemon::runtime::cores;
use crate::targets::{self, Mode};
use serde::Deserialize;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    mode: Mode,
    pub other_mode_listen: OneOrMore<Address>,
    pub repositories: Vec<PathBuf>,
    max_size: Option<Parsed<MaxSize>>,
    pub program: Option<PathBuf>,
    analysers: Option<Parsed<Count<1, 1024>>>,
    timeout: Option<Parsed<Wait>>,
    action_timeout: Option<Parsed<Wait>>,
    max_memory: Option<Parsed<MaxMemory>>,
    dispatch_to: OneOrMore<Text>,
    pub execution_endpoint: Option<Parsed<Place<false>>>,
}

impl Table {
    pub fn options(self) -> targets::Options {
        let time = |given: Option<Parsed<Wait>>, seconds| given.map_or(Duration::from_secs(seconds), |it| it.0.0);
        targets::Options {
            mode: self.mode,
            repositories: self.repositories,
            max_size: self.max_size.map_or(10 * GIB, |it| it.0.0),
            dispatch_to: self.dispatch_to.texts(),
            program: self.program,
            analysers: self.analysers.map_or(cores().max(4), |it| it.0.0),
            timeout: time(self.timeout, 4 * 3600),
            // justbuild's own default, so that an action has the same digest whoever asks for it.
            action_timeout: time(self.action_timeout, 300),
            max_memory: self.max_memory.map_or(Some(8 * GIB), |it| it.0.0),
        }
    }
}
