//! Finds out at start-up which features of the sandbox this machine allows, by trying them.

use super::cgroup::Cgroups;
use super::handle::{KEEPER_TIMEOUT, Sandbox};
use super::identity::Identity;
use super::layout::{KEPT_INPUTS, OWN_INPUTS};
use super::messages::{Command, Ending, Features, Setup};
use crate::base::files::{self, AtPath};
use rustix::fs::{CWD, XattrFlags};
use std::io;
use std::path::Path;

const ALL_FEATURES: Features = Features { overlay: true, proc: true };
const ONLY_PROC: Features = Features { overlay: false, proc: true };
const ONLY_OVERLAY: Features = Features { overlay: true, proc: false };

#[derive(Default)]
pub struct MachineSupport {
    /// The features that work.
    pub features: Features,
    /// For each feature that is wanted and does not work, a sentence that says why.
    pub warnings: Vec<String>,
}

/// Tries the features in a sandbox in `directory`. Fails if no command can run at all.
pub fn probe(directory: &Path, setup: &Setup, cgroups: Option<&Cgroups>) -> io::Result<MachineSupport> {
    let sandbox = Sandbox::start(directory, setup, cgroups)?;
    let mut prober = Prober { sandbox, directory, identity: setup.identity() };
    let Some(confinement) = &setup.confinement else {
        prober.try_features(Features::default())?;
        return Ok(MachineSupport::default());
    };

    // An overlay mounts without extended attributes, and then fails on some commands.
    let attributes = rustix::fs::setxattr(directory, "user.probe", b"1", XattrFlags::empty());
    let wants_overlay = confinement.overlay != Some(false);
    if wants_overlay && attributes.is_ok() && prober.try_features(ALL_FEATURES).is_ok() {
        return Ok(MachineSupport { features: ALL_FEATURES, warnings: Vec::new() });
    }

    let mut support = MachineSupport::default();
    match prober.try_features(ONLY_PROC) {
        Ok(()) => support.features.proc = true,
        Err(why) => support.warnings.push(format!("actions run without /proc: {why}")),
    }
    if wants_overlay {
        let overlay = match attributes {
            Ok(()) => prober.try_features(ONLY_OVERLAY),
            Err(error) => Err(io::Error::other(format!("it has no extended attributes: {error}"))),
        };
        match overlay {
            Ok(()) => support.features.overlay = true,
            Err(why) => {
                let warning = format!("the data folder takes no overlay, so all inputs are written anew: {why}");
                support.warnings.push(warning);
            }
        }
    }
    prober.try_features(support.features)?;
    Ok(support)
}

struct Prober<'a> {
    sandbox: Sandbox,
    directory: &'a Path,
    identity: Identity,
}

impl Prober<'_> {
    /// Sets a command up with these features and has it create a directory, without running a program.
    fn try_features(&mut self, features: Features) -> io::Result<()> {
        self.sandbox.prepare(features)?;
        let inputs = self.directory.join(if features.overlay { KEPT_INPUTS } else { OWN_INPUTS });
        files::remove_tree(&inputs)?;
        self.identity.create_directory(CWD, &inputs).at(&inputs)?;
        let command =
            Command { features, directories: vec!["probe".into()], timeout: KEEPER_TIMEOUT, ..Command::default() };
        let finished = self.sandbox.run(&command, || false)?;
        match finished.report.ending {
            Ending::Exited(0) => Ok(()),
            Ending::Failed(why) | Ending::Unusable(why) => Err(io::Error::other(why)),
            other => Err(io::Error::other(format!("a trial ended as {other:?}"))),
        }
    }
}
