//! The artifacts that a target's value names. The value itself stays as the analyser wrote it.

use super::{Error, Mode};
use crate::base::git;
use crate::cache::Digest;
use serde::Deserialize;
use serde_json::value::RawValue;
use std::collections::HashMap;

#[derive(Deserialize)]
struct Text<'a> {
    artifacts: HashMap<String, Known>,
    runfiles: HashMap<String, Known>,
    #[serde(borrow)]
    provides: Provides<'a>,
}

#[derive(Deserialize)]
struct Provides<'a> {
    #[serde(borrow, default)]
    nodes: HashMap<String, &'a RawValue>,
    #[serde(default)]
    provided_artifacts: Vec<String>,
}

#[derive(Deserialize)]
struct Known {
    data: Data,
}

#[derive(Deserialize)]
struct Data {
    id: String,
    size: u64,
    file_type: char,
}

pub struct Artifact {
    pub digest: Digest,
    pub mode: git::Mode,
}

pub struct Value {
    /// The target's own, by path.
    pub staged: Vec<(String, Artifact)>,
    /// Its runfiles and what it provides.
    others: Vec<Artifact>,
}

impl Value {
    pub fn parse(mode: Mode, blob: &[u8]) -> Result<Self, Error> {
        let artifact = |Known { data }| {
            let modes = [git::Mode::File, git::Mode::Executable, git::Mode::Link, git::Mode::Tree];
            let found = modes["fxlt".find(data.file_type)?];
            Some(Artifact { digest: Digest { hash: mode.hash(found.kind(), &data.id)?, size: data.size }, mode: found })
        };
        let parse = || {
            let Text { artifacts, runfiles, provides } = serde_json::from_slice(blob).ok()?;
            let provided = (provides.provided_artifacts.iter())
                .map(|label| artifact(serde_json::from_str(provides.nodes.get(label)?.get()).ok()?));
            Some(Self {
                staged: artifacts
                    .into_iter()
                    .map(|(path, known)| Some((path, artifact(known)?)))
                    .collect::<Option<_>>()?,
                others: runfiles.into_values().map(artifact).chain(provided).collect::<Option<_>>()?,
            })
        };
        parse().ok_or_else(|| Error::Unmet("the analyser's value of the target has a form that we do not know".into()))
    }

    pub fn artifacts(&self) -> impl Iterator<Item = &Artifact> {
        self.staged.iter().map(|(_, artifact)| artifact).chain(&self.others)
    }
}
