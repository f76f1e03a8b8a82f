//! Where a graph's programs are.

use crate::base::text::quote;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(Default)]
pub struct Programs {
    /// The program that says which job makes a partition.
    pub lookup: Option<PathBuf>,
    /// Each job's program, by its label.
    pub jobs: BTreeMap<String, PathBuf>,
}

impl Programs {
    /// The program of a job, or else a message for the user.
    pub(super) fn job(&self, label: &str) -> Result<&Path, String> {
        match self.jobs.get(label) {
            Some(program) => Ok(program),
            None => Err(format!("the job {} has no program: give --job LABEL=PROGRAM, or --graph-file", quote(label))),
        }
    }
}
